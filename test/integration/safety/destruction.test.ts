import { type Db, Long } from 'mongodb';
import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, fingerprint } from '../../support/oracle.js';
import {
  documentsOf,
  findingLines,
  indexNames,
  interrupt,
  migrateAndCutOver,
  refusal,
  runUntilCompleted,
  stream,
} from '../../support/safety.js';

const stage = useStage();
const day = (n: number) => new Date(Date.UTC(2024, 0, 1 + n));

async function seedOrders(db: Db) {
  await seed(db, 'orders', 20);
  await db.collection('orders').createIndex({ 'nested.n': 1 }, { unique: true });
}

async function writeToOrders(db: Db) {
  const orders = db.collection<any>('orders');
  await orders.insertOne({ _id: 'new order', nested: { n: 100 } });
  await orders.updateOne({ _id: 7 }, { $set: { paid: true } });
  await orders.deleteOne({ _id: 13 });
}

async function seedCappedAndSeries(db: Db) {
  await db.createCollection('log', { capped: true, size: 100_000 });
  await db.collection<any>('log').insertMany([3, 1, 2].map((_id) => ({ _id, by: 'source' })));
  await db.createCollection('series', { timeseries: { timeField: 't', metaField: 'sensor' } });
  await db.collection<any>('series').insertMany(['a', 'b', 'c'].map((sensor, _id) => ({ _id, t: day(_id), sensor })));
}

async function writeToCappedAndSeries(db: Db) {
  const [log, series] = [db.collection<any>('log'), db.collection<any>('series')];
  await log.insertOne({ _id: 'new line' });
  await log.updateOne({ _id: 1 }, { $set: { by: 'others' } });
  await log.deleteOne({ _id: 2 });
  await series.insertOne({ _id: 3, t: day(3), sensor: 'new' });
  await series.updateMany({ sensor: 'a' }, { $set: { sensor: 'altered' } });
  await series.deleteMany({ sensor: 'b' });
}

async function replaceFromRaw(db: Db, $out: string) {
  await db
    .collection('raw')
    .aggregate([{ $match: { group: 1 } }, { $set: { fresh: true } }, { $out }])
    .toArray();
}

test('writes at the destination stop the cut-over; a recopy replaces them, and undo brings them back', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await seedOrders(source);
  await stream(scene);
  await writeToOrders(destination);
  const written = await documentsOf(destination, 'orders');

  const said = await refusal(scene, 3, 'cutover');
  expect(said).toContain('Someone else has written to the destination');
  expect(said).toMatch(/extra: 1 \(key "new order"\); different: 1 \(key 7\); missing: 1 \(key 13\)/);
  expect(said).toContain(`docferry cutover ${name} --keep-destination-writes`);
  expect(said).toContain(`docferry retry ${name} --recopy ${name}.orders`);
  // Whatever the first refusal might have set going has had its turn by the second.
  await expectExit(3, 'cutover');
  expect(await documentsOf(destination, 'orders')).toEqual(written);

  expect((await expectExit(0, 'retry', '--recopy', `${name}.orders`)).saved).toBe(2);
  await assertIdentical(source, destination, { indexes: false });

  expect(await expectExit(0, 'undo')).toMatchObject({ restored: 2, spared: 0, undone: { command: 'recopy' } });
  expect((await documentsOf(destination, 'orders')).filter(({ _id }) => _id !== 13)).toEqual(written);
  expect(await refusal(scene, 3, 'cutover')).toMatch(/extra: 1 \(key "new order"\); different: 1 \(key 7\)/);
});

test('the same holds for a capped collection and a time series', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await seedCappedAndSeries(source);
  await stream(scene);
  await writeToCappedAndSeries(destination);
  const [log, series] = [await documentsOf(destination, 'log'), await documentsOf(destination, 'series')];

  const said = await refusal(scene, 3, 'cutover');
  expect(said).toMatch(/\.log: Someone else has written.*key "new line".*different: 1 \(key 1\)/);
  expect(said).toMatch(/\.series: Someone else has written.*extra: 1 \(key .*different: 1 \(key /);
  expect(said).toContain(`docferry cutover ${name} --keep-destination-writes`);
  expect(said).toContain(`--recopy ${name}.log`);
  expect(said).toContain(`--recopy ${name}.series`);
  expect(await documentsOf(destination, 'log')).toEqual(log);
  expect(await documentsOf(destination, 'series')).toEqual(expect.arrayContaining(series));

  const { saved } = await expectExit(0, 'retry', '--recopy', `${name}.log`, '--recopy', `${name}.series`);
  expect(saved).toBeGreaterThanOrEqual(4);
  expect.soft(await fingerprint(destination)).toEqual(await fingerprint(source));

  expect(await expectExit(0, 'undo')).toMatchObject({ restored: 4, spared: 0 });
  expect(await documentsOf(destination, 'log')).toEqual(expect.arrayContaining(log));
  expect(await documentsOf(destination, 'series')).toEqual(expect.arrayContaining(series));
});

test('writes made while no worker runs are found too, and --keep-destination-writes keeps them', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start } = scene;
  await seedOrders(source);
  await seedCappedAndSeries(source);
  await interrupt(await stream(scene));
  await writeToOrders(destination);
  await writeToCappedAndSeries(destination);
  const written = await fingerprint(destination, { indexes: false });

  start('run');
  const said = await refusal(scene, 3, 'cutover');
  expect(said).toMatch(/\.orders: Someone else has written.*key "new order".*key 7.*key 13/);
  expect(said).toContain('.log: Someone else has written');
  expect(said).toContain('.series: Someone else has written');

  expect(await expectExit(4, 'cutover', '--keep-destination-writes')).toMatchObject({
    phase: 'completed',
    verdict: 'differences',
  });
  expect(await destination.collection('orders').indexes()).toEqual(await source.collection('orders').indexes());
  expect(await findingLines(scene)).toEqual(
    expect.arrayContaining(['orders extra "new order"', 'orders different 7', 'orders missing 13']),
  );
  // No stream tells a deleted bucket from one that has yet to arrive, so that one is added again.
  await destination.collection('series').deleteMany({ sensor: 'b' });
  expect(await fingerprint(destination, { indexes: false })).toEqual(written);
});

