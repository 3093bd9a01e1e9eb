import { randomBytes } from 'node:crypto';
import { type Db, MongoClient, Timestamp } from 'mongodb';
import { describe, expect, onTestFinished, test } from 'vitest';
import { toRaw } from '../../../src/bson/build.js';
import { positionOfReply } from '../../../src/mongo/connection/position.js';
import { connectServers } from '../../../src/mongo/platforms/connect.js';
import { presplit } from '../../../src/mongo/platforms/mongodb/presplit.js';
import { ACCOUNT_ROLES, asUser, everywhere } from '../../support/accounts.js';
import type { Cluster } from '../../support/cluster.js';
import { clusterFor, OUTSIDE_CLUSTERS, shard, shardKeyOf, shardNames, spreadOf } from '../../support/cluster.js';
import { STRICT } from '../../support/cosmos-scene.js';
import { startCosmosSimulator } from '../../support/cosmos-simulator/index.js';
import { roleWith, ROOT, runbookLogins } from '../../support/logins.js';
import { collectionIn, exitedWith, type Scene, type Stage, useStageOf } from '../../support/migration.js';
import type { MongoVersion } from '../../support/mongod-executable.js';
import { clientFor, startMongod } from '../../support/mongod.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { insertEmptyTimestamp } from '../../support/raw-bson.js';
import { collectionNames, documentsOf, findingLines, indexNames, refusal, stream } from '../../support/safety.js';

const isOutside = Boolean(OUTSIDE_CLUSTERS.source ?? OUTSIDE_CLUSTERS.destination);
const [FROM, TO] = (process.env.DOCFERRY_TEST_CLUSTER_VERSIONS ?? '6.0,8.0').split(',') as MongoVersion[];
const MIRROR = { mirrorSharding: true };
const MONITOR = { role: 'clusterMonitor', db: 'admin' };
const MANAGER = { role: 'clusterManager', db: 'admin' };

const orders = (count: number, from = 0) =>
  Array.from({ length: count }, (_, at) => ({ _id: from + at, region: (from + at) % 100, code: `c${from + at}` }));

async function problemsOf(scene: Scene, code: number, ...flags: string[]): Promise<string> {
  const { problems } = (await scene.expectExit(code, 'plan', ...flags)) as any;
  return problems.map((it: any) => `${it.severity} ${it.subject}: ${it.message} ${it.remedy}`).join('\n');
}

