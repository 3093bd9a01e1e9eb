import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Deadlines, type ReadProgress } from '../../../../src/mongo/connection/deadlines.js';

const WRITE = { command: 'insert', subject: 'shop.orders' };

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

function unanswered(deadlines: Deadlines) {
  const seen: { error?: Error } = {};
  deadlines.bound(WRITE, new Promise(() => undefined)).catch((error) => (seen.error = error));
  return seen;
}
const deadlinesWith = (readProgress: ReadProgress) => new Deadlines('the destination (db2)', readProgress);

test('a request that is never answered is given up by name, and the next gets twice the time', async () => {
  const deadlines = deadlinesWith(async () => null);
  const first = unanswered(deadlines);
  await vi.advanceTimersByTimeAsync(29_000);
  expect(deadlines.pending()).toMatchObject([WRITE]);
  await vi.advanceTimersByTimeAsync(2000);
  expect(first.error?.message).toBe('The destination (db2) has not answered a write to shop.orders within 30 s.');

  const second = unanswered(deadlines);
  await vi.advanceTimersByTimeAsync(59_000);
  expect(second.error).toBeUndefined();
  await deadlines.bound(WRITE, Promise.resolve());
  expect(deadlines.limitMs(WRITE)).toBe(30_000);
});

test('the deadline is put off for as long as the server gets on', async () => {
  let done = 0;
  const request = unanswered(deadlinesWith(async () => String(Math.min(++done, 10))));
  await vi.advanceTimersByTimeAsync(300_000);
  expect(request.error).toBeUndefined();
  await vi.advanceTimersByTimeAsync(40_000);
  expect(request.error?.name).toBe('MongoOperationTimeoutError');
});
