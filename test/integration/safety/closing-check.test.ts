import { Code, Long, MongoClient } from 'mongodb';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collectionIn, exitedWith, seed, type Stage, useStage } from '../../support/migration.js';
import type { Mongod } from '../../support/mongod.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import {
  collectionNames,
  documentsOf,
  findingLines,
  ONLINE,
  refusal,
  runUntilCompleted,
  stream,
} from '../../support/safety.js';

async function expectOfflineWritesToBeFound(stage: Stage) {
  const scene = await stage.scene();
  const { source, destination, expectExit } = scene;
  const early = ['grown', 'alteredHere', 'alteredThere', 'respelt', 'untouched'];
  for (const collection of early) await seed(source, collection, 10);
  const run = await runUntilCompleted(scene, early);
  await source.collection<any>('grown').insertOne({ _id: 'late' });
  await source.collection<any>('alteredHere').updateOne({ _id: 1 }, { $set: { group: -1 } });
  await destination.collection<any>('alteredThere').updateOne({ _id: 2 }, { $set: { group: -1 } });
  // The destination's 3 must not be named by the type that it had last at the source.
  const respelt = source.collection<any>('respelt');
  await respelt.deleteOne({ _id: 3 });
  await respelt.insertOne({ _id: Long.fromNumber(3) });
  await respelt.deleteOne({ _id: 3 });
  await seed(source, 'fresh', 3);
  await expectExit(0, 'throttle', '--docs-per-second', '0');

  const status = exitedWith(4, await run.exited);
  const verdicts = early.map((collection) => collectionIn(status, collection).verdict);
  expect(verdicts).toEqual(['differences', 'differences', 'differences', 'differences', 'verified']);
  expect(await findingLines(scene)).toEqual([
    'alteredHere different 1',
    'alteredThere different 2',
    'grown missing "late"',
    'respelt extra 3',
  ]);
  expect(await destination.collection<any>('alteredThere').findOne({ _id: 2 })).toMatchObject({ group: -1 });
  await assertIdentical(source, destination, { collections: ['fresh', 'untouched', 'slow'] });
}

/** `urlOf` names the source as docferry is to log in there. */
async function expectForeignBlockToStay(stage: Stage, urlOf: (database: string) => Promise<string> | string) {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await seed(source, 'items', 10);
  const servers = { old: { url: await urlOf(name) }, new: { url: stage.destination.url } };
  const run = await stream(scene, {}, { servers });
  const block = (global: boolean) => stage.source.client.db('admin').command({ setUserWriteBlockMode: 1, global });
  // Asked of the server, since a user with the role root could write in spite of a block.
  const isBlocked = async () => (await source.command({ serverStatus: 1 })).repl.userWriteBlockMode === 2;
  await block(true);
  onTestFinished(async () => void (await block(false)));

  await destination.collection<any>('items').insertOne({ _id: 'stray' });
  expect(await refusal(scene, 3, 'cutover', '--block-writes')).toContain('key "stray"');
  expect(await isBlocked(), 'after a refusal').toBe(true);
  await destination.collection<any>('items').deleteOne({ _id: 'stray' });
  await expectExit(0, 'cutover', '--block-writes');
  exitedWith(0, await run.exited);
  await expectExit(0, 'cleanup');
  expect(await isBlocked(), 'after cleanup').toBe(true);
}

