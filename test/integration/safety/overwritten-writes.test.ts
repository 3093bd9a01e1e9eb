import { expect, test } from 'vitest';
import { collectionIn, type Scene, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { documentsOf, findingLines, stream } from '../../support/safety.js';

const stage = useStage();

function ordersOf({ source, destination }: Scene) {
  return [source.collection<any>('orders'), destination.collection<any>('orders')] as const;
}

test('what a change at the source overwrites is saved and reported, seen by the audit or not', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit, until } = scene;
  await seed(source, 'orders', 20);
  await stream(scene);
  const [ours, theirs] = ordersOf(scene);
  const arrival = (filter: object) => waitFor(() => theirs.findOne(filter));

  await theirs.updateOne({ _id: 1 }, { $set: { theirs: true } });
  await until((status) => collectionIn(status, 'orders').different === 1);
  await theirs.updateMany({ _id: { $in: [2, 3] } }, { $set: { theirs: true } });
  await theirs.insertOne({ _id: 'new', theirs: true });
  await theirs.deleteOne({ _id: 4 });
  const written = await theirs.find({ theirs: true }).sort('_id').toArray();
  await ours.deleteOne({ _id: 3 });
  await ours.insertOne({ _id: 'new' });
  await ours.updateMany({}, { $set: { v: 1 } });
  await arrival({ _id: 'new', v: 1 });
  // A later change must not keep undo from putting the saved version back.
  await ours.updateMany({}, { $set: { v: 2 } });
  await arrival({ _id: 'new', v: 2 });
  const { saved, notes } = await until((status) => status.canCutOver && status.backlog === 0 && status.saved === 4);
  const keys = (...all: string[]) => all.map((key) => `${name}.orders key ${key}`).join(', ');
  expect(notes.filter((note) => note.includes('.orders'))).toEqual([
    expect.stringContaining(`saved for undo: ${keys('"new"', '1', '2', '3')}.`),
    expect.stringContaining(`deleted at the destination: ${keys('4')}.`),
  ]);
  await assertIdentical(source, destination);

  expect(await expectExit(0, 'undo')).toMatchObject({ restored: saved, spared: 0 });
  expect(await theirs.find({ theirs: true }).sort('_id').toArray()).toEqual(written);

  await ours.updateMany({}, { $set: { v: 3 } });
  await ours.insertOne({ _id: 3 });
  expect(await expectExit(0, 'cutover')).toMatchObject({
    verdict: 'verified',
    notes: expect.arrayContaining(notes),
  });
  expect(await findingLines(scene)).toEqual(['"new"', 1, 2, 3, 4].map((key) => `orders overwritten ${key}`));
});

test("it is saved too if no worker ran at the time, and a killed worker's own writes are not", async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start } = scene;
  await seed(source, 'orders', 20);
  await seed(source, 'busy', 400);
  const run = await stream(scene);
  const [ours, theirs] = ordersOf(scene);

  // Under the limit a round has several batches, so the worker dies with part of one written.
  await expectExit(0, 'throttle', '--docs-per-second', '100');
  await scene.until((status) => status.docsPerSecond === 100);
  await source.collection('busy').updateMany({}, { $set: { v: 1 } });
  await waitFor(() => destination.collection('busy').findOne({ v: 1 }));
  run.signal('SIGKILL');
  await run.exited;
  await theirs.updateOne({ _id: 1 }, { $set: { theirs: true } });
  await ours.updateOne({ _id: 1 }, { $set: { v: 1 } });
  await source.collection('busy').updateMany({}, { $set: { v: 2 } });

  start('run');
  await expectExit(0, 'throttle', '--docs-per-second', '0');
  await waitFor(() => theirs.findOne({ v: 1 }), { timeoutMs: 120_000 });
  expect((await expectExit(0, 'cutover')).saved).toBe(1);
  expect(await findingLines(scene)).toEqual(['orders overwritten 1']);
  expect(await documentsOf(destination, 'busy')).toEqual(await documentsOf(source, 'busy'));
});

test('each of several writes to one key is saved, and undo goes back through them', async () => {
  const scene = await stage.scene();
  const [ours, theirs] = [scene.source.collection<any>('items'), scene.destination.collection<any>('items')];
  await ours.insertOne({ _id: 1, v: 'source' });
  await stream(scene);
  for (const [index, v] of ['first', 'second'].entries()) {
    await theirs.updateOne({ _id: 1 }, { $set: { v } });
    await ours.updateOne({ _id: 1 }, { $set: { v: index } });
    await expect.poll(() => theirs.findOne({ _id: 1 }), { timeout: 60_000 }).toEqual({ _id: 1, v: index });
  }
  await scene.expectExit(0, 'abort');
  await scene.expectExit(0, 'undo');
  expect((await theirs.findOne({ _id: 1 })).v).toBe('second');
  await scene.expectExit(0, 'undo', '--earlier');
  expect((await theirs.findOne({ _id: 1 })).v).toBe('first');
});
