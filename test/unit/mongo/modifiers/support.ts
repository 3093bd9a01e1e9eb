import { deserialize, serialize } from 'bson';
import { compileModifiers } from '../../../../src/mongo/modifiers/index.js';

export const modifiersOf = (given) => ({
  rename: [],
  copy: [],
  delete: [],
  concat: [],
  timestamp: [],
  randomInteger: [],
  randomString: [],
  randomUuid: [],
  ...given,
});

export const bytesOf = (document) => Buffer.from(serialize(document));

export const modified = (given, document, name = 'shop', acceptLoss: string[] = []) =>
  deserialize(compileModifiers(modifiersOf(given), name, { owner: 'shop.people', acceptLoss })(bytesOf(document)));