describe('on replica sets', () => {
  const stage = useStage({
    source: { args: ['--setParameter', 'ttlMonitorSleepSecs=1'] },
    destination: { args: ['--setParameter', 'ttlMonitorEnabled=false'] },
  });

  test('an offline run finds writes to collections that it had completed, and copies a new one', () =>
    expectOfflineWritesToBeFound(stage));

  test('a write block that docferry did not set stays', () => expectForeignBlockToStay(stage, () => stage.source.url));

  test('an open transaction holds the cut-over up, and what no change stream shows arrives', async () => {
    const scene = await stage.scene();
    const { name, source, destination, expectExit } = scene;
    const functions = source.collection<any>('system.js');
    await seed(source, 'items', 10);
    await functions.insertMany(['altered', 'deleted'].map((_id) => ({ _id, value: new Code('() => 1') })));
    const run = await stream(scene);
    await functions.replaceOne({ _id: 'altered' }, { value: new Code('() => 2') });
    await functions.deleteOne({ _id: 'deleted' });
    await functions.insertOne({ _id: 'added', value: new Code('() => 3') });
    const ns = `${name}.items`;
    await stage.source.client.db('admin').command({
      applyOps: [
        { op: 'u', ns, o2: { _id: 1 }, o: { _id: 1, applied: true } },
        { op: 'd', ns, o: { _id: 2 } },
        { op: 'i', ns, o: { _id: 'applied' } },
      ],
    });
    const session = stage.source.client.startSession();
    onTestFinished(() => session.endSession());
    session.startTransaction();
    await source.collection<any>('items').insertOne({ _id: 'late' }, { session });

    expect(await refusal(scene, 3, 'cutover', '--timeout', '12')).toContain('has an open transaction');
    await session.commitTransaction();
    expect((await expectExit(0, 'cutover')).verdictLimits ?? []).toEqual([]);
    exitedWith(0, await run.exited);
    await assertIdentical(source, destination);
    expect(await documentsOf(destination, 'system.js')).toEqual(await documentsOf(source, 'system.js'));
  });

  test('status and report tell of a write to the old source, but not of expired documents', async () => {
    const scene = await stage.scene();
    const { name, source, destination, expectExit, status, workspace } = scene;
    const admin = stage.source.client.db('admin');
    const expire = (ttlMonitorEnabled: boolean) => admin.command({ setParameter: 1, ttlMonitorEnabled });
    // The document is to expire only after the cut-over.
    await expire(false);
    await seed(source, 'items', 10);
    await source.collection('sessions').createIndex({ at: 1 }, { expireAfterSeconds: 0 });
    await source.collection('sessions').insertOne({ at: new Date() });
    const run = await stream(scene);
    await expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    await expire(true);
    await waitFor(async () => (await source.collection('sessions').countDocuments()) === 0);
    await destination.collection<any>('items').insertOne({ _id: 'the application has moved' });
    expect((await status()).changedSinceVerdict).toEqual([]);

    await source.collection<any>('items').updateOne({ _id: 1 }, { $set: { late: true } });
    const sentence = `The old source has been written to since the cut-over, and those writes are not at the destination: ${name}.items.`;
    expect((await status()).changedSinceVerdict).toEqual([sentence]);
    expect((await expectExit(0, 'report')).changedSinceVerdict).toEqual([sentence]);
    expect((await expectExit(4, 'cutover')).changedSinceVerdict).toEqual([sentence]);
    for (const command of ['status', 'report']) {
      expect((await workspace.run([command, 'migration.json'])).stdout).toContain('old source has been written to');
    }
  });

  test('a time series with other settings at the destination is refused', async () => {
    const scene = await stage.scene();
    const { name, source, destination } = scene;
    const settings = { coarse: { granularity: 'hours' }, named: { metaField: 'other' } };
    const timeseries = { timeField: 't', metaField: 'sensor' };
    for (const [collection, own] of Object.entries(settings)) {
      await source.createCollection(collection, { timeseries: { ...timeseries, ...own } });
      await source.collection(collection).insertOne({ t: new Date(), sensor: 'a', other: 'b' });
      await destination.createCollection(collection, { timeseries });
    }

    const said = await refusal(scene, 3, 'run');
    for (const collection of Object.keys(settings)) {
      expect(said).toMatch(new RegExp(`${name}\\.${collection}.*time series settings differ`));
      expect(await documentsOf(destination, collection)).toEqual([]);
    }
  });

  test('an index that a killed run left unfinished is waited for', async () => {
    const { source, destination, start, until } = await stage.scene();
    // Smaller collections get their indexes while they are empty.
    await seed(source, 'items', 51_000, 1);
    await source.collection('items').createIndex({ 'nested.n': 1 }, { unique: true });
    const admin = stage.destination.client.db('admin');
    const hold = (mode: string) => admin.command({ configureFailPoint: 'hangAfterStartingIndexBuildUnlocked', mode });
    await hold('alwaysOn');
    onTestFinished(async () => void (await hold('off')));
    const first = start('run');
    await waitFor(async () => (await destination.collection('items').indexes()).length === 2);
    await first.killGroup();

    const second = start('run');
    const waiting = await until((status) => collectionIn(status, 'items').fault?.message.includes('still being built'));
    expect(waiting).toMatchObject({ verdict: null, collections: [{ verdict: null }] });
    expect(second.hasExited, second.output).toBe(false);
    await hold('off');
    expect(exitedWith(0, await second.exited).verdict).toBe('verified');
    await expect(destination.collection('items').insertOne({ nested: { n: 1 } })).rejects.toThrow(/duplicate key/);
    await assertIdentical(source, destination);
  });
});

