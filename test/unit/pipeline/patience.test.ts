import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { firstTimes, Patience } from '../../../src/pipeline/patience.js';

beforeEach(() => void vi.useFakeTimers({ now: 0 }));
afterEach(() => void vi.useRealTimers());

test('a source that falls silent in time gets its whole quiet period, and a later write ends the wait', () => {
  const patience = new Patience(firstTimes(), null, 2000);
  patience.allowQuiet(29_000, 50_000);
  expect(patience.deadline).toBe(51_000);
  patience.allowQuiet(39_000, 60_000);
  expect(patience.deadline).toBe(32_000);
});

test('a timeout replaces every other limit', () => {
  const patience = new Patience(firstTimes(), 600, 2000);
  patience.allowQuiet(0, 900_000);
  expect(patience.deadline).toBe(600_000);
});
