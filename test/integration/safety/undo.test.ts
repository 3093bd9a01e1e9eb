import { expect, test } from 'vitest';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, fingerprint } from '../../support/oracle.js';
import { awkwardDocuments, insertEmptyTimestamp, insertRaw, keysOfEveryType } from '../../support/raw-bson.js';
import { collectionNames, documentsOf, findingLines, refusal, stream } from '../../support/safety.js';

const stage = useStage();
const EARLIER_COPY = { existingDocuments: 'earlier-copy' };
const SECRET = 'the body of a document';

// It comes first, because `_docferry` goes only with the last migration's records.
test('saved documents are in no output, and cleanup removes them', async () => {
  const { source, destination, configure, expectExit, start } = await stage.scene();
  configure(EARLIER_COPY);
  await source.collection<any>('items').insertOne({ _id: 1 });
  await destination.collection<any>('items').insertMany([1, 2].map((_id) => ({ _id, text: SECRET })));

  const repair = await start('compare', '--repair', '--delete-extra').exited;
  expect(exitedWith(0, repair).saved).toBe(2);
  const report = await start('report').exited;
  expect(exitedWith(0, report).saved).toBe(2);
  await destination.collection<any>('items').updateOne({ _id: 1 }, { $set: { again: SECRET } });
  const undo = await start('undo').exited;
  exitedWith(4, undo);
  for (const { stdout, stderr } of [repair, report, undo]) expect(stdout + stderr).not.toContain(SECRET);

  const before = await fingerprint(destination);
  expect(await expectExit(0, 'cleanup')).toMatchObject({ savedDocuments: 2 });
  expect(await collectionNames(stage.destination.client.db('_docferry'))).toEqual([]);
  expect(await expectExit(0, 'undo')).toMatchObject({ undone: null, restored: 0 });
  expect(await fingerprint(destination)).toEqual(before);
});

test('undo puts back the very bytes that a repair overwrote or deleted, and only once', async () => {
  const { source, destination, configure, expectExit } = await stage.scene();
  configure(EARLIER_COPY);
  for (const collection of ['overwritten', 'deleted']) {
    const theirs = destination.collection<any>(collection);
    await insertRaw(destination, collection, awkwardDocuments());
    await insertEmptyTimestamp(destination, collection, 'empty timestamp');
    await theirs.insertMany(
      keysOfEveryType().map((_id) => ({ _id, theirs: true })),
      { forceServerObjectId: true },
    );
    // 16 MiB to the byte, so that it fits into no wrapper.
    await theirs.insertOne({ _id: 'huge', data: Buffer.alloc(2 ** 24 - 30, 7) });
  }
  const keys = await destination
    .collection('overwritten')
    .find({}, { projection: { _id: 1 }, raw: true })
    .map((raw) => Buffer.from(raw as any))
    .toArray();
  await insertRaw(source, 'overwritten', keys);
  await source.createCollection('deleted');
  const before = await fingerprint(destination);

  expect((await expectExit(0, 'compare', '--repair', '--delete-extra')).saved).toBe(2 * keys.length);
  await assertIdentical(source, destination);
  expect(await expectExit(0, 'undo')).toMatchObject({
    undone: { command: 'repair' },
    restored: 2 * keys.length,
    spared: 0,
  });
  expect(await fingerprint(destination)).toEqual(before);

  // Its absence is what the repair had left, and must not tempt a second undo.
  await destination.collection<any>('deleted').deleteOne({ _id: 'huge' });
  const after = await fingerprint(destination);
  expect(await expectExit(0, 'undo')).toMatchObject({ alreadyUndone: true, restored: 0 });
  expect(await fingerprint(destination)).toEqual(after);
});

test('undo spares and names what was changed again, and --earlier reaches the repair before', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  configure(EARLIER_COPY);
  const items = destination.collection<any>('items');
  await source.collection<any>('items').insertMany([1, 2, 3, 4].map((_id) => ({ _id })));
  await items.insertOne({ _id: 1, before: 'first repair' });
  await expectExit(0, 'compare', '--repair');
  await items.updateMany({ _id: { $gt: 1 } }, { $set: { before: 'second repair' } });
  await items.insertOne({ _id: 5, before: 'second repair' });
  expect((await expectExit(0, 'compare', '--repair', '--delete-extra')).saved).toBe(4);
  await items.updateOne({ _id: 3 }, { $set: { changed: 'again' } });
  await items.deleteOne({ _id: 4 });
  await items.insertOne({ _id: 5, inserted: 'again' });

  const undone: any = await expectExit(4, 'undo');
  expect(undone).toMatchObject({ restored: 1, spared: 3, earlier: 1 });
  expect(undone.sparedKeys.map((it: any) => `${it.collection} ${it.key}: ${it.reason}`).sort()).toEqual([
    `${name}.items 3: it has been written again since`,
    `${name}.items 4: it has been deleted since`,
    `${name}.items 5: it has been written again since`,
  ]);
  const rest = [
    { _id: 2, before: 'second repair' },
    { _id: 3, changed: 'again' },
    { _id: 5, inserted: 'again' },
  ];
  expect(await documentsOf(destination, 'items')).toEqual([{ _id: 1 }, ...rest]);

  expect(await expectExit(0, 'undo', '--earlier')).toMatchObject({ restored: 1, spared: 0, earlier: 0 });
  expect(await documentsOf(destination, 'items')).toEqual([{ _id: 1, before: 'first repair' }, ...rest]);
});

