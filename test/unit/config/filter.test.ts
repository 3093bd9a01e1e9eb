import { Binary, BSONRegExp, Decimal128, Double, Long, MinKey, ObjectId, serialize, Timestamp, UUID } from 'bson';
import { expect, test } from 'vitest';
import { configOf, load, parse, refusal } from './support.js';

const filterOf = (filter, env) => parse({ filter }, {}, env).spec.tasks[0].filter;
const base64 = (query) => Buffer.from(serialize(query)).toString('base64');
const HEX = '507f1f77bcf86cd799439011';
const ID = '0e8a1c52-7d3b-4f6a-9c21-5b7e3d9f0a14';
const NOON = new Date('2024-01-31T12:00:00Z');
const BIG = Long.fromString('9007199254740993');

test.each([
  [{ $lt: 24 }, ['{$lt:24}', '{ "$lt": NumberInt(24), }', '{ $lt: { $numberInt: "24" } } /* why */']],
  [new Double(-1), ['-1.0', '-1e0', 'Double(-1)', '{ "$numberDouble": "-1.0" }']],
  [
    BIG,
    [
      '9007199254740993',
      'NumberLong(9007199254740993)',
      "NumberLong('9007199254740993')",
      '{"$numberLong":"9007199254740993"}',
    ],
  ],
  [Long.fromInt(1), ['NumberLong(1)']],
  [Decimal128.fromString('1.10'), ['NumberDecimal("1.10")', 'NumberDecimal(1.10)', '{"$numberDecimal":"1.10"}']],
  [
    NOON,
    [
      'ISODate("2024-01-31T12:00:00Z")',
      'new Date("2024-01-31 12:00")',
      '{"$date":"2024-01-31T13:00:00+01:00"}',
      `{"$date":{"$numberLong":"${+NOON}"}}`,
      `new Date(${+NOON})`,
    ],
  ],
  [new ObjectId(HEX), [`ObjectId('${HEX}')`, `{"$oid":"${HEX}"}`]],
  [new UUID(ID), [`UUID("${ID}")`, `{"$uuid":"${ID}"}`]],
  [
    new Binary(Buffer.from([1, 2, 3]), 128),
    ['BinData(128, "AQID")', '{"$binary":{"base64":"AQID","subType":"80"}}', '{"$binary":"AQID","$type":"80"}'],
  ],
  [new Timestamp({ t: 5, i: 1 }), ['Timestamp(5, 1)', 'Timestamp({ t: 5, i: 1 })', '{"$timestamp":{"t":5,"i":1}}']],
  [
    new BSONRegExp('^a\\.', 'is'),
    ['/^a\\./si', 'RegExp("^a\\\\.", "is")', '{"$regularExpression":{"pattern":"^a\\\\.","options":"is"}}'],
  ],
  [{ $regex: '^a', $options: 'i', $ne: 'ab' }, ['{ $regex: "^a", $options: "i", $ne: "ab" }']],
  [new MinKey(), ['MinKey', 'MinKey()', '{"$minKey":1}']],
  [[null, true, 'it’s', -Infinity], ['[null, true, "it’s", -Infinity]']],
  [
    new Map([
      ['2', 1],
      ['1', 1],
      ['__proto__', 1],
    ]),
    ['{ 2: 1, "1": 1, __proto__: 1 }'],
  ],
])('reads %o in each spelling', (value, spellings) => {
  expect(spellings.map((spelling) => filterOf(`{ a: ${spelling} }`))).toEqual(
    spellings.map(() => base64({ a: value })),
  );
});

test('an object in a file keeps its order, number types and variables', async () => {
  const filter = '{ "2": 1.0, "1": 9007199254740993, "at": { "$date": "${SINCE}" } }';
  const text = JSON.stringify(configOf({ filter: 'here' })).replace('"here"', () => filter);
  const { spec } = await load(text, { env: { SINCE: NOON.toISOString() } });
  expect(spec.tasks[0].filter).toBe(
    base64(
      new Map([
        ['2', new Double(1)],
        ['1', BIG],
        ['at', NOON],
      ]),
    ),
  );
});

test("a program's object may hold dates, regexes and BSON values", () => {
  const query = { a: NOON, b: /x/i, c: new ObjectId(HEX), d: 5n, e: 1.5, f: 2, g: null };
  expect(filterOf(query)).toBe(base64(query));
  expect(refusal(() => filterOf({ a: undefined }))).toContain('undefined');
});

test.each([
  ['{ $where: "true" }', '$where, which runs code'],
  ['{ $expr: { "\\u0024function": {} } }', '$function, which runs code'],
  ['{ a: process.exit(1) }', 'never run as code'],
  ['{ a: "".constructor.constructor("process.exit(1)")() }', 'never run as code'],
  ['{ a: { $oid: process.exit(1) } }', 'malformed $oid'],
  ['{ a() {} }', 'never run as code'],
  ['{ a: paid }', 'bare word'],
  ['{ ["a"]: 1 }', 'computed key'],
  ['{}); ({ a: 1 }', 'not a query document'],
  ['[{ $match: {} }]', 'not a query document'],
  ['{ a: 1', 'syntax error at its end'],
  ['{ a.b: 1 }', 'syntax error at character 4'],
  ['{ a: “b” }', 'curly quotes'],
  ['{ a: { $gt: 1 }, a: { $lt: 5 } }', '"a" twice'],
  ['{ a: new Date() }', 'fixed value'],
  ['{ a: Date("2024-01-31") }', 'current time'],
  ['{ a: ObjectId() }', 'fixed value'],
  ['{ a: ISODate("2024-02-30") }', 'malformed ISODate'],
  ['{ a: NumberInt("x") }', 'malformed NumberInt'],
  ['{ a: NumberInt(2147483648) }', 'malformed NumberInt'],
  ['{ a: { $date: "2024-01-31", $lt: 1 } }', 'other keys beside $date'],
  ['{ $expr: { $lt: ["$at", "$$NOW"] } }', 'other documents each time'],
  [`{ a: ${'['.repeat(100)}${']'.repeat(100)} }`, 'deeper than 64'],
  ['['.repeat(100_000), 'tasks[0].filter'],
])('refuses filter %#', (filter, message) => {
  expect(refusal(() => filterOf(filter))).toContain(message);
});
