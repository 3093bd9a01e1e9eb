import { expect, test } from 'vitest';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, fingerprint, waitFor } from '../../support/oracle.js';
import {
  collectionNames,
  documentsOf,
  findingLines,
  indexNames,
  migrateAndCutOver,
  refusal,
  stream,
} from '../../support/safety.js';

const stage = useStage();
const TENANT_A = { filter: { tenant: 'a' } };

test('a rollback needs a completed migration on record, or --overwrite-source', async () => {
  const scene = await stage.scene();
  const { source, destination, configure, expectExit } = scene;
  await seed(source, 'accounts', 20);
  const run = await stream(scene);
  await expectExit(0, 'abort');
  exitedWith(5, await run.exited);
  await source.collection<any>('accounts').updateMany({ _id: { $lt: 5 } }, { $set: { balance: 2 } });
  const live = await fingerprint(source);

  expect(await refusal(scene, 3, 'rollback')).toContain('never completed');
  await expectExit(0, 'cleanup');
  const said = await refusal(scene, 3, 'rollback');
  expect(said).toContain('No completed migration is on record');
  expect(said).not.toContain('docferry plan');
  // After the cleanup the name alone would not do.
  expect(said).toMatch(/docferry rollback \S+\.json --overwrite-source/);
  expect(await fingerprint(source)).toEqual(live);

  configure();
  expect(await expectExit(0, 'rollback', '--overwrite-source')).toMatchObject({
    saved: 5,
    collections: [{ copied: 20, unchanged: 15 }],
  });
  await assertIdentical(destination, source);
});

test('an online rollback follows the drops and renames since the cut-over, and undo takes them back', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start, until } = scene;
  await source.createCollection('dropped', { validator: { group: { $exists: true } } });
  for (const collection of ['kept', 'dropped', 'renamed']) {
    await seed(source, collection, 20);
    await source.collection(collection).createIndex({ 'nested.n': 1 }, { unique: true });
  }
  const original = await fingerprint(source);
  await migrateAndCutOver(scene);
  await destination.collection('dropped').drop();
  await destination.renameCollection('renamed', 'moved');
  await destination.collection('kept').dropIndex('nested.n_1');
  await destination.collection<any>('kept').updateOne({ _id: 1 }, { $set: { changed: true } });
  await destination.collection<any>('kept').deleteOne({ _id: 2 });

  const rollback = start('rollback', '--online');
  await until((status) => status.kind === 'rollback' && status.canCutOver);
  const cutover = await expectExit(0, 'cutover');
  expect(cutover).toMatchObject({ kind: 'rollback', verdict: 'verified' });
  // If the comparison fills `moved` before the rename's event is followed, those 20 copies are saved as well.
  expect([42, 62]).toContain(cutover.saved);
  exitedWith(0, await rollback.exited);
  expect(await collectionNames(source)).toEqual(['kept', 'moved']);
  expect(await indexNames(source, 'kept')).toEqual(['_id_']);
  await assertIdentical(destination, source);

  expect(await expectExit(0, 'undo')).toMatchObject({ undone: { command: 'rollback' }, restored: 42, spared: 0 });
  // What the rollback only added stays.
  expect(await fingerprint(source)).toEqual({ ...original, moved: (await fingerprint(destination)).moved });
});

test('what a filter left at the source stays, also under the same key', async () => {
  const scene = await stage.scene();
  const { source, destination, configure, expectExit } = scene;
  const left = [2, 3].map((_id) => ({ _id, tenant: 'b', total: 900 }));
  await source.collection<any>('invoices').insertMany([{ _id: 1, tenant: 'a' }, ...left]);
  configure(TENANT_A);
  await expectExit(0, 'run');
  await destination.collection<any>('invoices').insertOne({ _id: 2, tenant: 'a', total: 5 });
  await destination.collection<any>('invoices').updateOne({ _id: 1 }, { $set: { paid: true } });

  await expectExit(4, 'rollback', '--delete-extra');
  expect(await documentsOf(source, 'invoices')).toEqual([{ _id: 1, tenant: 'a', paid: true }, ...left]);
  expect(await scene.findings('rollback')).toMatchObject([
    { kind: 'rejected', key: '2', reason: expect.stringContaining('filter left at the source') },
  ]);
});