test('a change at the source settles the finding about its key, also if the key has another numeric type by then', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start } = scene;
  await seedOrders(source);
  const first = await stream(scene);
  await destination.collection<any>('orders').updateOne({ _id: 7 }, { $set: { paid: true } });
  expect(await refusal(scene, 3, 'cutover')).toContain('different: 1 (key 7)');
  await interrupt(first);
  await source.collection<any>('orders').deleteOne({ _id: 7 });
  await source.collection<any>('orders').insertOne({ _id: Long.fromNumber(7), nested: { n: 7 } });

  const second = start('run');
  await scene.until((status) => status.canCutOver);
  await expectExit(0, 'cutover');
  exitedWith(0, await second.exited);
  expect(await findingLines(scene)).toEqual(['orders overwritten {"$numberLong":"7"}']);
  await assertIdentical(source, destination);
});

test('a sampled repair deletes no extra document of a capped collection', async () => {
  const { source, destination, expectExit } = await stage.scene();
  const lines = Array.from({ length: 50 }, (_, _id) => ({ _id }));
  for (const db of [source, destination]) await db.createCollection('log', { capped: true, size: 100_000 });
  await source.collection<any>('log').insertMany(lines);
  // Another order tempts a repair to copy the collection again as a whole.
  await destination.collection<any>('log').insertMany([{ _id: 'extra' }, ...lines.toReversed()]);

  await expectExit(4, 'compare', '--repair', '--sample', '50');
  expect(await documentsOf(destination, 'log')).toEqual([...lines, { _id: 'extra' }]);
});

test('--restart overwrites nothing, in the same collection or in one recreated', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start, until } = scene;
  for (const collection of ['same', 'anew']) await seed(source, collection, 20);
  const first = await stream(scene);
  await expectExit(0, 'abort');
  exitedWith(5, await first.exited);
  await destination.collection('anew').drop();
  const theirs = [5, 'only theirs'].map((_id) => ({ _id, theirs: true }));
  for (const collection of ['same', 'anew']) {
    await destination.collection<any>(collection).deleteOne({ _id: 5 });
    await destination.collection<any>(collection).insertMany(theirs);
  }

  start('run', '--restart');
  await until(
    (status) =>
      status.collections
        .map(({ phase }) => phase)
        .sort()
        .join() === 'blocked,streaming',
  );
  expect(await refusal(scene, 3, 'cutover')).toContain('.anew is blocked');
  expect(await findingLines(scene)).toEqual(expect.arrayContaining(['same different 5', 'same extra "only theirs"']));
  for (const collection of ['same', 'anew']) {
    expect(await destination.collection(collection).find({ theirs: true }).sort('_id').toArray()).toEqual(theirs);
  }
});

test('a prepared validator and index survive a drop, a rename and $out at the source', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit } = scene;
  const validator = { group: { $exists: true } };
  const prepared = ['dropped', 'renamed', 'renamedOver', 'output'];
  for (const collection of [...prepared, 'raw']) await seed(source, collection, 20);
  for (const collection of prepared) {
    await destination.createCollection(collection, { validator });
    await destination.collection(collection).createIndex({ group: 'hashed' });
  }
  const run = await stream(scene);

  await source.collection('dropped').drop();
  await source.collection('renamed').deleteMany({ group: 0 });
  await source.renameCollection('renamed', 'renamedOver', { dropTarget: true });
  await replaceFromRaw(source, 'output');
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);

  for (const collection of prepared) {
    expect(await indexNames(destination, collection), collection).toEqual(['_id_', 'group_hashed']);
    expect(await documentsOf(destination, collection), collection).toEqual(await documentsOf(source, collection));
    expect((await destination.collection(collection).options()).validator, collection).toEqual(validator);
  }
});