test('undo takes an offline rollback back', async () => {
  const { name, source, destination, expectExit, start } = await stage.scene();
  await seed(source, 'items', 20);
  await insertRaw(source, 'items', awkwardDocuments());
  const original = await fingerprint(source);
  await expectExit(0, 'run');
  const moved = destination.collection<any>('items');
  const { modifiedCount } = await moved.updateMany({ group: 1 }, { $set: { changed: true } });
  const { deletedCount } = await moved.deleteMany({ _id: { $type: 'string' } });
  const live = await fingerprint(destination);

  expect((await expectExit(0, 'rollback', '--delete-extra')).saved).toBe(modifiedCount + deletedCount);
  await assertIdentical(destination, source);
  expect(await expectExit(0, 'undo')).toMatchObject({
    undone: { command: 'rollback' },
    restored: modifiedCount + deletedCount,
  });
  expect(await fingerprint(source)).toEqual(original);
  expect(await fingerprint(destination)).toEqual(live);
  expect((await start('report', '--job', 'rollback').exited).json.changedSinceVerdict).toEqual([
    `The old source has been written to since the verdict: ${name}.items.`,
  ]);
});

test('undo is refused after a cut-over, which does not suggest it, and withdraws the verdict when forced', async () => {
  const scene = await stage.scene();
  const { name, source, destination, workspace, expectExit, until } = scene;
  const accounts = destination.collection<any>('accounts');
  await source.collection<any>('accounts').insertOne({ _id: 1, balance: 100 });
  const run = await stream(scene);
  await accounts.updateOne({ _id: 1 }, { $set: { balance: 5 } });
  await until((status) => !status.canCutOver);
  await expectExit(0, 'retry', '--recopy', `${name}.accounts`);
  const cutover = await workspace.run(['cutover', 'migration.json']);
  expect([cutover.code, cutover.stdout]).toEqual([0, expect.not.stringContaining('docferry undo')]);
  exitedWith(0, await run.exited);
  await expectExit(0, 'compare');

  expect(await refusal(scene, 3, 'undo')).toContain('--overwrite-live-destination');
  expect(await accounts.findOne()).toEqual({ _id: 1, balance: 100 });
  await expectExit(0, 'cutover');

  await expectExit(0, 'undo', '--overwrite-live-destination');
  expect(await accounts.findOne()).toEqual({ _id: 1, balance: 5 });
  for (const command of ['cutover', 'run']) expect((await expectExit(4, command)).verdict).toBe('differences');
  const report: any = await expectExit(0, 'report');
  expect([await scene.status(), report, ...report.otherJobs].map(({ verdict }) => verdict)).toEqual(
    Array(3).fill('differences'),
  );
});

test('after an undo an offline run compares again, also one that only counts', async () => {
  const { source, destination, expectExit, status } = await stage.scene();
  await source.collection<any>('items').insertOne({ _id: 1 });
  await expectExit(0, 'run', '--no-verify');
  await destination.collection<any>('items').updateOne({ _id: 1 }, { $set: { stray: true } });
  await expectExit(0, 'compare', '--repair');
  await expectExit(0, 'undo');
  expect((await status()).verdict).toBe('differences');
  expect((await expectExit(4, 'run', '--no-verify')).collections).toMatchObject([{ different: 1, problems: [] }]);
  await expectExit(0, 'compare', '--repair');
  expect((await expectExit(0, 'run')).verdict).toBe('verified');
});

test('undo pushes no newer document out of a capped collection', async () => {
  const { source, destination, expectExit } = await stage.scene();
  const log = await source.createCollection<any>('log', { capped: true, size: 4096, max: 3 });
  await log.insertMany([1, 2, 3].map((_id) => ({ _id })));
  await expectExit(0, 'run');
  const theirs = destination.collection<any>('log');
  await theirs.insertOne({ _id: 'stray' });
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  await theirs.insertMany(['a', 'b', 'c'].map((_id) => ({ _id })));

  expect(await expectExit(4, 'undo')).toMatchObject({ restored: 0, spared: 3 });
  expect(await theirs.distinct('_id')).toEqual(['a', 'b', 'c']);
});

test('an undo that fails between taking out swapped unique values and putting them back carries on', async () => {
  const { name, source, destination, expectExit } = await stage.scene();
  const seats = (...values: string[]) => values.map((seat, _id) => ({ _id, seat }));
  for (const [db, documents] of [
    [source, seats('a', 'b')],
    [destination, seats('b', 'a')],
  ] as const) {
    await db.collection<any>('seats').insertMany(documents);
    await db.collection('seats').createIndex({ seat: 1 }, { unique: true });
  }
  await expectExit(0, 'compare', '--repair');
  const failInserts = (mode: string) =>
    stage.destination.client.db('admin').command({
      configureFailPoint: 'failCommand',
      mode,
      data: { failCommands: ['insert'], namespace: `${name}.seats`, errorCode: 8 },
    });
  await failInserts('alwaysOn');
  await expectExit(1, 'undo');
  expect(await documentsOf(destination, 'seats')).toEqual([]);
  await failInserts('off');
  expect(await expectExit(0, 'undo')).toMatchObject({ restored: 2, spared: 0 });
  expect(await documentsOf(destination, 'seats')).toEqual(seats('b', 'a'));
});

test("a copied document that undo puts back among other people's is still the migration's own", async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit } = scene;
  await source.collection<any>('items').insertMany([{ _id: 1 }, { _id: 2 }]);
  await destination.collection<any>('items').insertOne({ _id: 50 });
  await expectExit(0, 'run');
  await source.collection<any>('items').deleteOne({ _id: 2 });
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  await expectExit(0, 'undo');

  await expectExit(4, 'compare');
  expect(await findingLines(scene, 'compare')).toEqual(['items extra 2']);
});
