import { Double } from 'mongodb';
import { expect, test } from 'vitest';
import type { RehearsedAssessment } from '../../../src/engine/rehearsal.js';
import { cosmosScene, STRICT } from '../../support/cosmos-scene.js';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { errorsOf, rehearse } from '../../support/rehearsal.js';

const stage = useStage();

const databasesOf = async ({ account }: Awaited<ReturnType<typeof cosmosScene>>) =>
  (await account.admin().listDatabases()).databases.map(({ name }) => name);

test('on an RU account a rehearsal states its cost, and stays within it at the least throughput', async () => {
  // The limit admits the marker and one collection at a time.
  const scene = await cosmosScene(stage, 'RU', { ...STRICT, totalThroughputLimit: 800 });
  const { source, simulator, provide, start } = scene;
  for (const collection of ['items', 'orders']) await seed(source, collection, 2000);
  await source.collection('items').createIndex({ group: 1, text: 1 });
  await source.collection<any>('orders').insertMany([{ _id: 'huge', group: 1, text: 'x'.repeat(3_500_000) }]);
  await source.collection<any>('items').insertOne({ _id: 'keyless', text: 'x'.repeat(5000) });
  provide({ shardKey: 'group', throughput: 4000, migrationThroughput: 10_000 });

  const outcome = await start('plan', '--rehearse').exited;
  const { rehearsal } = exitedWith(3, outcome) as unknown as RehearsedAssessment;
  expect(outcome.stderr).toMatch(
    new RegExp(`about ${rehearsal!.requestUnits} RU on new[^]*3 collections of 400 RU/s[^]*Rehearsing in`),
  );
  expect(rehearsal!.collections).toMatchObject([
    { documents: 22, changed: 0, findings: [{ key: '"keyless"', reason: expect.stringContaining('shard key') }] },
    { documents: 21, changed: 0, findings: [{ key: '"huge"', reason: expect.stringContaining('too large') }] },
  ]);
  expect(simulator!.stats().spentRu).toBeLessThan(rehearsal!.requestUnits!);
  expect(simulator!.stats().collections).toEqual({});
  expect(await databasesOf(scene)).toEqual([]);
});

test('an account that takes no further collection says why, and keeps nothing', async () => {
  const scene = await cosmosScene(stage, 'RU', { totalThroughputLimit: 300 });
  await seed(scene.source, 'items', 1);
  const outcome = await scene.start('plan', '--rehearse').exited;
  exitedWith(3, outcome);
  expect(outcome.stderr).toMatch(/could not be created on the destination .*: .*throughput limit/);
  expect(await databasesOf(scene)).toEqual([]);
});

test('documents that an account changes are named by key and path, until that is tolerated', async () => {
  const scene = await cosmosScene(stage, 'RU', { narrowsNumbers: true });
  await scene.source
    .collection<any>('items')
    .insertMany([{ _id: 1, cart: { total: new Double(987_654) } }, { _id: 2 }]);

  const changed = await rehearse(scene, 3);
  expect(changed.rehearsal!.collections[0]!.findings).toEqual([
    { kind: 'different', key: '1', variant: 'number-type', paths: ['cart.total'] },
  ]);
  expect(errorsOf(changed)).toMatchObject([
    { message: expect.stringContaining('changed in cart.total'), remedy: expect.stringContaining('"tolerate"') },
  ]);
  expect(JSON.stringify(changed.problems)).not.toContain('987');
  scene.provide({}, {}, { tolerate: ['number-type'] });
  await rehearse(scene, 0);
});

test('on vCore a foreseen loss is named once, and the rest is rehearsed', async () => {
  const scene = await cosmosScene(stage, 'VCORE', STRICT);
  const { name, source, simulator, provide } = scene;
  await source.createCollection('log', { capped: true, size: 100_000 });
  await source.collection('log').insertOne({ group: 1 });
  await seed(source, 'items', 50);
  await source.collection('items').createIndex({ group: 1, 'nested.n': 1 }, { unique: true });
  await source.createCollection('shown', { viewOn: 'items', pipeline: [] });
  provide({ shardKey: 'group' });

  const outcome = await rehearse(scene, 3);
  expect(errorsOf(outcome).map(({ loss }) => loss)).toEqual([`${name}.log:capped`]);
  expect(outcome.rehearsal).toMatchObject({
    collections: [50, 1, 0].map((documents) => ({ documents, refused: 0, changed: 0, losses: [] })),
    requestUnits: null,
  });
  expect(simulator!.stats()).toMatchObject({ ruCommands: 0, commands: { shardCollection: 2 } });
  expect(await databasesOf(scene)).toEqual([]);
});
