import type { Db } from 'mongodb';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Cluster, shard, startCluster } from '../../support/cluster.js';
import { ROOT, runbookLogins } from '../../support/logins.js';
import { collectionIn, exitedWith, type Scene, useStageOf } from '../../support/migration.js';
import type { MongoVersion } from '../../support/mongod-executable.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { documentsOf, findingLines, indexNames, interrupt, refusal, stream } from '../../support/safety.js';

const [FROM, TO] = (process.env.DOCFERRY_TEST_CLUSTER_VERSIONS ?? '8.0,6.0').split(',') as MongoVersion[];
const MONITOR = { role: 'clusterMonitor', db: 'admin' };
const BORDER = { middle: { _id: 10 } };
const SHARDS_CHANGED = 'The shards of old changed';

const orders = () => Array.from({ length: 20 }, (_, _id) => ({ _id, paid: false }));
const adminOf = (db: Db) => db.client.db('admin');

/** Moves the upper half of `orders`. */
const moveUpperHalf = (db: Db, to: string) =>
  adminOf(db).command({ moveChunk: `${db.databaseName}.orders`, find: { _id: 10 }, to, _waitForDelete: true });

describe('clusters whose shards change or differ', () => {
  const stage = useStageOf({
    source: () => startCluster({ version: FROM, auth: ROOT }),
    destination: () => startCluster({ version: TO, auth: ROOT }),
  });
  beforeAll(() => stage.destination.client.db('admin').command({ enableSharding: '_docferry', primaryShard: 'left' }));

  async function sceneWithOrders(): Promise<Scene> {
    const scene = await stage.scene();
    for (const db of [scene.source, scene.destination])
      await adminOf(db).command({ enableSharding: scene.name, primaryShard: 'left' });
    await (await shard(scene.source, 'orders', { _id: 1 }, BORDER)).insertMany(orders());
    return scene;
  }

  const onShard = (cluster: Cluster, name: string, scene: Scene) =>
    cluster.shards.get(name)!.client.db(scene.name).collection('orders');

  test('orphans stay behind although reads are "available" by default', async () => {
    const scene = await sceneWithOrders();
    await onShard(stage.source, 'left', scene).insertOne({ _id: 99 as never });
    const setDefault = (defaultReadConcern: object) =>
      adminOf(scene.source).command({ setDefaultRWConcern: 1, defaultReadConcern });
    await setDefault({ level: 'available' });
    onTestFinished(async () => void (await setDefault({})));
    expect(await scene.source.collection('orders').countDocuments()).toBe(21);

    expect((await scene.expectExit(0, 'run')).verdict).toBe('verified');
    expect(await documentsOf(scene.destination, 'orders')).toEqual(orders());
  });

  test('changes on a shard that comes and goes while run is stopped are found, and arrive by the printed remedy', async () => {
    const scene = await sceneWithOrders();
    await interrupt(await stream(scene));
    await stage.source.addShard!('brief');
    await moveUpperHalf(scene.source, 'brief');
    const source = scene.source.collection<any>('orders');
    await source.updateOne({ _id: 11 }, { $set: { paid: true } });
    await source.deleteOne({ _id: 12 });
    await source.insertOne({ _id: 30 });
    await stage.source.removeShard!('brief');

    const run = scene.start('run');
    await scene.until((status) => collectionIn(status, 'orders').different > 0);
    for (const flags of [[], ['--keep-destination-writes']]) {
      const text = await refusal(scene, 3, 'cutover', ...flags);
      expect(text).toContain('may have omitted changes');
      expect(text).toContain(`docferry retry ${scene.name} --recopy ${scene.name}.orders`);
    }
    expect(await findingLines(scene)).toEqual(['orders different 11', 'orders extra 12']);
    expect(await scene.destination.collection<any>('orders').countDocuments({ _id: 30 })).toBe(1);

    await scene.expectExit(0, 'retry', '--recopy', `${scene.name}.orders`);
    await scene.until((status) => status.canCutOver);
    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).notes.join()).toContain(SHARDS_CHANGED);
    await assertIdentical(scene.source, scene.destination);
  });

  test("someone's write to a destination shard that is then removed holds up the cut-over", async () => {
    const scene = await sceneWithOrders();
    await shard(scene.destination, 'orders', { _id: 1 }, BORDER);
    await stage.destination.addShard!('third');
    await moveUpperHalf(scene.destination, 'third');
    await interrupt(await stream(scene));
    await scene.destination.collection<any>('orders').updateOne({ _id: 11 }, { $set: { paid: true } });
    await stage.destination.removeShard!('third');

    scene.start('run');
    await scene.until((status) => collectionIn(status, 'orders').different > 0);
    expect(await refusal(scene, 3, 'cutover')).toContain('different: 1 (key 11)');
  });

  test('an offline verdict is not handed out again after a shard was replaced under its name', async () => {
    const scene = await sceneWithOrders();
    await stage.source.addShard!('twice');
    onTestFinished(() => stage.source.removeShard!('twice'));
    await moveUpperHalf(scene.source, 'twice');
    await scene.expectExit(0, 'run');
    await scene.source.collection<any>('orders').updateOne({ _id: 11 }, { $set: { paid: true } });
    await stage.source.removeShard!('twice');
    await stage.source.addShard!('twice');

    expect(JSON.stringify(await scene.status())).toContain('its shards may have changed');
    await scene.expectExit(4, 'run');
    expect(await findingLines(scene)).toEqual(['orders different 11']);
  });

  test("an index that the source's shards disagree on is built, or is a named loss", async () => {
    const scene = await sceneWithOrders();
    const [left, right] = ['left', 'right'].map((name) => onShard(stage.source, name, scene));
    await right!.createIndex({ email: 1 });
    await left!.createIndex({ at: 1 }, { expireAfterSeconds: 1 });
    await left!.createIndex({ code: 1 });
    await right!.createIndex({ code: 1 }, { sparse: true });
    const lossesOf = async () =>
      ((await scene.expectExit(3, 'plan')) as any).problems.flatMap(({ loss }: any) => loss ?? []);
    const named = (...indexes: string[]) => indexes.map((name) => `${scene.name}.orders:index:${name}`);

    scene.configure({}, await runbookLogins(stage, scene));
    expect(await lossesOf()).toEqual(named('at_1', 'email_1'));

    const logins = await runbookLogins(stage, scene, { source: [MONITOR] });
    scene.configure({}, logins);
    expect(await lossesOf()).toEqual(named('at_1', 'code_1'));
    await scene.expectExit(4, 'run');
    scene.configure({ acceptLoss: named('at_1', 'code_1') }, logins);
    await scene.expectExit(0, 'run');
    expect(await indexNames(scene.destination, 'orders')).toEqual(['_id_', 'email_1']);
  });

  test('an index that a shard of the destination lacks is not there', async () => {
    const scene = await sceneWithOrders();
    await scene.source.collection('orders').createIndex({ email: 1 });
    await shard(scene.destination, 'orders', { _id: 1 }, BORDER);
    const right = onShard(stage.destination, 'right', scene);
    await onShard(stage.destination, 'left', scene).createIndex({ email: 1 });
    await scene.expectExit(0, 'run');
    expect(await right.indexExists('email_1')).toBe(true);

    await right.dropIndex('email_1');
    expect(collectionIn(await scene.expectExit(4, 'compare'), 'orders').problems).toEqual([
      'The index email_1 is missing on the shard right at the destination.',
    ]);
  });

  // It comes last, since the config server stays a shard.
  test('a login that may only read notices a removed shard, and a config server that becomes one', async () => {
    const scene = await sceneWithOrders();
    const source = scene.source.collection<any>('orders');
    await stage.source.addShard!('old');
    await moveUpperHalf(scene.source, 'old');
    const first = await stream(scene, {}, await runbookLogins(stage, scene));
    expect((await scene.status()).notes.join()).not.toContain('another comparison');
    await interrupt(first);
    await source.insertOne({ _id: 30 });
    await stage.source.removeShard!('old');
    const run = scene.start('run');
    await waitFor(() => scene.destination.collection<any>('orders').findOne({ _id: 30 }));
    await scene.until((status) => status.canCutOver);

    if (FROM === '8.0') {
      await adminOf(scene.source).command({ transitionFromDedicatedConfigServer: 1 });
      await moveUpperHalf(scene.source, 'config');
      await source.insertOne({ _id: 31 });
    }
    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).notes.join()).toContain(SHARDS_CHANGED);
    await assertIdentical(scene.source, scene.destination);
  });
});