test('it stays through the inserts, deletes and drops of an online rollback too', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start, until } = scene;
  const left = [2, 3, 4].map((_id) => ({ _id, tenant: 'b', total: 900 }));
  for (const collection of ['invoices', 'dropped']) {
    await source.collection<any>(collection).insertMany([{ _id: 1, tenant: 'a' }, ...left]);
  }
  await migrateAndCutOver(scene, TENANT_A);
  const invoices = destination.collection<any>('invoices');
  await invoices.insertOne({ _id: 2, tenant: 'a' });
  await destination.collection('dropped').drop();

  const rollback = start('rollback', '--online');
  await until((status) => status.kind === 'rollback' && status.phase === 'streaming');
  await invoices.insertMany([3, 4, 5].map((_id) => ({ _id, tenant: 'a' })));
  await invoices.deleteOne({ _id: 4 });
  expect(await refusal(scene, 3, 'cutover')).toContain('rejected: 2');
  expect(await findingLines(scene, 'rollback')).toEqual(['invoices rejected 2', 'invoices rejected 3']);

  await invoices.deleteMany({ _id: { $in: [2, 3] } });
  await expectExit(0, 'cutover');
  exitedWith(0, await rollback.exited);
  expect(await documentsOf(source, 'invoices')).toEqual([{ _id: 1, tenant: 'a' }, ...left, { _id: 5, tenant: 'a' }]);
  expect(await documentsOf(source, 'dropped')).toEqual(left);
});

test("after an aborted rollback, cutover does not answer with the migration's success", async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start } = scene;
  await seed(source, 'items', 20);
  await migrateAndCutOver(scene);
  await destination.collection<any>('items').insertOne({ _id: 'new' });
  const rollback = start('rollback', '--online');
  await waitFor(() => source.collection<any>('items').findOne({ _id: 'new' }));
  await expectExit(0, 'abort');
  exitedWith(5, await rollback.exited);

  expect(await refusal(scene, 3, 'cutover')).toMatch(/Rollback .* was aborted/);
});

test('a rollback deletes no measurement by overwriting its bucket, unless --delete-extra says so', async () => {
  const { source, destination, expectExit } = await stage.scene();
  const measurement = (second: number) => ({ _id: second, t: new Date(second * 1000) });
  const series = await source.createCollection<any>('series', { timeseries: { timeField: 't' } });
  await series.insertMany([1, 2].map(measurement));
  await expectExit(0, 'run');
  // It joins the bucket that is still open.
  await series.insertOne(measurement(3));
  await destination.collection<any>('series').insertOne(measurement(4));

  await expectExit(4, 'rollback');
  expect((await series.distinct('_id')).sort()).toEqual([1, 2, 3, 4]);
  await expectExit(0, 'rollback', '--delete-extra');
  await assertIdentical(destination, source);
});

test('a rollback keeps a document that the migration reported as missing, and says why', async () => {
  const { source, destination, expectExit } = await stage.scene();
  await source.collection<any>('items').insertMany([{ _id: 'kept' }, { _id: 'lost' }, { _id: 'deleted' }]);
  await expectExit(0, 'run');
  await destination.collection<any>('items').deleteOne({ _id: 'lost' });
  await expectExit(4, 'run');
  await destination.collection<any>('items').deleteOne({ _id: 'deleted' });
  const { collections } = await expectExit(0, 'rollback', '--delete-extra');
  expect(await source.collection('items').distinct('_id')).toEqual(['kept', 'lost']);
  expect(collections[0]!.notes).toEqual([expect.stringMatching(/only the old source has.*rejected or missing: 1\./)]);
});
