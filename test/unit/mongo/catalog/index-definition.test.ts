import { expect, test } from 'vitest';
import { type EncodableFields, encode } from '../../../../src/bson/build.js';
import { differingIndexSettings } from '../../../../src/mongo/catalog/index-definition.js';

const projecting = (wildcardProjection: EncodableFields) => ({ wildcardProjection });

test.each<[EncodableFields, EncodableFields, string[]]>([
  [projecting({ a: 1, 'b.c': 1 }), projecting({ b: { c: true }, a: true, _id: false }), []],
  [projecting({ a: 1 }), projecting({ a: false, _id: false }), ['wildcardProjection']],
  [projecting({ a: 1 }), projecting({ a: true, _id: true }), ['wildcardProjection']],
  [{ default_language: 'english', bits: 26, min: -180 }, {}, []],
  [{ default_language: 'german', bits: 20 }, {}, ['default_language', 'bits']],
  [{ textIndexVersion: 3 }, {}, []],
  [{ textIndexVersion: 3 }, { textIndexVersion: 2 }, ['textIndexVersion']],
])('%j and %j differ in %j', (ours, theirs, expected) => {
  const [a, b] = [ours, theirs].map((settings) => encode({ key: { x: 1 }, ...settings }));
  expect([differingIndexSettings(a!, b!), differingIndexSettings(b!, a!)]).toEqual([expected, expected]);
});
