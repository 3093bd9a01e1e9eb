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

  expect(await refusal(scene, 3, 'undo')).toContain('into the old source, which the application uses now');
  await assertIdentical(destination, source);
  expect(await expectExit(0, 'undo', '--overwrite-live-destination')).toMatchObject({
    undone: { command: 'rollback' },
    restored: 42,
    spared: 0,
  });
  expect(await expectExit(4, 'cutover')).toMatchObject({ kind: 'rollback', verdict: 'differences' });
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

test('a rollback keeps a document that the migration reported as missing, and is not verified unless that is accepted', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  await source.collection<any>('items').insertMany([{ _id: 'kept' }, { _id: 'lost' }, { _id: 'deleted' }]);
  await expectExit(0, 'run');
  await destination.collection<any>('items').deleteOne({ _id: 'lost' });
  await expectExit(4, 'run');
  await destination.collection<any>('items').deleteOne({ _id: 'deleted' });
  const { collections } = await expectExit(4, 'rollback', '--delete-extra');
  expect(collections[0]!.problems).toEqual([expect.stringMatching(/reported as missing: 1\..*items:kept-missing/)]);

  configure({ acceptLoss: [`${name}.items:kept-missing`] });
  await expectExit(0, 'rollback', '--delete-extra');
  expect(await source.collection('items').distinct('_id')).toEqual(['kept', 'lost']);
});

test("a rollback carries back what its task moved and what is new in those databases, and nobody else's", async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit, start, until } = scene;
  const [payroll, later] = [`${name}_payroll`, `${name}_later`];
  const theirs = (database: string) => stage.destination.client.db(database).collection<any>('salaries');
  await seed(source, 'orders', 5);
  await theirs(payroll).insertOne({ _id: 1 });
  for (const collection of ['notes', 'drafts']) await destination.collection<any>(collection).insertOne({ _id: 1 });
  // The other tests' databases share these servers.
  const others = { excludedDatabases: [`(?!${name}(_|$)).*`], excludedCollections: ['tmp'] };
  await migrateAndCutOver(scene, { migrationUnit: 'SERVER', source: { serverName: 'old' }, ...others });
  for (const collection of ['invoices', 'tmp']) await destination.collection<any>(collection).insertOne({ _id: 1 });
  await destination.renameCollection('drafts', 'published');
  await theirs(later).insertOne({ _id: 1 });
  const expectOnlyOurs = async (...collections: string[]) => {
    expect(await collectionNames(source)).toEqual(collections);
    for (const database of [payroll, later])
      expect(await collectionNames(stage.source.client.db(database))).toEqual([]);
  };

  const { notes } = await expectExit(0, 'rollback');
  expect(notes.join()).toMatch(/Not carried back.*\.notes.*_payroll/);
  await expectOnlyOurs('invoices', 'orders');

  const rollback = start('rollback', '--online', '--restart');
  await until((status) => status.kind === 'rollback' && status.canCutOver);
  await destination.renameCollection('published', 'archived');
  await destination.collection<any>('refunds').insertOne({ _id: 1 });
  // Their writes do not hold up the cut-over either.
  const writing = setInterval(
    () =>
      void theirs(payroll)
        .insertOne({})
        .catch(() => undefined),
    200,
  );
  await expectExit(0, 'cutover').finally(() => clearInterval(writing));
  exitedWith(0, await rollback.exited);
  await expectOnlyOurs('invoices', 'orders', 'refunds');
});

test("each task takes back its own collections, and others' documents go nowhere unasked", async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit } = scene;
  const second = stage.source.client.db(`${name}_second`);
  await source.collection<any>('orders').insertOne({ _id: 1 });
  await second.collection<any>('users').insertOne({ _id: 1 });
  await destination.collection<any>('users').insertOne({ _id: 'theirs' });
  const merge = {
    source: { serverName: 'old', databases: [name, second.databaseName] },
    destination: { serverName: 'new', databases: [name, name] },
  };
  configure(merge);
  await expectExit(0, 'run');
  expect(await refusal(scene, 3, 'rollback')).toContain('would write over the source');

  const rollback = { serverName: 'old', databases: [`${name}_back`, `${name}_second_back`] };
  configure({ ...merge, rollback });
  expect(await refusal(scene, 3, 'rollback')).toContain(`${name}.users:others-documents`);
  configure({ ...merge, rollback, acceptLoss: [`${name}.users:others-documents`] });
  await expectExit(0, 'rollback');
  const returned = await Promise.all(rollback.databases.map((it) => collectionNames(stage.source.client.db(it))));
  expect(returned).toEqual([['orders'], ['users']]);
});

test("the reversed modifiers take no value from a document that had a step's new name already", async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit } = scene;
  const originals = [
    { _id: 1, phone: 'a', contact: 'only here' },
    { _id: 2, contact: 'unchanged' },
    { _id: 3, year: 'its own' },
    { _id: 4, phone: 'b' },
    { _id: 5, phone: 'c' },
  ];
  await source.collection<any>('people').insertMany(originals);
  const modifier = { renameColumns: { phone: 'contact' }, copyColumns: { born: ['year'] } };
  configure({ modifier });
  await expectExit(4, 'run');
  expect(await findingLines(scene)).toEqual(['people rejected 1']);
  configure({ modifier, acceptLoss: [`${name}.people:overwrite:contact`] });
  await expectExit(0, 'run');
  const moved = destination.collection<any>('people');
  await moved.updateMany({ _id: { $in: [3, 4] } }, { $set: { changed: true } });
  await moved.updateOne({ _id: 5 }, { $set: { phone: 'new' } });

  await expectExit(4, 'rollback');
  expect(await findingLines(scene, 'rollback')).toEqual(['people rejected 3', 'people rejected 5']);
  expect(await documentsOf(source, 'people')).toEqual(originals.with(3, { _id: 4, phone: 'b', changed: true } as any));
});
