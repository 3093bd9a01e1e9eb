import { Double } from 'mongodb';
import { expect, test } from 'vitest';
import { failCommand } from '../../support/chaos/faults.js';
import { accounts, cosmosScene, indexesOf, STRICT } from '../../support/cosmos-scene.js';
import { strict } from '../../support/cosmos-simulator/index.js';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { waitFor } from '../../support/wait-for.js';

const stage = useStage({ source: { args: ['--setParameter', 'ttlMonitorEnabled=false'] } });

const textOf = (plan: any, severity: string): string[] =>
  plan.problems
    .filter((it: any) => it.severity === severity)
    .map((it: any) => `${it.subject}: ${it.message} ${it.remedy}`);

test.each(accounts('RU', { strict: { version: '3.6' } }))(
  '%s: every document arrives through throttling and faults, and the boost is lowered',
  async (_, options) => {
    const scene = await cosmosScene(stage, 'RU', options);
    const { name, source, account, simulator, expectExit } = scene;
    await seed(source, 'items', 2500);
    await source.collection('items').createIndex({ group: 1, _id: 1 }, { unique: true, name: 'unique' });
    await source.collection('items').createIndex({ 'nested.n': -1 });
    await source
      .collection<any>('mixed')
      .insertMany([null, NaN, 1, 'a', { a: 1 }, true].map((_id) => ({ _id, group: 1 })));
    await source.createCollection('empty');
    scene.provide({ shardKey: 'group', scaling: 'MANUAL', throughput: 1000, migrationThroughput: 12_000 });
    const namespace = `${name}.items`;
    simulator?.inject({ kind: 'timeout', applied: 'half', namespace, skip: 1 });
    simulator?.inject({ kind: 'timeout', applied: 'all', perItem: true, namespace, skip: 2 });
    simulator?.inject({ kind: 'throttle', applied: 'half', namespace, skip: 3 });
    simulator?.inject({ kind: 'unavailable', applied: 'half', perItem: true, namespace, skip: 4 });
    simulator?.inject({ kind: 'disconnect', applied: 'half', namespace, skip: 5 });
    simulator?.inject({ kind: 'throttle', commands: ['getMore'], namespace, times: 2 });
    simulator?.inject({
      kind: 'throttle',
      commands: ['CreateCollection', 'UpdateCollection', 'GetCollection'],
      times: 3,
    });

    const run = scene.start('run');
    if (simulator) {
      // Other traffic takes nearly everything until a write is throttled, however slow the machine is, and then half.
      const usage = () => simulator.stats().collections[namespace];
      await waitFor(() => usage()?.writesAttempted, { timeoutMs: 120_000 });
      simulator.scale(0.02);
      await waitFor(() => usage()?.writesThrottled, { timeoutMs: 120_000 });
      simulator.scale(0.5);
    }
    const status = exitedWith(0, await run.exited);
    expect(collectionIn(status, 'items')).toMatchObject({ copied: 2500, rejected: 0, verdict: 'verified' });
    await scene.assertSameDocuments();
    expect(await indexesOf(account, 'items')).toMatchObject({ unique: { unique: true }, 'nested.n_-1': {} });
    expect(await account.command({ customAction: 'GetCollection', collection: 'items' })).toMatchObject({
      shardKeyDefinition: { group: 'hashed' },
      provisionedThroughput: 1000,
    });
    if (!simulator) return;
    const { collections } = simulator.stats();
    expect(collections[namespace]!.history.map(({ throughput }) => throughput)).toEqual([12_000, 1000]);

    // A repair must find the shard key of what it deletes, and move what is under the wrong one.
    const items = account.collection<any>('items');
    await items.deleteOne({ _id: 7, group: 0 });
    await items.insertMany([
      { _id: 7, group: 'wrong' },
      { _id: 'extra', group: 3 },
    ]);
    expect(collectionIn(await expectExit(0, 'compare', '--repair', '--delete-extra'), 'items').repaired).toBe(2);
    await scene.assertSameDocuments();
  },
);

