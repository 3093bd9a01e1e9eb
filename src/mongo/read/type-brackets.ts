/** A span as query conditions. `$gte` and `$lt` match only their operand's type, so each type needs its own query. */
import { type EncodableFields, toRaw } from '../../bson/build.js';
import { BsonType, RawValue } from '../../bson/elements.js';
import { MAX_KEY, MIN_KEY, unpackKey } from '../../bson/keys.js';
import { exactNumber } from '../../bson/numbers.js';
import type { KeySpan } from './key-span.js';

interface Bracket {
  types: number[];
  /** Matches all of its values. */
  all: EncodableFields;
}

const only = (value: RawValue, types = [value.type]): Bracket => ({ types, all: { $eq: value } });
const upFrom = (least: RawValue, ...alike: number[]): Bracket => ({
  types: [least.type, ...alike],
  all: { $gte: least },
});
const zeros = (type: number, length: number): RawValue => new RawValue(type, Buffer.alloc(length));
const ofType = (type: number): Bracket => ({ types: [type], all: { $type: type } });

/** NaN sorts before all other numbers, yet no comparison with one of them matches it. */
const NOT_A_NUMBER = only(toRaw(NaN), []);

/** In the server's order. An `_id` cannot be an array, a regular expression or undefined. */
const BRACKETS: Bracket[] = [
  only(MIN_KEY),
  only(toRaw(null)),
  NOT_A_NUMBER,
  upFrom(toRaw(-Infinity), BsonType.int32, BsonType.int64, BsonType.decimal128),
  upFrom(toRaw(''), BsonType.symbol),
  upFrom(toRaw({})),
  upFrom(zeros(BsonType.binary, 5)),
  upFrom(zeros(BsonType.objectId, 12)),
  upFrom(toRaw(false)),
  upFrom(new RawValue(BsonType.date, Buffer.from('0000000000000080', 'hex'))),
  upFrom(zeros(BsonType.timestamp, 8)),
  ofType(BsonType.dbPointer),
  ofType(BsonType.code),
  ofType(BsonType.codeWithScope),
  only(MAX_KEY),
];

/** The same for values that compare with each other; -1 for those that cannot be keys. */
export function bracketOf(value: RawValue): number {
  if (exactNumber(value) === 'NaN') return BRACKETS.indexOf(NOT_A_NUMBER);
  return BRACKETS.findIndex(({ types }) => types.includes(value.type));
}

/** Conditions on `_id` that tile the span, in key order. */
export function conditionsOf(span: KeySpan): { bracket: number; condition: EncodableFields }[] {
  const [from, to] = [span.from, span.to].map((key) => (key === null ? null : unpackKey(key)));
  const [first, last] = [from ? bracketOf(from) : 0, to ? bracketOf(to) : BRACKETS.length - 1];
  if (first < 0 || last < 0) throw new Error('A key has a type that MongoDB does not allow in _id.');
  return BRACKETS.flatMap(({ all }, bracket) => {
    if (bracket < first || bracket > last) return [];
    const [lower, upper] = [bracket === first ? from : null, bracket === last ? to : null];
    if (all.$eq) return upper || (lower && span.afterFrom) ? [] : [{ bracket, condition: all }];
    const start = lower ? { [span.afterFrom ? '$gt' : '$gte']: lower } : all;
    return [{ bracket, condition: { ...start, $lt: upper ?? undefined } }];
  });
}