test('a document and an index that were added after the copy survive too', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit } = scene;
  const indexed = ['dropped', 'output'];
  for (const collection of ['orders', 'raw', ...indexed]) await seed(source, collection, 20);
  await stream(scene);
  await destination.collection<any>('orders').insertOne({ _id: 'new order' });
  for (const collection of indexed) await destination.collection(collection).createIndex({ group: 'hashed' });
  for (const collection of ['orders', 'dropped']) await source.collection(collection).drop();
  await replaceFromRaw(source, 'output');

  expect(await refusal(scene, 3, 'cutover')).toMatch(/Someone else has written.*key "new order"/);
  expect(await documentsOf(destination, 'orders')).toEqual([{ _id: 'new order' }]);
  for (const collection of indexed) {
    expect(await indexNames(destination, collection), collection).toEqual(['_id_', 'group_hashed']);
    expect(await documentsOf(destination, collection), collection).toEqual(await documentsOf(source, collection));
  }

  // There must be a way to finish other than dropping the index.
  await expectExit(4, 'cutover', '--keep-destination-writes');
  expect(await indexNames(destination, 'output')).toEqual(['_id_', 'group_hashed']);
});

test('after a cut-over a repair needs --overwrite-live-destination', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await seedOrders(source);
  await migrateAndCutOver(scene);
  await writeToOrders(destination);
  const live = await fingerprint(destination);

  const { stdout } = await scene.workspace.run(['compare', 'migration.json']);
  expect(stdout.replace(/\s+/g, ' ')).toContain(`docferry compare ${name} --repair --overwrite-live-destination`);
  const said = await refusal(scene, 3, 'compare', '--repair', '--delete-extra');
  expect(said).toContain('the destination is the truth');
  expect(said).toContain(`docferry compare ${name} --repair --delete-extra --overwrite-live-destination`);
  await expectExit(3, 'compare', '--repair');
  expect(await fingerprint(destination)).toEqual(live);

  expect((await expectExit(0, 'compare', '--repair', '--delete-extra', '--overwrite-live-destination')).saved).toBe(2);
  await assertIdentical(source, destination);
});

test("a TTL index that appears during an offline copy expires nothing of other people's", async () => {
  const scene = await stage.scene();
  await scene.destination.collection<any>('slow').insertOne({ _id: 'theirs', at: new Date(0) });
  const run = await runUntilCompleted(scene, []);
  await scene.source.collection('slow').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
  await scene.expectExit(0, 'throttle', '--docs-per-second', '0');
  expect(collectionIn(exitedWith(4, await run.exited), 'slow').problems.join()).toContain(
    'The TTL index at_1 would also expire',
  );
  expect(await indexNames(scene.destination, 'slow')).toEqual(['_id_']);
});

test("what appears at the source later expires, pushes out or replaces nothing of other people's", async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit, until } = scene;
  for (const collection of ['sessions', 'indexed', 'clash']) await seed(source, collection, 3);
  await destination.collection<any>('sessions').insertOne({ _id: 'theirs', at: new Date(0) });
  await destination.collection<any>('clash').insertOne({ _id: 7, theirs: true });
  const log = await destination.createCollection<any>('log', { capped: true, size: 4096, max: 2 });
  await log.insertMany([{ _id: 100 }, { _id: 101 }]);
  await stream(scene);

  await destination.collection('indexed').createIndex({ 'nested.n': 1 }, { name: 'same', unique: true });
  await source.collection('indexed').createIndex({ group: 1 }, { name: 'same' });
  await source.collection('sessions').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
  await source.collection<any>('log').insertMany([{ _id: 1 }, { _id: 2 }]);
  await source.collection<any>('clash').insertOne({ _id: 7 });
  const blocked = await until((status) => status.collections.filter(({ phase }) => phase === 'blocked').length === 2);
  expect(JSON.stringify(blocked)).toContain(`docferry retry ${name} --recopy ${name}.clash`);
  expect(await log.distinct('_id')).toEqual([100, 101]);

  await log.rename('their log');
  await expectExit(0, 'retry', '--recopy', `${name}.clash`);
  await until((status) => status.saved === 1 && status.collections.every(({ phase }) => phase === 'streaming'));
  expect(await destination.collection<any>('clash').findOne({ _id: 7 })).toEqual({ _id: 7 });
  const said = await refusal(scene, 3, 'cutover');
  expect(said).toContain('The TTL index at_1 would also expire documents that are not from this migration');
  expect(said).toMatch(/The index same differs in .*drop or change it at the destination/);
  expect((await destination.collection('sessions').indexes())[1]).not.toHaveProperty('expireAfterSeconds');
  expect((await destination.collection('indexed').indexes())[1]).toMatchObject({
    key: { 'nested.n': 1 },
    unique: true,
  });
});
