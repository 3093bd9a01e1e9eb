import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Patience } from '../../../../src/mongo/cutover/patience.js';

beforeEach(() => void vi.useFakeTimers({ now: 0 }));
afterEach(() => void vi.useRealTimers());

test('a source that falls silent in time gets its whole quiet period, and a later write ends the wait', () => {
  const patience = new Patience(null, 2000);
  patience.allowQuiet(29_000, 50_000);
  expect(patience.deadline).toBe(51_000);
  patience.allowQuiet(39_000, 60_000);
  expect(patience.deadline).toBe(32_000);
});

test('a block has a limit, which only the indexes move, and only so far', async () => {
  const patience = new Patience(null, 2000);
  expect(patience.limit).toBe(Infinity);
  patience.beginBlock(2000);
  vi.advanceTimersByTime(10_000);
  patience.renew();
  patience.beginBlock(2000);
  expect(patience.limit).toBe(32_000);
  await patience.whileRestoringIndexes(async () => {
    expect(patience.limit).toBe(300_000);
    await vi.advanceTimersByTimeAsync(60_000);
  });
  expect(patience.limit).toBe(92_000);
});

test('a timeout replaces every other limit', () => {
  const patience = new Patience(600, 2000);
  patience.beginBlock(2000);
  patience.allowQuiet(0, 900_000);
  expect([patience.deadline, patience.limit]).toEqual([600_000, 604_000]);
});
