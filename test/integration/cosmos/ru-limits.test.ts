import { expect, test } from 'vitest';
import { cosmosScene, STRICT } from '../../support/cosmos-scene.js';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { waitFor } from '../../support/wait-for.js';

const stage = useStage();

test('a verdict waits for a background build, at the boosted throughput, and counts by range', async () => {
  const account = { ...STRICT, indexBuildMs: 2000, documentsPerRequest: 7000, budgetScale: 20, replicaLagMs: 200 };
  const scene = await cosmosScene(stage, 'RU', account);
  const { name, source, expectExit } = scene;
  await seed(source, 'items', 8000, 1);
  await source.collection<any>('items').insertMany(['a', true, null].map((_id) => ({ _id })));
  await source.collection('items').createIndex({ spot: '2dsphere' });
  scene.provide({ scaling: 'MANUAL', throughput: 1000, migrationThroughput: 5000 });

  expect(collectionIn(await expectExit(0, 'run'), 'items')).toMatchObject({ copied: 8003, problems: [] });
  await scene.assertSameDocuments();
  const { collections, errors } = scene.simulator!.stats();
  const { history, buildEndsAt } = collections[`${name}.items`]!;
  expect(history.map(({ throughput }) => throughput)).toEqual([5000, 1000]);
  expect(history[1]!.at).toBeGreaterThanOrEqual(buildEndsAt!);
  expect(errors[50]).toBeGreaterThan(0);

  // A sample is all that is compared, so only the count can tell.
  await scene.account.collection<any>('items').deleteMany({ _id: { $in: [1201, true] } });
  const { problems, missing } = collectionIn(await expectExit(4, 'compare', '--sample', '0.001'), 'items');
  expect([problems, missing]).toEqual([
    [expect.stringContaining('The source has 8003 documents and the destination 8001.')],
    0,
  ]);
});

test("a migration fits the free tier beside its store, and the account's limit is explained", async () => {
  const scene = await cosmosScene(stage, 'RU', { ...STRICT, totalThroughputLimit: 1000, budgetScale: 10 });
  const { expectExit, simulator } = scene;
  await seed(scene.source, 'items', 20);
  scene.provide({ scaling: 'MANUAL', throughput: 700 });
  expect(JSON.stringify(await expectExit(0, 'plan'))).toMatch(/records get 400 RU\/s.*up to 1100 RU\/s/);
  expect(simulator!.stats().collections).toEqual({});
  const { fault } = collectionIn(await expectExit(1, 'run'), 'items');
  expect(fault!.remedy).toContain('The account limits the RU/s of all its collections together');

  scene.provide({ scaling: 'MANUAL', throughput: 600 });
  await expectExit(0, 'run');
  await expectExit(0, 'cleanup');
  await expectExit(0, 'cleanup');
  expect(Object.keys(simulator!.stats().collections)).toEqual([`${scene.name}.items`]);
});

test('a full partition is not taken for a missing privilege', async () => {
  const scene = await cosmosScene(stage, 'RU', { partitionDocuments: 1, budgetScale: 10 });
  await seed(scene.source, 'items', 1500, 1);
  const { fault } = collectionIn(await scene.expectExit(1, 'run'), 'items');
  expect(fault).toMatchObject({
    message: expect.stringContaining('maximum size of 20 GB'),
    remedy: expect.stringContaining('"shardKey" with more values'),
  });
});

test('a collection that a write has recreated, without its shard key and throughput, is not verified', async () => {
  const scene = await cosmosScene(stage, 'RU', { ...STRICT, budgetScale: 20 });
  const { name, source, account, simulator } = scene;
  await seed(source, 'items', 300, 1);
  scene.provide({ shardKey: 'group', throughput: 1000 });
  simulator!.inject({ kind: 'throttle', namespace: `${name}.items`, times: Infinity });
  const run = scene.start('run');
  await waitFor(() => simulator!.stats().errors[16500], { timeoutMs: 120_000 });
  await account.collection('items').drop();
  simulator!.clearFaults();

  const { problems } = collectionIn(exitedWith(4, await run.exited), 'items');
  expect(problems).toContainEqual(expect.stringContaining('was to have the shard key group and 1000 RU/s'));
});

test('a declared account is not probed, takes 16 MB documents if it can, and gets its analytical store', async () => {
  const scene = await cosmosScene(stage, 'RU', { capabilities: ['EnableMongo16MBDocumentSupport'], budgetScale: 100 });
  const { name, source, expectExit, simulator } = scene;
  await source.collection('items').insertOne({ data: Buffer.alloc(3_000_000), spot: [0, 0] });
  await source.collection('items').createIndex({ spot: '2dsphere' });
  scene.provide({ mongoType: 'RU', enableAnalyticalStore: true });
  expect(JSON.stringify(await expectExit(0, 'plan'))).toContain('(RU)');
  expect(simulator!.stats().commands.getLastRequestStatistics).toBeUndefined();
  await expectExit(0, 'run');
  await scene.assertSameDocuments();
  expect(simulator!.stats().collections[`${name}.items`]!.analyticalStorageTtl).toBe(-1);
});

test('a refused analytical store blocks its collection, and a cancelled workflow lowers its boost', async () => {
  const scene = await cosmosScene(stage, 'RU', { ...STRICT, budgetScale: 5 });
  const { name, expectExit, simulator } = scene;
  await seed(scene.source, 'items', 20_000, 1);
  const boosted = { scaling: 'MANUAL', throughput: 500, migrationThroughput: 1000, maxRuPerSecond: 500 };
  scene.provide({ ...boosted, enableAnalyticalStore: true });
  expect(collectionIn(await expectExit(1, 'run'), 'items').fault!.remedy).toContain('Synapse Link');

  scene.provide(boosted);
  const run = scene.start('run', '--restart');
  const usage = () => simulator!.stats().collections[`${name}.items`];
  await waitFor(() => usage()?.writesAttempted, { timeoutMs: 120_000 });
  await stage.temporal.client.workflow.getHandle(name).cancel();
  exitedWith(5, await run.exited);
  expect(usage()!.history.map(({ throughput }) => throughput)).toEqual([1000, 500]);
});
