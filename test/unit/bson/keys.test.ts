import { BSON } from 'mongodb';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { differenceOf } from '../../../src/bson/difference.js';
import { elementsOf } from '../../../src/bson/elements.js';
import { identityOf, keyOf, packKeys, showKey, unpackKeys } from '../../../src/bson/keys.js';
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
