import { EJSON } from 'bson';
import { documentOf, elementBytes, toRaw } from '../../../src/bson/build.js';
import {
  BsonType,
  elementsOf,
  fieldOf,
  isContainer,
  RawValue,
  valueLength,
  valueOffset,
} from '../../../src/bson/elements.js';
import type { Collection, Session } from './account.js';
import { numberOf, valueAt } from './keys.js';
import type { Settings } from './options.js';
import { badRequest, Refusal, tooLarge, unsupported } from './refusals.js';
import { decode } from './wire.js';

const ODD_ID_TYPES: number[] = [BsonType.minKey, BsonType.maxKey, BsonType.code, BsonType.codeWithScope];

function contentBytes({ type, bytes }: RawValue): number {
  return type === BsonType.string ? bytes.length - 5 : bytes.length;
}

function checkValues(buffer: Buffer, start: number, levelsLeft: number, settings: Settings): void {
  if (levelsLeft < 0) throw badRequest('The document exceeds the maximum nesting depth.');
  for (let at = start + 4; buffer[at] !== 0;) {
    const type = buffer[at];
    const offset = valueOffset(buffer, at);
    if (type === BsonType.document || type === BsonType.array) checkValues(buffer, offset, levelsLeft - 1, settings);
    else if (settings.rejectsUnlistedTypes && (type === BsonType.symbol || type === BsonType.dbPointer)) {
      throw unsupported(`BSON type ${type}`);
    }
    at = offset + valueLength(buffer, type, offset);
  }
}

/** Throws unless the service would store this document. */
export function checkDocument({ account, settings }: Session, collection: Collection, document: Buffer): void {
  const id = fieldOf(document, '_id');
  if (settings.mode === 'VCORE') return;
  // The limit counts JSON text, which no value makes more than eight times as long.
  const limit = account.maxDocumentBytes;
  if (document.length * 8 > limit && Buffer.byteLength(EJSON.stringify(decode(document))) > limit) throw tooLarge();
  checkValues(document, 0, settings.halvesNesting ? 64 : 128, settings);
  if (id && settings.restrictsIds && (contentBytes(id) > 1023 || ODD_ID_TYPES.includes(id.type))) {
    throw badRequest('The value of the id is invalid.');
  }
  if (!collection.shardKey || (collection.shardKey === '_id' && !id)) return;
  const key = valueAt(document, collection.shardKey);
  if (!key || (settings.rejectsNullShardKey && (key.type === BsonType.null || key.type === BsonType.array))) {
    throw new Refusal(61, 'document does not contain shard key');
  }
  if (contentBytes(key) > 2048) throw badRequest('The partition key exceeds the maximum size of 2048 bytes.');
}

function narrowed(value: RawValue): RawValue {
  if (isContainer(value)) {
    const elements = elementsOf(value.bytes).map((element) => elementBytes(element.name, narrowed(element.value)));
    return new RawValue(value.type, documentOf(elements));
  }
  const number = Number(numberOf(value) ?? NaN);
  return Object.is(number, number | 0) ? toRaw(number) : value;
}

/** The same buffer, unless a fidelity switch is on. */
export function asStored(settings: Settings, document: Buffer): Buffer {
  if (settings.mode === 'VCORE' || !(settings.reordersFields || settings.narrowsNumbers)) return document;
  const elements = elementsOf(document);
  if (settings.reordersFields) elements.sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return documentOf(
    elements.map(({ name, value, bytes }) =>
      settings.narrowsNumbers && name !== '_id' ? elementBytes(name, narrowed(value)) : bytes,
    ),
  );
}
