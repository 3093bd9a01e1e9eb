import { expect, test, vi } from 'vitest';
import { ChangeLog, type SegmentKind } from '../../../src/store/change-log.js';
import { emptyJobStore } from '../../support/records.js';

const segment = { server: 'old', database: 'shop', collection: 'items', keys: '', position: null };
const change = (collectionId: string, at: number, kind: SegmentKind = 'writes') => ({
  collectionId,
  at,
  kind,
  count: 1,
  segment,
});

test('segments are listed by time, and two of one moment are both kept', async () => {
  const log = new ChangeLog(emptyJobStore());
  await log.append([change('a', 1000), change('a', 999), change('a', 1000)]);
  const labels = (await log.heads()).byCollection.get('a')!;
  expect(labels.map(({ at }) => at)).toEqual([999, 1000, 1000]);
  await log.remove(labels.slice(0, 2));
  expect((await log.heads()).byCollection.get('a')).toEqual(labels.slice(2));
});

test("one collection's long backlog hides neither another's changes nor its own drop", async () => {
  const log = new ChangeLog(emptyJobStore());
  await log.append([
    ...Array.from({ length: 1500 }, (_, at) => change('a', at)),
    change('a', 2000, 'reset'),
    change('b', 5),
  ]);
  const { byCollection, complete } = await log.heads();
  expect([[...byCollection.keys()], complete]).toEqual([['a', 'b'], false]);
  expect([await log.has('a', 'reset'), await log.has('b', 'reset')]).toEqual([true, false]);
});

test('a segment that is listed and then not handed out fails the read, so that it is never trimmed unread', async () => {
  const jobStore = emptyJobStore();
  const log = new ChangeLog(jobStore);
  await log.append([change('a', 1), change('a', 2)]);
  const labels = (await log.heads()).byCollection.get('a')!;
  const getMany = jobStore.store.getMany.bind(jobStore.store);
  vi.spyOn(jobStore.store, 'getMany').mockImplementationOnce(async (...asked) => (await getMany(...asked)).slice(1));
  await expect(log.read(labels)).rejects.toThrow('does not hand out yet');
  expect(await log.read(labels)).toHaveLength(2);
});
