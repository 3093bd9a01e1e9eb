import { BSON } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { keyOf, packKey } from '../../../src/bson/keys.js';
import { configFromUrls } from '../../../src/config/load.js';
import { allOf } from '../../../src/mongo/connection/cursor.js';
import { connectServers } from '../../../src/mongo/platforms/connect.js';
import { CollectionReader } from '../../../src/mongo/read/collection-reader.js';
import { ALL_KEYS, type KeySpan } from '../../../src/mongo/read/key-span.js';
import { cosmosScene, indexesOf, STRICT } from '../../support/cosmos-scene.js';
import { startCosmosSimulator } from '../../support/cosmos-simulator/index.js';
import { collectionIn, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { keysOfEveryType } from '../../support/raw-bson.js';

const stage = useStage();

test('without index bounds, spans tile the keys of every type, wherever they are cut', async () => {
  const db = stage.destination.client.db('tiles');
  const more = [
    BSON.Decimal128.fromString('-1E+400'),
    new Date(-8e15),
    new BSON.Code('y', { a: 1 }),
    new BSON.Binary(Buffer.alloc(0), 128),
  ];
  await db.collection<any>('keys').insertMany(
    [...keysOfEveryType(), ...more].map((_id) => ({ _id })),
    { forceServerObjectId: true },
  );
  const inOrder = await db.collection('keys').find({}, { raw: true }).sort({ _id: 1 }).toArray();
  const keys = inOrder.map((document) => packKey(keyOf(Buffer.from(document as any))));
  const upstream = `mongodb://127.0.0.1:${stage.destination.port}`;
  const simulator = await startCosmosSimulator({ upstream, mode: 'RU', ...STRICT, budgetScale: 100 });
  const { spec, secrets } = configFromUrls({ from: stage.source.url, to: simulator.url, databases: [], online: false });
  const label = spec.tasks[0]!.destination.server;
  const server = (await connectServers([label], spec, secrets)).get(label);
  onTestFinished(() => server.close().then(simulator.stop));
  simulator.inject({ kind: 'throttle', commands: ['getMore', 'find'], skip: 4, times: 3 });
  const collection = new CollectionReader(server, { database: 'tiles', collection: 'keys' });
  const read = async (span: Partial<KeySpan>) =>
    (await allOf(collection.scan({ ...ALL_KEYS, ...span }), 2)).map(keyOf).map(packKey);

  expect(await read({})).toEqual(keys);
  for (const [index, key] of keys.entries()) {
    const end = Math.min(keys.length - 1, index + 3);
    const found = await Promise.all([
      read({ to: key }),
      read({ from: key }),
      read({ from: key, afterFrom: true, to: keys[end] }),
    ]);
    expect(found).toEqual([keys.slice(0, index), keys.slice(index), keys.slice(index + 1, end)]);
    const ahead = await collection.keyAt({ ...ALL_KEYS, from: key }, 3);
    expect(ahead && packKey(ahead)).toBe(keys[index + 3] ?? null);
  }
  expect(await collection.count()).toBe(keys.length);
});

test('ranges on a partitionField cover missing, null, array and mixed values once each', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  await Promise.all([seed(source, 'items', 60_000, 1), seed(source, 'unindexed', 10)]);
  const odd = ['$$REMOVE', null, [1, 59_000], [], 'text', NaN, { a: 1 }, [[30_000]], new Date(0)];
  const branches = odd.map((then, index) => ({ case: { $eq: [{ $mod: ['$_id', 20] }, index] }, then }));
  await source.collection('items').updateMany({}, [{ $set: { part: { $switch: { branches, default: '$_id' } } } }]);
  await source.collection('items').createIndex({ part: 1 });
  configure({ partitionField: 'part', partitioner: 'PAGINATE_INTO_PARTITIONS' });

  const status = await expectExit(0, 'run');
  expect(collectionIn(status, 'items').copied).toBe(60_000);
  expect(status.notes.filter((note) => note.includes('cut on _id'))).toEqual([
    expect.stringMatching(/unindexed: .*no index starts/),
  ]);
  await assertIdentical(source, destination);
  const boundaries = { _id: { $regex: `^${name}/marks/slices` } };
  expect(await stage.destination.client.db('_docferry').collection<any>('state').countDocuments(boundaries)).toBe(1);
});

test('vCore gets no RU command, keeps what it can hold, and names the rest', async () => {
  const scene = await cosmosScene(stage, 'VCORE', { olderCluster: true });
  const { name, source, destination, expectExit } = scene;
  await seed(source, 'items', 2000, 9000);
  await source.collection('items').createIndexes([
    { name: 'words', key: { title: 'text' } },
    { name: 'ttl', key: { at: 1 }, expireAfterSeconds: 60 },
    { name: 'hidden', key: { group: 1 }, hidden: true },
  ]);
  await source.collection<any>('checked').insertMany([{ _id: 'legacy' }, { _id: 'k'.repeat(3000) }]);
  await source.command({ collMod: 'checked', validator: { name: { $exists: true } } });
  await source.createCollection('view', { viewOn: 'items' });
  await source.createCollection('capped', { capped: true, size: 4096 });
  const acceptLoss = [`${name}.capped:capped`, `${name}.items:index:hidden`];
  scene.provide({ throughput: 4000 }, { acceptLoss, partitionSizeMB: 4 });

  const status = await expectExit(4, 'run');
  expect(status.collections.filter(({ verdict }) => verdict !== 'verified')).toMatchObject([
    { copied: 1, rejected: 1, problems: [] },
  ]);
  expect(status.notes.join()).toContain('(vCore), where throughput');
  await assertIdentical(source, destination, { collections: ['items', 'view'], indexes: false });
  expect(await indexesOf(destination, 'items')).toEqual({ ...(await indexesOf(source, 'items')), hidden: {} });
  expect(await destination.collection('checked').options()).toEqual(await source.collection('checked').options());
  expect(scene.simulator!.stats().ruCommands).toBe(0);
});
