import { expect, test } from 'vitest';
import { quietPeriod } from '../../../src/pipeline/quiet-period.js';
import { type Burst, joinBursts } from '../../../src/store/write-times.js';

/** Times are in seconds. A pair is a stretch of writes without a pause. */
type Writes = (number | [number, number])[];

const burstsOf = (writes: Writes) =>
  joinBursts(writes.map((it) => (Array.isArray(it) ? it : [it, it]).map((at) => at * 1000) as Burst));
const every = (period: number, from: number, to: number) =>
  Array.from({ length: Math.floor((to - from) / period) + 1 }, (_, index) => from + index * period);

function periodAfter(writes: Writes, { request = 100, least = 2, timer = [] as Writes, blocks = false } = {}) {
  const seen = {
    bursts: burstsOf([...writes, ...timer]),
    collections: [{ name: 'shop.jobs', bursts: burstsOf(timer) }],
    requestedAt: blocks ? null : request * 1000,
  };
  const { endsAt, rhythm } = quietPeriod(seen, { since: request * 1000, lengthMs: least * 1000 });
  return { endsAt: endsAt / 1000, rhythm };
}

test.each<[string, Writes, number]>([
  ['no write at all', [], 102],
  ['a busy application that has stopped', [[0, 99]], 102],
  ['one that stops after the request', [[0, 105]], 107],
  ['one that wrote every second', every(1, 60, 99), 102],
  ['a slow one that stopped long ago', every(10, 0, 60), 102],
  ['a slow one that has been busy since', [...every(5, 40, 80), [84, 99]], 102],
  [
    'a busy one that was restarted once',
    [
      [0, 70],
      [85, 99],
    ],
    102,
  ],
  ['one stray write', [[0, 90], 99], 102],
  ['two stray writes', [[0, 80], 90, 100], 102],
  ['a stray write long after a slow rhythm', [...every(10, 0, 60), 99], 102],
])('%s costs only the least period', (_, writes, endsAt) => {
  expect(periodAfter(writes)).toEqual({ endsAt, rhythm: null });
});

test.each([1.5, 3, 5, 7, 10, 15, 20])('the period outlasts writes every %s s, from the third on', (period) => {
  for (let count = period <= 7 ? 2 : 3; count < 30; count++) {
    const { endsAt } = periodAfter(every(period, 0, period * (count - 1)), { request: period * (count - 1) });
    expect(endsAt).toBeGreaterThan(period * count + 1);
    expect(endsAt).toBeLessThanOrEqual(period * (count + 1) + 1);
  }
});

test('irregular pauses are waited out twice, and so are those between long bursts', () => {
  expect(periodAfter([70, 72, 79, 82, 83, 87], { request: 87 })).toEqual({
    endsAt: 102,
    rhythm: 'the application wrote with pauses of up to 7 s',
  });
  expect(
    periodAfter([
      [60, 66],
      [70, 77],
      [81, 86],
      [90, 99],
    ]).endsAt,
  ).toBe(108);
});

test('a timer on one collection shows under the writes of a busy application', () => {
  expect(periodAfter([[0, 99]], { timer: every(6, 62, 98) })).toEqual({
    endsAt: 105.5,
    rhythm: 'shop.jobs was written to every 6 s',
  });
  expect(periodAfter([[0, 99]], { timer: [55, 70, 74, 86, 98] }).rhythm).toBeNull();
});

test('repeated writes after the request lengthen the period, unless a block was to stop them', () => {
  expect(periodAfter(every(1, 100, 103)).endsAt).toBe(111);
  expect(periodAfter(every(1, 100, 103), { blocks: true }).endsAt).toBe(106);
});

test('quietSeconds is a lower bound, and no upper one', () => {
  expect(periodAfter(every(5, 50, 100), { least: 30 })).toEqual({ endsAt: 130, rhythm: null });
  expect(periodAfter(every(5, 50, 100), { least: 0 }).endsAt).toBe(111);
});
