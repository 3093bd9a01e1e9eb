import { BSONRegExp, deserialize, Long } from 'bson';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileModifiers, ModifierRejection } from '../../../../src/mongo/modifiers/index.js';
import { modify, Random, Rejected } from './oracle.js';
import { bytesOf } from './support.js';

const key = fc.constantFrom('a', 'b', 'é');
const scalar = fc.oneof(
  { arbitrary: fc.constantFrom('', 'x', 'naïve 😀', 'a long text that is copied natively'), weight: 4 },
  { arbitrary: fc.constantFrom(7, -1, 2.5, true, null, Long.fromString('9007199254740993')), weight: 3 },
  { arbitrary: fc.constant(new Date('2024-02-29T23:00:00.001Z')), weight: 2 },
  { arbitrary: fc.constant(new BSONRegExp('r')), weight: 1 },
);
const documentOf = (names, value) => fc.array(fc.tuple(names, value), { maxLength: 5 }).map((pairs) => new Map(pairs));
const valueOf = (depth) => {
  if (depth === 0) return scalar;
  const document = documentOf(key, valueOf(depth - 1));
  return fc.oneof(scalar, document, fc.array(fc.oneof(document, document, valueOf(depth - 1)), { maxLength: 3 }));
};
const source = documentOf(fc.oneof(key, key, key, fc.constantFrom('a.b', '_id')), valueOf(2)).map((document) => {
  return document.has('_id') ? document : new Map([['_id', 1], ...document]);
});

const name = fc.oneof(
  { arbitrary: fc.array(key, { minLength: 1, maxLength: 3 }).map((keys) => keys.join('.')), weight: 9 },
  { arbitrary: fc.constantFrom('_id', 'new', 'new.a'), weight: 2 },
);
const few = (item) =>
  fc.oneof({ arbitrary: fc.constant([]), weight: 2 }, fc.array(item, { minLength: 1, maxLength: 2 }));
// The config refuses a target inside its own source, and a rename onto itself or its parent.
const inside = (inner, outer) => inner.startsWith(`${outer}.`);
const pair = fc.record({ from: name, to: name }).filter(({ from, to }) => !inside(to, from));
const modifiers = fc
  .record({
    rename: few(pair.filter(({ from, to }) => from !== to && !inside(from, to))),
    copy: few(pair.map(({ from, to }) => ({ from, to: [to] }))),
    delete: few(name),
    concat: few(
      fc
        .record({
          to: name,
          separator: fc.constantFrom('', '·'),
          fields: fc.array(name, { minLength: 2, maxLength: 4 }),
        })
        .filter(({ to, fields }) => !fields.some((field) => inside(to, field))),
    ),
    timestamp: few(pair.map((names) => ({ ...names, format: 'yyyy-MM-dd', timeZone: 'UTC' }))),
    random: fc.tuple(fc.constantFrom('randomInteger', 'randomString', 'randomUuid'), few(name)),
  })
  .map(({ random: [kind, names], ...others }) => {
    return { ...others, randomInteger: [], randomString: [], randomUuid: [], [kind]: [...new Set(names)].slice(0, 1) };
  });

/** Takes each random value from the actual result, if it has the right shape. */
function settled(expected, actual) {
  if (expected instanceof Random) return expected.fits(actual) ? actual : 'a random value of another shape';
  if (Array.isArray(expected)) return expected.map((item, index) => settled(item, actual?.[index]));
  if (!(expected instanceof Map)) return expected;
  return new Map([...expected].map(([field, item]) => [field, settled(item, actual?.[field])]));
}

test('gives the bytes that a plain implementation gives, and rejects the same documents', () => {
  const outcomes = { changed: 0, unchanged: 0, rejected: 0 };
  fc.assert(
    fc.property(modifiers, fc.array(source, { minLength: 3, maxLength: 3 }), (steps, documents) => {
      const apply = compileModifiers(steps, 'shop', { owner: 'shop.people', acceptLoss: ['*'] });
      for (const document of documents) {
        const bytes = bytesOf(document);
        let expected;
        try {
          expected = modify(document, steps);
        } catch (error) {
          if (!(error instanceof Rejected)) throw error;
          expect(() => apply(bytes)).toThrow(ModifierRejection);
          outcomes.rejected++;
          continue;
        }
        const actual = apply(bytes);
        const decoded = deserialize(actual, { promoteValues: false, bsonRegExp: true });
        expect(actual.toString('latin1')).toBe(bytesOf(settled(expected, decoded)).toString('latin1'));
        outcomes[actual.equals(bytes) ? 'unchanged' : 'changed']++;
      }
    }),
    { seed: 6, numRuns: 1500 },
  );
  expect(outcomes.changed).toBeGreaterThan(1000);
  expect(outcomes.rejected).toBeGreaterThan(500);
});