test('plan names each loss, and an accepted one is no difference and spares the original in a rollback', async () => {
  const scene = await cosmosScene(stage, 'RU', { ...STRICT, version: '4.2', budgetScale: 10 });
  const { name, source, destination, account, expectExit } = scene;
  await seed(source, 'items', 200);
  await source.collection('items').createIndexes([
    { name: 'words', key: { text: 'text' } },
    { name: 'ttl', key: { at: 1 }, expireAfterSeconds: 60 },
    { name: 'sparse', key: { s: 1 }, sparse: true },
    { name: 'unique', key: { 'nested.n': 1 }, unique: true },
    { name: 'fine', key: { group: 1, text: -1 } },
  ]);
  await source.command({ collMod: 'items', validator: { group: { $exists: true } } });
  await source.createCollection('view', { viewOn: 'items' });
  await source.createCollection('series', { timeseries: { timeField: 't' } });
  await source.createCollection('capped', { capped: true, size: 4096 });
  await source.createCollection('clustered', { clusteredIndex: { key: { _id: 1 }, unique: true } });
  await source.createCollection('collated', { collation: { locale: 'en', strength: 2 } });
  for (const each of ['capped', 'clustered', 'collated']) await source.collection(each).insertOne({ group: 1 });
  await seed(source, 'odd', 150);
  const odd = source.collection<any>('odd');
  await odd.updateMany({ _id: { $lt: 100 } }, { $set: { group: 0 } });
  // As BSON it is under the limit.
  await odd.insertMany([{ _id: 'keyless' }, { _id: 'large', group: 1, data: Buffer.alloc(1_700_000) }]);
  await source.createCollection('what?');
  scene.provide({ shardKey: 'group', throughput: 1000, migrationThroughput: 50_000 });

  const plan: any = await expectExit(3, 'plan');
  const names = textOf(plan, 'error').flatMap((text) => /add "(.*?)" to/.exec(text)?.[1] ?? []);
  const ofItems = ['validator', ...['words', 'ttl', 'sparse', 'unique'].map((index) => `index:${index}`)];
  const ofKinds = ['view:view', 'series:timeseries', 'capped:capped', 'clustered:clustered', 'collated:collation'];
  expect(names.sort()).toEqual([...ofItems.map((it) => `items:${it}`), ...ofKinds].map((it) => `${name}.${it}`).sort());
  expect(textOf(plan, 'error').filter((text) => !text.includes('acceptLoss'))).toEqual([
    expect.stringMatching(/what\?: .*no name/),
  ]);
  const warnings = textOf(plan, 'warning').join('\n');
  expect(warnings).toMatch(/odd: 1 documents are over the limit of 2097152 bytes as JSON.*"large"/);
  expect(warnings).toMatch(/odd: 1 documents lack the shard key/);
  expect(warnings).toMatch(/odd: The shard key group is skewed: 7\d%/);
  expect(warnings).not.toMatch(/items: The shard key/);
  expect(warnings).toMatch(/items: .* to 5000 RU\/s for good, so it will stay at 5000/);
  expect(plan.servers[1].description).toContain('(RU) 4.2');
  expect(plan.estimate.requestUnits).toBeGreaterThan(3550);
  expect(scene.simulator!.stats()).toMatchObject({ writesAttempted: 0, collections: {} });

  const task = {
    acceptLoss: [...names.filter((it) => !it.includes(':index:')), '*:index:*'],
    excludedCollections: ['what.'],
  };
  scene.provide({ shardKey: 'group', throughput: 1000, migrationThroughput: 50_000 }, task);
  const status = await expectExit(4, 'run');
  expect(status.collections.filter(({ verdict }) => verdict !== 'verified')).toMatchObject([
    { rejected: 2, copied: 150, problems: [] },
  ]);
  expect((await scene.findings()).map(({ reason }) => reason).sort()).toEqual([
    'it has no usable value for the shard key',
    'it is too large for the destination',
  ]);
  expect(collectionIn(status, 'items').notes.join()).toContain(`${name}.items:index:ttl`);
  expect(status.notes.join()).toContain(`${name}.series:timeseries`);
  expect(await indexesOf(destination, 'items')).toEqual({ ttl: {}, sparse: {}, unique: {}, fine: {} });
  expect(scene.simulator!.stats().collections[`${name}.items`]).toMatchObject({ throughput: 5000, autoscale: true });
  await scene.assertSameDocuments(['items', 'capped', 'clustered', 'collated']);
  expect(collectionIn(await expectExit(4, 'guardrail'), 'odd').oversized).toBe(1);

  await odd.deleteMany({ _id: { $type: 'string' } });
  const schema = async () => [await indexesOf(source, 'items'), await source.collection('items').options()];
  const before = await schema();
  await account.collection<any>('items').updateOne({ _id: 1, group: 1 }, { $set: { later: true } });
  await expectExit(0, 'rollback');
  await scene.assertSameDocuments(['items']);
  expect(await schema()).toEqual(before);
});