describe('on standalone servers', () => {
  const stage = useStage({ source: { replicaSet: false }, destination: { replicaSet: false } });

  test('an offline run finds those writes without a change stream', () => expectOfflineWritesToBeFound(stage));
});

describe('with a direct connection to one member', () => {
  const stage = useStage({ source: { members: 2 } });

  test('a secondary is refused at the start, and so is a primary that steps down before the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination, configure, expectExit } = scene;
    await seed(source, 'orders', 20);
    const { hosts, primary } = await source.command({ hello: 1 });
    const member = (host: string) => {
      const url = `mongodb://${host}/?directConnection=true`;
      const client = new MongoClient(url);
      onTestFinished(() => client.close());
      return { client, admin: client.db('admin'), servers: { old: { url }, new: { url: stage.destination.url } } };
    };
    const [first, second] = [member(primary), member(hosts.find((host: string) => host !== primary))];
    const stepUp = ({ admin }: typeof first) =>
      waitFor(async () => {
        const { isWritablePrimary } = await admin.command({ hello: 1 });
        if (!isWritablePrimary) await admin.command({ replSetStepUp: 1 });
        return isWritablePrimary;
      });
    const lag = (mode: string) => first.admin.command({ configureFailPoint: 'rsSyncApplyStop', mode });

    configure({}, { ...ONLINE, servers: second.servers });
    expect(await refusal(scene, 3, 'run')).toContain('not a primary');
    expect(await collectionNames(destination)).toEqual([]);

    const run = await stream(scene, {}, { servers: first.servers });
    await stepUp(second);
    const orders = second.client.db(scene.name).collection<any>('orders');
    await orders.insertOne({ _id: 'replicated' }, { writeConcern: { w: 2 } });
    await lag('alwaysOn');
    await orders.insertOne({ _id: 'acknowledged' }, { writeConcern: { w: 1 } });
    expect(await refusal(scene, 3, 'cutover')).toContain('not a primary');

    await lag('off');
    await orders.insertOne({ _id: 'caught up' }, { writeConcern: { w: 2 } });
    await stepUp(first);
    await expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    expect(await destination.collection('orders').countDocuments()).toBe(23);
    await assertIdentical(source, destination);
  });
});

describe('with few privileges', () => {
  const auth = { user: 'root', password: 'root-password' };
  const stage = useStage({ source: { auth }, destination: { auth } });

  async function login(server: Mongod, user: string, roles: object[]) {
    await server.client.db('admin').command({ createUser: user, pwd: 'user-password', roles });
    return server.url.replace(`${auth.user}:${auth.password}`, `${user}:user-password`);
  }

  test('the cut-over works, and its verdict says what it could not know', async () => {
    const scene = await stage.scene();
    const { name: db, source, destination, expectExit } = scene;
    await seed(source, 'items', 10);
    await source.collection('items').createIndex({ 'nested.n': 1 }, { unique: true });
    const writer = [
      { role: 'readWrite', db },
      { role: 'dbAdmin', db },
      { role: 'readWrite', db: '_docferry' },
    ];
    const servers = {
      old: { url: await login(stage.source, 'reader', [{ role: 'read', db }]) },
      new: { url: await login(stage.destination, 'writer', writer) },
    };
    const run = await stream(scene, {}, { servers });
    await source.collection<any>('items').updateOne({ _id: 1 }, { $set: { changed: true } });

    const { verdict, verdictLimits } = await expectExit(0, 'cutover');
    expect(verdict).toBe('verified');
    expect(verdictLimits?.toSorted()).toEqual([
      expect.stringContaining('A transaction that was still open on the source'),
      expect.stringContaining('An atomic applyOps on the source'),
    ]);
    exitedWith(0, await run.exited);
    await assertIdentical(source, destination);
  });

  test('a write block stays also where the user may set one, but not see one', () =>
    expectForeignBlockToStay(stage, async (db) => {
      const privileges = [{ resource: { cluster: true }, actions: ['setUserWriteBlockMode'] }];
      await stage.source.client.db('admin').command({ createRole: 'blocker', privileges, roles: [] });
      return login(stage.source, 'blocker', [
        { role: 'read', db },
        { role: 'blocker', db: 'admin' },
      ]);
    }));
});
