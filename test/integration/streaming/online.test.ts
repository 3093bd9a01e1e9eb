import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { awkwardDocuments, insertEmptyTimestamp, insertRaw, keysOfEveryType } from '../../support/raw-bson.js';

const stage = useStage({ source: { args: ['--setParameter', 'ttlMonitorSleepSecs=1'] } });
const ONLINE = { mode: 'online', quietSeconds: 1 };

test('changes of data and schema arrive, and constraints wait for the cut-over', async () => {
  const { name, source, destination, configure, start, until, expectExit } = await stage.scene();
  for (const collection of ['items', 'doomed', 'before', 'victim']) await seed(source, collection, 50);
  await source.collection('items').createIndexes([{ key: { 'nested.n': 1 }, unique: true }, { key: { group: 1 } }]);
  await source.collection('expiring').createIndex({ at: 1 }, { expireAfterSeconds: 0 });
  await source.createCollection('series', { timeseries: { timeField: 't' } });
  await source.createCollection('cased', { collation: { locale: 'en', strength: 2 } });
  await source.collection<any>('cased').insertOne({ _id: 'a' });
  await source.createCollection('values');
  configure({ source: { serverName: 'old', databases: [name] } }, ONLINE);
  const run = start('run');
  await until((status) => status.canCutOver);
  expect((await destination.collection('items').indexes()).some((index) => index.unique)).toBe(false);
  expect((await destination.collection('expiring').indexes()).map((index) => index.expireAfterSeconds)).toEqual([
    undefined,
    undefined,
  ]);

  await insertRaw(source, 'values', awkwardDocuments());
  await insertEmptyTimestamp(source, 'values', 'empty timestamp');
  const values = source.collection<any>('values');
  await values.insertMany(
    keysOfEveryType().map((_id) => ({ _id })),
    { forceServerObjectId: true },
  );
  await values.insertOne({ _id: 'huge', data: Buffer.alloc(2 ** 24 - 40) });
  await values.updateOne({ _id: 'huge' }, { $set: { data: Buffer.alloc(2 ** 24 - 30, 1) } });
  await source.collection<any>('cased').deleteOne({ _id: 'a' });
  await source.collection<any>('cased').insertOne({ _id: 'A' });
  await source.collection('series').insertOne({ t: new Date(), v: 1 });
  await source.collection('doomed').drop();
  await source.renameCollection('before', 'victim', { dropTarget: true });
  await source
    .collection('items')
    .aggregate([{ $match: { group: 1 } }, { $out: 'output' }])
    .toArray();
  await source.collection('items').dropIndex('group_1');
  await source.collection('items').createIndex({ text: 1 }, { hidden: true });
  await source.command({ collMod: 'items', validator: { never: { $exists: true } }, validationLevel: 'moderate' });
  await source.collection<any>('items').updateOne({ _id: 1 }, { $set: { predatesValidator: true } });
  await source.createCollection('view', { viewOn: 'items', pipeline: [] });
  await waitFor(
    () =>
      assertIdentical(source, destination, {
        collections: ['values', 'cased', 'doomed', 'before', 'victim', 'output'],
      }).then(() => true),
    { intervalMs: 1000 },
  );

  // These expire one by one during the cut-over, which must not mistake that for an application's writes.
  const soon = Array.from({ length: 240 }, (_, n) => ({ at: new Date(Date.now() + n * 500) }));
  await source.collection('expiring').insertMany(soon);
  await expectExit(0, 'cutover');
  expect(exitedWith(0, await run.exited)).toMatchObject({ phase: 'completed', verdict: 'verified', lagSeconds: 0 });
  expect((await source.collection('expiring').deleteMany({})).deletedCount).toBeGreaterThan(0);
  await destination.collection('expiring').deleteMany({});
  await assertIdentical(source, destination);
});

test('a cut-over is refused while writes arrive or a document is rejected, and a block ends with the rollback', async () => {
  const { source, destination, configure, start, until, expectExit, workspace } = await stage.scene();
  await seed(source, 'items', 50);
  await destination.createCollection('items', { validator: { bad: { $exists: false } } });
  configure({}, ONLINE);
  const run = start('run');
  await until((status) => status.canCutOver);
  const items = source.collection<any>('items');
  let writing = true;
  let acknowledged = 0;
  const application = (async () => {
    for (; writing; await sleep(50))
      await items.updateOne({ _id: 0 }, { $inc: { n: 1 } }).then(
        () => acknowledged++,
        () => undefined,
      );
  })();

  expect(JSON.stringify(await expectExit(3, 'cutover', '--timeout', '4'))).toContain('Writes keep arriving');
  await items.insertOne({ _id: 'refused', bad: true });
  expect(JSON.stringify(await expectExit(3, 'cutover', '--block-writes'))).toContain('rejected: 1');
  await items.updateOne({ _id: 'refused' }, { $unset: { bad: 1 } });
  await destination.command({ collMod: 'items', validator: {} });
  const accepted = await workspace.run(['cutover', 'migration.json', '--block-writes']);
  expect(accepted.code, accepted.stderr).toBe(0);
  expect(accepted.stdout + accepted.stderr).toContain('setUserWriteBlockMode');
  writing = false;
  await application;
  exitedWith(0, await run.exited);
  await expect(items.insertOne({})).rejects.toThrow(/blocked/);
  expect(await destination.collection<any>('items').findOne({ _id: 0 })).toMatchObject({ n: acknowledged });

  const moved = destination.collection<any>('items');
  await moved.deleteOne({ _id: 1 });
  await moved.updateOne({ _id: 2 }, { $set: { after: 'cut-over' } });
  await seed(destination, 'fresh', 5);
  const rollback = start('rollback', '--online');
  await until((status) => status.kind === 'rollback' && status.canCutOver);
  expect((await start('run').exited).code).toBe(3);
  await moved.insertOne({ _id: 'during the rollback' });
  await expectExit(0, 'cutover');
  exitedWith(0, await rollback.exited);
  await assertIdentical(destination, source, { indexes: true, collections: ['fresh'] });
  expect(await items.find().sort('_id').toArray()).toEqual(await moved.find().sort('_id').toArray());
});