test('changed field order and number types come with the advice to tolerate them', async () => {
  const scene = await cosmosScene(stage, 'RU', {
    ...strict,
    capabilities: ['DisableRateLimitingResponses'],
    operationTimeoutMs: 100,
  });
  await scene.source
    .collection<any>('items')
    .insertMany(Array.from({ length: 150 }, (_, _id) => ({ _id, z: new Double(1), a: 1 })));
  const ordered = { scaling: 'MANUAL', throughput: 1000 };
  scene.provide(ordered);
  scene.simulator!.scale(0.7);
  const items = collectionIn(await scene.expectExit(4, 'run'), 'items');
  expect(items).toMatchObject({ copied: 150, different: 150, missing: 0 });
  expect(items.notes.join()).toContain('"tolerate": ["field-order","number-type"]');
  scene.simulator!.scale(20);
  scene.provide(ordered, {}, { tolerate: ['field-order', 'number-type'] });
  await scene.expectExit(0, 'run');
});

test('online, they refuse the cut-over with the same advice', async () => {
  const scene = await cosmosScene(stage, 'RU', { ...strict, defaultThroughput: 10_000 });
  const documents = Array.from({ length: 150 }, (_, _id) => ({ _id, z: 1, a: 1 }));
  await scene.source.collection<any>('items').insertMany(documents);
  scene.provide({}, {}, { mode: 'online' });
  scene.start('run');
  await scene.until(({ collections: [items] }) => items?.phase === 'streaming' && items.different === 150);
  expect((await scene.expectExit(3, 'cutover')).lastCutover?.reasons).toEqual([expect.stringContaining('"tolerate"')]);
});

test('a boost is lowered by a block, raised when the copy resumes, and lowered by abort and by cleanup', async () => {
  const scene = await cosmosScene(stage, 'RU', STRICT);
  const { name, source, account, start, expectExit } = scene;
  const simulator = scene.simulator!;
  await seed(source, 'items', 20_000);
  await account.command({ customAction: 'CreateCollection', collection: 'items', offerThroughput: 500 });
  await account.collection<any>('items').insertOne({ _id: 0, foreign: true });
  scene.provide({ migrationThroughput: 2000, maxRuPerSecond: 1000 });
  const history = () => simulator.stats().collections[`${name}.items`]!.history.map(({ throughput }) => throughput);

  expect((await expectExit(1, 'run')).phase).toBe('blocked');
  expect(history()).toEqual([500, 2000, 500]);

  await account.collection<any>('items').deleteOne({ _id: 0 });
  const resumed = start('run');
  await waitFor(() => history().length === 4);
  const spent = () => ({ at: performance.now(), ru: simulator.stats().collections[`${name}.items`]!.usefulWriteRu });
  const first = spent();
  await waitFor(() => spent().ru > first.ru + 2500);
  const last = spent();
  // The account would have allowed more than twice as much.
  expect((last.ru - first.ru) / ((last.at - first.at) / 1000)).toBeLessThan(1300);
  await stage.temporal.client.workflow.getHandle(name).signal('abort');
  exitedWith(5, await resumed.exited);
  expect(history()).toEqual([500, 2000, 500, 2000, 500]);

  const doomed = start('run', '--restart');
  await waitFor(() => history().length === 6, { timeoutMs: 60_000 });
  await doomed.killGroup();
  await stage.temporal.client.workflow.getHandle(name).terminate();
  await expectExit(0, 'cleanup');
  expect(history().slice(5)).toEqual([2000, 500]);
});

test('an outage while a collection is created blocks nothing, although its code says "bad value"', async () => {
  const scene = await cosmosScene(stage, 'RU', STRICT);
  await seed(scene.source, 'items', 5);
  await scene.source.collection('items').createIndex({ group: 1 }, { unique: true });
  const admin = stage.destination.client.db('admin');
  const data = { failCommands: ['create'], namespace: `${scene.name}.items`, errorCode: 10107 };
  const armed = await failCommand(stage.destination, 2, data);
  await scene.expectExit(0, 'run');
  expect((await admin.command({ configureFailPoint: 'failCommand', mode: 'off' })).count).toBe(armed.count + 2);
  await scene.assertSameDocuments();
  expect(await indexesOf(scene.account, 'items')).toEqual({ group_1: { unique: true } });
});

test("a database's boost lasts until its last collection is copied", async () => {
  const scene = await cosmosScene(stage, 'RU', STRICT);
  await Promise.all([seed(scene.source, 'few', 5), seed(scene.source, 'many', 1000), seed(scene.source, 'some', 300)]);
  scene.provide({ shardKey: '_id', databaseThroughput: 1000, databaseMigrationThroughput: 8000 });
  await scene.expectExit(0, 'run');
  await scene.assertSameDocuments();
  const { databases, collections } = scene.simulator!.stats();
  expect(databases[scene.name]!.history.map(({ throughput }) => throughput)).toEqual([8000, 1000]);
  expect(collections[`${scene.name}.many`]).toMatchObject({ shared: true, shardKey: '_id' });
});