describe('between sharded clusters', () => {
  const stage: Stage<Cluster, Cluster> = useStageOf(
    {
      source: () => clusterFor('source', { version: FROM, auth: ROOT }),
      destination: () => clusterFor('destination', { version: TO, auth: ROOT }),
    },
    { prefix: `docferry_test_${randomBytes(3).toString('hex')}_` },
  );

  async function newScene(): Promise<Scene> {
    const scene = await stage.scene();
    if (isOutside)
      onTestFinished(
        async () => void (await Promise.all([scene.source.dropDatabase(), scene.destination.dropDatabase()])),
      );
    return scene;
  }

  /** An outside cluster is used with the login in its URL. */
  const loginsFor = (scene: Scene, more: Parameters<typeof runbookLogins>[2] = {}) =>
    isOutside ? {} : runbookLogins(stage, scene, more);

  const moveChunk = (db: Db, collection: string, find: object, to: string | undefined) =>
    db.client.db('admin').command({ moveChunk: `${db.databaseName}.${collection}`, find, to, _waitForDelete: true });

  test('mirrorSharding gives each collection its key, spread over all shards, and leaves orphans behind', async () => {
    const scene = await newScene();
    const { source, destination } = scene;
    await source.collection<any>('large').insertMany(orders(60_000).map((it) => ({ ...it, nested: { n: it._id } })));
    await source.collection('large').createIndex({ 'nested.n': 1, code: 1 }, { name: 'wider than the key' });
    await shard(source, 'large', { 'nested.n': 1 }, { middle: { 'nested.n': 10_000 } });
    // The first shard does not own this key, so no router shows the document.
    await stage.source.shards
      .get('left')
      ?.client.db(scene.name)
      .collection<any>('large')
      .insertOne({ _id: 'orphan', nested: { n: 20_000 } });
    await (await shard(source, 'hashed', { code: 'hashed' })).insertMany(orders(200));
    await (await shard(source, 'unique', { code: 1 }, { unique: true })).insertMany(orders(200));
    await (
      await shard(source, 'compound', { region: 1, code: 'hashed' })
    ).insertMany([...orders(200), ...orders(100, 200).map((it) => ({ ...it, region: null }))]);
    await source.collection('expiring').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
    await (await shard(source, 'expiring', { at: 1 })).insertOne({ at: new Date('2999-01-01') });
    await source.createCollection('collated', { collation: { locale: 'en', strength: 2 } });
    await (await shard(source, 'collated', { code: 1 }, { collation: { locale: 'simple' } })).insertMany(orders(20));
    const series = await shard(
      source,
      'series',
      { 'sensor.id': 1, t: 1 },
      { timeseries: { timeField: 't', metaField: 'sensor' } },
    );
    await series.insertMany(orders(40).map(({ _id }) => ({ t: new Date(1.7e12 + _id), sensor: { id: _id % 8 } })));
    await source.collection<any>('plain').insertMany(orders(5));
    await source.createCollection('view', { viewOn: 'hashed', pipeline: [] });
    const roles = {
      source: [MONITOR, ...everywhere('readAnyDatabase')],
      destination: [MANAGER, ...everywhere('readWriteAnyDatabase', 'dbAdminAnyDatabase')],
    };
    const logins = await loginsFor(scene, roles);

    scene.configure({}, logins);
    const warnings = await problemsOf(scene, 0);
    expect(warnings).toContain(
      `warning ${scene.name}.compound: Its shard key { region: 1, code: "hashed" } does not move.`,
    );
    expect(warnings.match(/does not move\./g)).toHaveLength(7);

    scene.configure({ ...MIRROR, partitionSizeMB: 5 }, logins);
    expect(await problemsOf(scene, 0, '--rehearse')).not.toMatch(/does not move\.|may be rejected|skewed/);
    const status = await scene.expectExit(0, 'run');
    expect(status.verdict).toBe('verified');
    expect(collectionIn(status, 'large').copied).toBe(60_000);
    const ordinary = ['large', 'hashed', 'unique', 'compound', 'expiring', 'collated', 'plain', 'view'];
    await assertIdentical(source, destination, { collections: ordinary });
    await assertIdentical(source, destination, { collections: ['series'], indexes: false });
    for (const name of [...ordinary, 'system.buckets.series'])
      expect(await shardKeyOf(destination, name), name).toEqual(await shardKeyOf(source, name));
    const shards = (await shardNames(destination)).length;
    for (const name of ['large', 'hashed', 'unique', 'compound', 'system.buckets.series'])
      expect(
        (await spreadOf(destination, name)).filter((count) => count > 0),
        name,
      ).toHaveLength(shards);
    await scene.expectExit(0, 'compare');
  });

  test('online, while chunks move on both sides, keys change and collections are sharded', async () => {
    const scene = await newScene();
    const { source, destination } = scene;
    const items = await shard(source, 'items', { region: 1 }, { middle: { region: 50 } });
    await items.insertMany([...orders(3000), { _id: 'keyless' }, { _id: 'leaving' }]);
    await source.createCollection('collated', { collation: { locale: 'en', strength: 2 } });
    const collated = await shard(source, 'collated', { code: 1 }, { collation: { locale: 'simple' } });
    await collated.insertMany(orders(10));
    for (const name of ['late', 'strict']) await source.collection<any>(name).insertMany(orders(10));
    await (await shard(source, 'doomed', { code: 'hashed' })).insertMany(orders(10));
    const [first, second] = await shardNames(source);
    let isMoving = true;
    const balancer = (async () => {
      for (let round = 0; isMoving || round < 2; round++) {
        await moveChunk(source, 'items', { region: 99 }, round % 2 ? second : first);
        await items.updateMany({ region: round % 100 }, { $inc: { round: 1 } });
      }
    })();
    const logins = await loginsFor(scene, { source: [MONITOR], destination: [MANAGER] });
    const run = await stream(scene, MIRROR, logins).finally(() => (isMoving = false));
    await balancer;

    for (const to of await shardNames(destination)) await moveChunk(destination, 'items', { region: 99 }, to);
    await items.updateOne({ _id: 1, region: 1 }, { $set: { region: 77 } });
    await items.updateOne({ _id: 2, region: 2 }, { $unset: { region: 1 } });
    await items.updateOne({ _id: 'keyless' }, { $set: { changed: true } });
    await items.deleteOne({ _id: 'leaving' });
    await items.deleteOne({ _id: 60 });
    const stamped = [{ $set: { at: { $literal: new Timestamp({ t: 0, i: 0 }) } } }];
    await items.updateOne({ _id: 70, region: 70 }, stamped);
    await collated.updateMany({}, { $set: { changed: true } });
    await source.collection('late').createIndex({ code: 1 });
    await shard(source, 'late', { code: 1 });
    await source.collection('strict').createIndex({ code: 1 }, { unique: true });
    await shard(source, 'strict', { code: 1 }, { unique: true });
    await (await shard(source, 'appeared', { code: 'hashed' })).insertMany(orders(10));
    await source.collection('doomed').drop();
    // docferry's router has not heard of this write.
    const elsewhere = (await stage.source.addRouter?.()) ?? stage.source.client;
    await elsewhere.db(scene.name).collection<any>('items').insertOne({ _id: 'last', region: 99 });

    // Each of its several waits for an idle shard would take up to 20 s.
    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).verdict).toBe('verified');
    await assertIdentical(source, destination);
    for (const name of ['items', 'collated', 'late', 'strict', 'appeared'])
      expect(await shardKeyOf(destination, name), name).toEqual(await shardKeyOf(source, name));
  });

  test('an _id on two shards is named, and holds up the cut-over until one has gone', async () => {
    const scene = await newScene();
    const { source, destination } = scene;
    const items = await shard(source, 'items', { region: 1 }, { middle: { region: 50 } });
    await items.insertMany([...orders(10), { _id: 3, region: 90 }]);
    scene.configure(MIRROR, { copyBatchSize: 1 });
    expect((await scene.expectExit(4, 'run')).verdict).toBe('differences');
    expect(await scene.findings()).toMatchObject([
      { kind: 'rejected', key: '3', reason: expect.stringContaining('several shards') },
    ]);
    await items.deleteOne({ _id: 3, region: 3 });
    await scene.expectExit(0, 'run');
    await assertIdentical(source, destination);

    const renamed = { destination: { serverName: 'new', databases: [`${scene.name}_online`] } };
    const online = stage.destination.client.db(`${scene.name}_online`);
    onTestFinished(async () => void (await online.dropDatabase()));
    scene.configure(renamed, { mode: 'online', quietSeconds: 1 });
    const run = scene.start('run', '--restart');
    await scene.until((status) => status.canCutOver);
    await items.insertOne({ _id: 5, region: 95 });
    expect(await refusal(scene, 3, 'cutover')).toContain('items');
    expect(await findingLines(scene)).toEqual(['items rejected 5']);
    await items.deleteOne({ _id: 5, region: 5 });
    await scene.expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    expect(await documentsOf(online, 'items')).toEqual(await documentsOf(source, 'items'));
  });

  test('shardKey shards by a hash, and a unique index that cannot span shards is a loss', async () => {
    const scene = await newScene();
    const { source, destination } = scene;
    const items = source.collection<any>('items');
    await items.insertMany([...orders(100), { _id: 'list', region: [1, 2], code: 'list' }]);
    await insertEmptyTimestamp(source, 'items', 'stamped');
    await items.createIndexes([
      { key: { code: 1 }, unique: true },
      { key: { region: 1, code: 1 }, unique: true },
    ]);
    await (await source.createCollection('log', { capped: true, size: 4096 })).insertOne({});
    const task = { destination: { serverName: 'new', shardKey: 'region' } };
    scene.configure(task);
    expect(await problemsOf(scene, 3)).toMatch(/must start with the shard key region.*items:index:code_1/);

    scene.configure({ ...task, acceptLoss: [`${scene.name}.items:index:code_1`] });
    await scene.expectExit(4, 'run');
    expect(await scene.findings()).toMatchObject([
      { key: '"list"', reason: 'it has no usable value for the shard key' },
    ]);
    await items.updateOne({ _id: 'list' }, { $set: { region: 1 } });
    await scene.expectExit(0, 'run');
    await assertIdentical(source, destination, { indexes: false });
    expect(await shardKeyOf(destination, 'items')).toEqual({ key: { region: 'hashed' }, unique: false });
    expect(await shardKeyOf(destination, 'log')).toBeUndefined();
    expect(await indexNames(destination, 'items')).toEqual(['_id_', 'code_1', 'region_1_code_1', 'region_hashed']);
  });

  test('a collection that was sharded beforehand keeps its key, and is written without the right to read it', async () => {
    const scene = await newScene();
    const { source, destination } = scene;
    const items = await shard(source, 'items', { code: 1 });
    await items.insertMany(orders(100));
    const theirs = await shard(destination, 'items', { region: 1 }, { middle: { region: 50 } });
    scene.configure(MIRROR);
    expect(await problemsOf(scene, 3)).toMatch(/the destination is sharded by \{ region: 1 \}.*items:shardKey/);
    if (!isOutside) {
      scene.configure(MIRROR, await loginsFor(scene));
      expect(await problemsOf(scene, 3)).toMatch(/Grant clusterMonitor[^]*Grant clusterManager/);
      expect(await refusal(scene, 3, 'compare')).toContain('may not read the shard keys');
      // These roles look as if they reached the database config, and do not.
      const wide = { source: everywhere('readAnyDatabase'), destination: everywhere('readWriteAnyDatabase') };
      scene.configure(MIRROR, await loginsFor(scene, wide));
      expect(await problemsOf(scene, 3)).toMatch(/Grant clusterMonitor[^]*Grant clusterManager/);
    }

    const run = await stream(scene, {}, await loginsFor(scene));
    await items.updateOne({ code: 'c1' }, { $set: { region: 99 } });
    await items.updateOne({ code: 'c2' }, { $unset: { region: 1 } });
    await items.deleteOne({ code: 'c70' });
    await scene.expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    await assertIdentical(source, destination, { indexes: false });

    // The same _id on the other shard must not hide behind the equal document.
    await theirs.insertOne({ _id: 10, region: 80 });
    scene.configure({}, { mode: 'online' });
    await scene.expectExit(4, 'compare');
    await scene.expectExit(0, 'compare', '--repair', '--overwrite-live-destination');
    await assertIdentical(source, destination, { indexes: false });
    await scene.expectExit(0, 'undo', '--overwrite-live-destination');
    expect(await theirs.countDocuments({ _id: 10, region: 80 })).toBe(1);
  });

  test('a pre-split that ended after its first cut is finished, whatever the next sample says', async () => {
    const { destination, name } = await newScene();
    const servers = await connectServers(
      ['new'],
      { servers: { new: { type: 'MONGODB', address: 'new' } }, tasks: [] } as never,
      { servers: { new: { url: stage.destination.url } } } as never,
    );
    onTestFinished(() => servers.close());
    for (const sampled of [50, 49]) {
      const collection = `cut_at_${sampled}`;
      const items = await shard(destination, collection, { region: 1 });
      await destination.admin().command({ split: `${name}.${collection}`, middle: { region: 50 } });
      await presplit(servers.get('new'), { database: name, collection }, ['region'], {
        signal: new AbortController().signal,
        splitPoints: async () => [[toRaw(sampled)]],
      });
      await items.insertMany(orders(100));
      expect((await spreadOf(destination, collection)).filter(Boolean)).toEqual([50, 50]);
    }
  });

  test.each(['RU', 'VCORE'] as const)(
    'mirrorSharding to Cosmos DB %s hashes the first field of each key',
    async (mode) => {
      const scene = await newScene();
      const { source, name } = scene;
      const items = await shard(source, 'items', { region: 1, code: 1 });
      await items.insertMany(orders(100));
      await source.collection<any>('plain').insertMany(orders(5));
      const behind = await startMongod();
      onTestFinished(() => behind.stop());
      const simulator = await startCosmosSimulator({ upstream: `mongodb://127.0.0.1:${behind.port}`, mode, ...STRICT });
      onTestFinished(() => simulator.stop());
      const account = await new MongoClient(simulator.observerUrl, { retryWrites: false }).connect();
      onTestFinished(() => account.close());
      const servers = { old: { url: stage.source.url }, new: { url: simulator.url } };

      const run = await stream(scene, MIRROR, { servers });
      await items.updateOne({ region: 1, code: 'c1' }, { $set: { region: 77 } });
      await items.deleteOne({ region: 2, code: 'c2' });
      await scene.expectExit(0, 'cutover');
      expect(exitedWith(0, await run.exited).notes.join()).toContain('as the hash of region alone');
      expect(await documentsOf(account.db(name), 'items')).toEqual(await documentsOf(source, 'items'));
      const keyOf = async (collection: string) =>
        mode === 'RU'
          ? (await account.db(name).command({ customAction: 'GetCollection', collection })).shardKeyDefinition
          : ((await account.db(name).listCollections({ name: collection }).next()) as any).info.shardKey;
      expect([await keyOf('items'), await keyOf('plain')]).toEqual([{ region: 'hashed' }, undefined]);
    },
  );

  test.skipIf(isOutside)("a cluster's time covers the writes through other routers", async () => {
    const { name } = await newScene();
    const spec = { servers: { old: { type: 'MONGODB', address: 'old' } }, tasks: [] };
    const servers = await connectServers(
      ['old'],
      spec as never,
      { servers: { old: { url: stage.source.url } } } as never,
    );
    onTestFinished(() => servers.close());
    const elsewhere = (await stage.source.addRouter!()).db(name);
    for (let round = 0; round < 20; round++) {
      const written = positionOfReply(await elsewhere.command({ insert: 'items', documents: [{}] }))!;
      expect((await servers.get('old').now())!.position >= written).toBe(true);
    }
  });

  test.skipIf(isOutside || FROM < '6.0')(
    "a resharded collection follows, and someone else's write block stays",
    async () => {
      const scene = await newScene();
      const { source, destination } = scene;
      const admin = stage.source.client.db('admin');
      await (await shard(source, 'items', { region: 1 })).insertMany(orders(1000));
      const blocker = await roleWith(stage.source, { resource: { cluster: true }, actions: ['setUserWriteBlockMode'] });
      const logins = await runbookLogins(stage, scene, { source: [MONITOR, blocker], destination: [MANAGER] });
      const run = await stream(scene, MIRROR, logins);
      await admin.command({ reshardCollection: `${scene.name}.items`, key: { code: 1 }, numInitialChunks: 1 });
      await waitFor(async () => (await shardKeyOf(destination, 'items'))?.key.code);
      await scene.until((status) => status.canCutOver);

      await admin.command({ setUserWriteBlockMode: 1, global: true });
      onTestFinished(async () => void (await admin.command({ setUserWriteBlockMode: 1, global: false })));
      await destination.collection<any>('items').insertOne({ _id: 'stray' });
      await scene.expectExit(3, 'cutover', '--block-writes');
      expect(await stage.source.client.db('config').collection('user_writes_critical_sections').countDocuments()).toBe(
        1,
      );
      await destination.collection<any>('items').deleteOne({ _id: 'stray' });

      // Without clusterMonitor neither the block nor the shard key can be seen.
      const user = new URL(logins.servers.old.url).username;
      await admin.command({ revokeRolesFromUser: user, roles: [MONITOR] });
      expect(await refusal(scene, 3, 'cutover', '--block-writes')).toContain('without the role clusterMonitor');
      expect(await refusal(scene, 3, 'cutover')).toContain('may not read the shard key');
      await admin.command({ grantRolesToUser: user, roles: [MONITOR] });
      await scene.expectExit(0, 'cutover');
      exitedWith(0, await run.exited);
      await assertIdentical(source, destination);
    },
  );

  test.skipIf(isOutside)('users move through routers, while their database is dropped and recreated', async () => {
    const scene = await newScene();
    const { source, name } = scene;
    await (await source.createCollection('first')).insertOne({});
    await source.command({ createRole: 'viewer', privileges: [], roles: ['read'] });
    await source.command({ createUser: 'app', pwd: 'old', roles: ['viewer'] });
    const run = await stream(scene, { users: true }, await loginsFor(scene, ACCOUNT_ROLES));
    const count = (password: string) =>
      asUser(stage.destination, { username: 'app', password, authSource: name }, (client) =>
        client.db(name).collection('items').countDocuments(),
      );
    expect(await count('old')).toBe(0);
    await source.command({ updateUser: 'app', pwd: 'new' });
    await source.dropDatabase();
    await waitFor(async () => (await collectionNames(scene.destination)).length === 0);
    await source.collection<any>('items').insertMany(orders(3));
    await scene.expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    expect(await count('new')).toBe(3);
    await expect(count('old')).rejects.toThrow(/Authentication failed/);
  });

  test.skipIf(isOutside)(
    'a shard that does not advance shows as lag; writes are blocked, and rolled back',
    async () => {
      const scene = await newScene();
      const { source, destination } = scene;
      const items = await shard(source, 'items', { region: 1 }, { middle: { region: 50 } });
      await items.insertMany(orders(100));
      const run = await stream(scene, MIRROR);
      const { pid } = stage.source.shards.get('right')!;
      process.kill(pid, 'SIGSTOP');
      try {
        await items.insertOne({ _id: 'held back', region: 1 });
        await scene.until((status) => (status.lagSeconds ?? 0) > 2);
        expect(await destination.collection<any>('items').countDocuments({ _id: 'held back' })).toBe(0);
      } finally {
        process.kill(pid, 'SIGCONT');
      }
      await waitFor(() => destination.collection<any>('items').countDocuments({ _id: 'held back' }));

      const canBlock = FROM >= '6.0';
      await scene.expectExit(0, 'cutover', ...(canBlock ? ['--block-writes'] : []));
      exitedWith(0, await run.exited);
      const { servers } = await runbookLogins(stage, scene, { source: [{ role: 'readWrite', db: scene.name }] });
      const application = await clientFor(FROM, servers.old.url).connect();
      onTestFinished(() => application.close());
      const write = () => application.db(scene.name).collection<any>('items').insertOne({ _id: 'after', region: 2 });
      if (canBlock) await expect(write()).rejects.toThrow(/writes blocked/i);

      await destination.collection<any>('items').updateOne({ _id: 1, region: 1 }, { $set: { region: 88 } });
      await destination.collection<any>('items').deleteOne({ _id: 2 });
      const back = scene.start('rollback', '--online');
      await scene.until((status) => status.kind === 'rollback' && status.canCutOver);
      await scene.expectExit(0, 'cutover');
      exitedWith(0, await back.exited);
      await assertIdentical(destination, source);
      await write();
    },
  );
});
