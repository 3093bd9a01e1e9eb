import fc from 'fast-check';
import { BSON } from 'mongodb';
import { expect, test } from 'vitest';
import { encode, rawArray, toRaw } from '../../../src/bson/build.js';
import { differenceOf } from '../../../src/bson/difference.js';
import { BsonType, elementsOf, fieldAt, RawValue, textAt } from '../../../src/bson/elements.js';
import {
  identityOf,
  keyOf,
  packKey,
  packKeys,
  showKey,
  spellingsByIdentity,
  unpackKeys,
} from '../../../src/bson/keys.js';
import { hasEmptyTimestamp, Page } from '../../../src/bson/page.js';
import { awkwardDocuments, field, keysOfEveryType, rawDocument } from '../../support/raw-bson.js';

const keyFor = (value: unknown) => keyOf(rawDocument(field('_id', value)));
const identity = (value: unknown) => identityOf(keyFor(value));
const decimal = (text: string) => BSON.Decimal128.fromString(text);

test('numbers have one identity exactly when they are equal', () => {
  const groups = [
    [0, new BSON.Double(-0), decimal('-0E+10')],
    [100, new BSON.Double(100), BSON.Long.fromInt(100), decimal('1E+2'), decimal('100.00')],
    [-0.5, decimal('-0.50')],
    [0.1],
    [decimal('0.1')],
    [new BSON.Double(2 ** 53), BSON.Long.fromString('9007199254740992')],
    [BSON.Long.fromString('9007199254740993')],
    [NaN, decimal('NaN')],
    [-Infinity, decimal('-Infinity')],
    [{ a: 1 }, { a: new BSON.Double(1) }],
    ['100'],
  ];
  expect(groups.map((group) => new Set(group.map(identity)).size)).toEqual(groups.map(() => 1));
  expect(new Set(groups.map(([first]) => identity(first))).size).toBe(groups.length);
});

test('an identity keeps each of its spellings once', () => {
  const [int, long, other] = [7, BSON.Long.fromInt(7), 8].map(keyFor);
  const spellings = spellingsByIdentity([int, other, long, int]);
  expect([...spellings.values()].map((packed) => [...packed])).toEqual([
    [packKey(int), packKey(long)],
    [packKey(other)],
  ]);
});

test('keys of every type survive packing, stay distinct, and can be shown', () => {
  const keys = keysOfEveryType().map(keyFor);
  expect(unpackKeys(packKeys(keys))).toEqual(keys);
  expect(new Set(keys.map(identityOf)).size).toBe(keys.length);
  expect(new Set(keys.map(showKey)).size).toBe(keys.length);
  expect(showKey(keyFor(BSON.Long.fromString('9007199254740993')))).toBe('{"$numberLong":"9007199254740993"}');
});

test('a page holds the documents of an array, byte for byte', () => {
  const documents = awkwardDocuments();
  const page = Page.fromArray(
    rawDocument(...documents.map((it, index): [string, number, Buffer] => [String(index), 3, it])),
  );
  expect(page.documents()).toEqual(documents);
  expect([page.count, page.last(), page.withoutFirst().last()]).toEqual([
    documents.length,
    documents.at(-1),
    documents.at(-1),
  ]);
  for (const document of documents) {
    expect(Buffer.concat(elementsOf(document).map(({ bytes }) => bytes))).toEqual(document.subarray(4, -1));
  }
});

test('only a top-level empty timestamp needs another way of writing', () => {
  const padding = field('padding', 'x'.repeat(5000));
  const harmless = Buffer.concat([...awkwardDocuments(), rawDocument(padding, field('zero', BSON.Long.ZERO))]);
  expect(hasEmptyTimestamp(harmless)).toBe(false);
  expect(hasEmptyTimestamp(Buffer.concat([harmless, rawDocument(field('at', new BSON.Timestamp(0n)))]))).toBe(true);
});

test('an empty timestamp is found behind any bytes that resemble one', () => {
  const decoy = fc.array(fc.constantFrom(0, 0, 0, 0x11, 0x61), { maxLength: 30 }).map((it) => Buffer.from(it));
  const value = fc.oneof(
    decoy.map((bytes) => new BSON.Binary(bytes)),
    fc.constantFrom(0n, 1n, 0x11n, 1n << 56n).map((bits) => new BSON.Timestamp(bits)),
    fc.constantFrom(17, BSON.Long.ZERO, { nested: new BSON.Timestamp(0n) }),
  );
  const fields = fc.array(fc.tuple(fc.constantFrom('', 'a', '\x11', 'a\x11b'), value), { maxLength: 4 });
  const property = fc.property(fc.array(fields, { maxLength: 3 }), (documents) => {
    const bytes = Buffer.concat(documents.map((it) => rawDocument(...it.map(([name, held]) => field(name, held)))));
    const expected = documents.flat().some(([, held]) => held instanceof BSON.Timestamp && held.t + held.i === 0);
    expect(hasEmptyTimestamp(bytes)).toBe(expected);
  });
  fc.assert(property, { seed: 17, numRuns: 2000 });
});

test('a page holds exactly its own documents, in their order', () => {
  const [a, b, c] = ['a', 'b', 'cc'].map((_id) => rawDocument(field('_id', _id))) as [Buffer, Buffer, Buffer];
  const page = Page.fromArray(rawArray([a, b].map((it) => new RawValue(BsonType.document, it))).bytes);
  const lists = [[a, b], [b, a], [a], [a, c], [c, c], [a, b, c], [Buffer.concat([a, b])]];
  expect(lists.filter((it) => page.holdsExactly(it))).toEqual([[a, b]]);
});

test('paths and arrays agree with the BSON library', () => {
  const names = fc.constantFrom('a', 'b', 'é');
  const leaves = fc.oneof(fc.string({ unit: 'grapheme' }), fc.integer());
  const documents = fc.dictionary(names, fc.oneof(leaves, fc.dictionary(names, leaves)));
  const property = fc.property(documents, names, names, fc.nat(1200), (document, outer, inner, length) => {
    const bytes = Buffer.from(BSON.serialize(document));
    const held = typeof document[outer] === 'object' ? document[outer][inner] : undefined;
    expect(fieldAt(bytes, outer, inner)).toEqual(held === undefined ? null : toRaw(held));
    expect(textAt(bytes, outer, inner)).toBe(typeof held === 'string' ? held : '');
    const list = Array.from({ length }, (_, index) => index);
    expect(encode({ list }).equals(BSON.serialize({ list }))).toBe(true);
  });
  fc.assert(property, { seed: 17, numRuns: 200 });
});

test('documents differ exactly when their bytes do', () => {
  const small = fc.dictionary(fc.constantFrom('a', 'b'), fc.jsonValue({ maxDepth: 1, stringUnit: fc.constant('s') }), {
    maxKeys: 2,
  });
  const property = fc.property(small, small, (left, right) => {
    const [a, b] = [Buffer.from(BSON.serialize(left)), Buffer.from(BSON.serialize(right))];
    expect(differenceOf(a, b) === null).toBe(a.equals(b));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  const repeated = (last: number) => rawDocument(field('x', 1), field('x', last));
  expect(differenceOf(repeated(1), repeated(2), ['field-order', 'number-type'])).toEqual({
    variant: 'value',
    paths: ['x'],
  });
});
