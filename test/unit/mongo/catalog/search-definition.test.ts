import { expect, test } from 'vitest';
import { type EncodableFields, toRaw } from '../../../../src/bson/build.js';
import { definitionDigest } from '../../../../src/mongo/catalog/search-definition.js';

const digest = (definition: EncodableFields) => definitionDigest({ name: 'words', definition: toRaw(definition) });
const mapping = (fields: EncodableFields) => ({ mappings: { fields } });
const [TEXT, FILLED] = [{ type: 'string' }, { norms: 'include', store: true, indexOptions: 'offsets', type: 'string' }];

test.each<[EncodableFields, EncodableFields]>([
  [
    mapping({ a: TEXT, b: TEXT }),
    { numPartitions: 1n, analyzers: [], storedSource: false, ...mapping({ b: FILLED, a: FILLED }) },
  ],
  [
    mapping({ a: [{ type: 'document', fields: { b: { ...TEXT, multi: { c: TEXT } } } }] }),
    mapping({ a: [{ type: 'document', dynamic: false, fields: { b: { ...FILLED, multi: { c: FILLED } } } }] }),
  ],
  [{ fields: [{ type: 'vector' }] }, { fields: [{ quantization: 'none', indexingMethod: 'hnsw', type: 'vector' }] }],
  [{ mappings: { dynamic: true } }, { mappings: { dynamic: true, fields: {} } }],
])('defaults and order make no difference: %#', (a, b) => expect(digest(a)).toBe(digest(b)));

test.each<[EncodableFields, EncodableFields]>([
  [mapping({ a: TEXT }), mapping({ a: { ...TEXT, store: false } })],
  [mapping({ a: TEXT }), { ...mapping({ a: TEXT }), storedSource: true }],
  [{ mappings: {} }, { mappings: { dynamic: true } }],
  [{ fields: [{ type: 'vector' }] }, { fields: [{ type: 'vector', quantization: 'scalar' }] }],
  [{ analyzers: [{ tokenFilters: ['a', 'b'] }] }, { analyzers: [{ tokenFilters: ['b', 'a'] }] }],
])('any other setting does: %#', (a, b) => expect(digest(a)).not.toBe(digest(b)));