test('changes captured earlier are applied later, and an early cutover signal is kept', async () => {
  const { name, source, destination, configure, start, until } = await stage.scene();
  await seed(source, 'items', 300);
  configure({}, { startBulkCopy: true, startStreamToIntermediate: true, quietSeconds: 1 });
  const capturing = start('run');
  await until((status) => status.phase === 'streaming');
  await source.collection('items').updateMany({}, { $set: { changed: true } });
  expect((await until((status) => status.backlog === 300)).canCutOver).toBe(false);
  expect(await destination.collection('items').countDocuments({ changed: true })).toBe(0);
  capturing.signal('SIGINT');
  expect((await capturing.exited).code).toBe(130);

  await source.collection('items').deleteMany({ group: 0 });
  await seed(source, 'later', 300);
  configure({}, ONLINE);
  await start('start').exited;
  await stage.temporal.client.workflow.getHandle(name).signal('cutover');
  expect(collectionIn(exitedWith(0, await start('run').exited), 'later').copied).toBe(300);
  await assertIdentical(source, destination);
  const segments = { _id: { $regex: `^${name}/changes/` } };
  expect(await stage.destination.client.db('_docferry').collection<any>('state').countDocuments(segments)).toBe(0);
});

test('streaming leaves the documents of others alone, and a filter holds as documents cross it', async () => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  const [ours, theirs] = [source.collection<any>('items'), destination.collection<any>('items')];
  await ours.insertMany([
    { _id: 'leaves', in: true },
    { _id: 'enters', in: false },
    { _id: 'clash', in: true },
  ]);
  await theirs.insertMany([{ _id: 'theirs' }, { _id: 'clash', theirs: true }, { _id: 'namesake' }]);
  configure(
    { filter: '{ in: true }', uniqueConstraintViolationHandling: 'IGNORE', existingDocuments: 'others' },
    ONLINE,
  );
  const run = start('run');
  await until((status) => status.canCutOver);

  await ours.updateMany({ _id: { $ne: 'clash' } }, [{ $set: { in: { $not: '$in' } } }]);
  await ours.updateOne({ _id: 'clash' }, { $set: { changed: true } });
  await ours.insertOne({ _id: 'namesake', in: true });
  await ours.deleteOne({ _id: 'namesake' });
  await expectExit(4, 'cutover');
  expect(collectionIn(exitedWith(4, await run.exited), 'items').rejected).toBe(1);
  expect(await theirs.find().sort('_id').toArray()).toEqual([
    { _id: 'clash', theirs: true },
    { _id: 'enters', in: true },
    { _id: 'namesake' },
    { _id: 'theirs' },
  ]);
});

test('a document lost at the destination stops the cut-over, and is repaired', async () => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  await seed(source, 'items', 50);
  configure({}, ONLINE);
  start('run');
  await until((status) => status.canCutOver);
  await destination.collection<any>('items').deleteOne({ _id: 7 });
  expect(JSON.stringify(await expectExit(3, 'cutover'))).toContain('50 documents and the destination 49');
  await expectExit(0, 'cutover');
  await assertIdentical(source, destination);
});

test('of a large batch the new documents are inserted, also where unique values move to them', async () => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  await seed(source, 'items', 600);
  for (const side of [source, destination])
    await side.collection('items').createIndex({ 'nested.n': 1 }, { unique: true });
  configure({}, ONLINE);
  const run = start('run');
  await until((status) => status.canCutOver);
  const inserts = async () => (await destination.admin().serverStatus()).opcounters.insert;
  const before = await inserts();
  const items = source.collection<any>('items');
  const added = Array.from({ length: 300 }, (_, n) => ({ _id: 1000 + n, nested: { n } }));
  await stage.source.client.withSession((session) =>
    session.withTransaction(async () => {
      await items.updateMany({ _id: { $lt: 300 } }, { $inc: { 'nested.n': 1000 } }, { session });
      await items.insertMany(added, { session });
    }),
  );
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
  expect((await inserts()) - before).toBeGreaterThanOrEqual(added.length);
});
