import { expect, test } from 'vitest';
import { JobPartitions } from '../../../src/store/job-partitions.js';
import { readWriteTimes, WriteTimes, WriteTimesRecorder } from '../../../src/store/write-times.js';
import { MemoryStore } from '../../support/memory-store.js';

function timesOf(writes: [collection: string, at: number, isDelete?: boolean][]): WriteTimes {
  const times = new WriteTimes();
  for (const [collection, at, isDelete = false] of writes) times.add(collection, isDelete, at, at);
  return times;
}

test('close writes are one burst, deletes stay apart, and a replay changes nothing', () => {
  const times = timesOf([
    ['a', 0],
    ['b', 500],
    ['a', 1000],
    ['a', 3000, true],
    ['a', 5000],
  ]);
  const record = times.addedTo(null);
  expect(record.bursts).toEqual([
    [0, 1000],
    [5000, 5000],
  ]);
  expect(record.collections).toContainEqual({ collectionId: 'a', deletes: true, bursts: [[3000, 3000]] });
  expect(times.addedTo(record)).toEqual(record);
});

test('the record stays small, and keeps the newest', () => {
  const record = timesOf(Array.from({ length: 1000 }, (_, n) => [`c${n % 100}`, n * 1000])).addedTo(null);
  expect(JSON.stringify(record).length).toBeLessThan(5000);
  expect(record.bursts.at(-1)).toEqual([999_000, 999_000]);
  expect(record.collections[0]?.collectionId).toBe('c99');
});

test('a rhythm outlasts its recorder, and is carried over a time in which nobody looked', async () => {
  const jobStore = new JobPartitions(new MemoryStore(), 'job');
  await new WriteTimesRecorder(jobStore, 'old').record(
    timesOf([
      ['a', 0],
      ['a', 5000],
    ]),
  );
  await new WriteTimesRecorder(jobStore, 'old').continueUntil(60_000);
  expect((await readWriteTimes(jobStore))[0]?.bursts).toEqual([
    [55_000, 55_000],
    [60_000, 60_000],
  ]);
});
