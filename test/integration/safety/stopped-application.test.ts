import { setTimeout as sleep } from 'node:timers/promises';
import { type Db, MongoClient } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { loginWith, ROOT } from '../../support/logins.js';
import { exitedWith, type Scene, seed, useStage } from '../../support/migration.js';
import type { Mongod } from '../../support/mongod.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { documentsOf, interrupt, refusal, refusalIn, stream } from '../../support/safety.js';

const stage = useStage({
  source: { auth: ROOT, args: ['--setParameter', 'ttlMonitorEnabled=false'] },
  destination: { args: ['--setParameter', 'ttlMonitorSleepSecs=1'] },
});

const isBlocked = async () =>
  (await stage.source.client.db('admin').command({ serverStatus: 1 })).repl.userWriteBlockMode === 2;

/** Gives the call that stops it, which returns the errors that it has met. */
function keepWriting(everyMs: number, write: () => Promise<unknown>): () => Promise<unknown[]> {
  const errors: unknown[] = [];
  const stopped = new AbortController();
  const writing = (async () => {
    while (!stopped.signal.aborted) {
      await write().catch((error) => errors.push(error));
      await sleep(everyMs, undefined, { signal: stopped.signal }).catch(() => undefined);
    }
    return errors;
  })();
  const stop = () => (stopped.abort(), writing);
  onTestFinished(async () => void (await stop()));
  return stop;
}

/** A login that a block stops. */
async function applicationOf({ name }: Scene): Promise<Db> {
  const client = new MongoClient(await loginWith(stage.source, [{ role: 'readWrite', db: name }]));
  onTestFinished(() => client.close());
  return client.db(name);
}

/** Holds commands up until the returned call. `reached` resolves when one waits. */
async function hold({ client }: Mongod, failPoint: string, data: object = {}) {
  const admin = client.db('admin');
  const { count } = await admin.command({ configureFailPoint: failPoint, mode: 'alwaysOn', data });
  const release = async () => void (await admin.command({ configureFailPoint: failPoint, mode: 'off' }));
  onTestFinished(release);
  const reached = () => admin.command({ waitForFailPoint: failPoint, timesEntered: count + 1, maxTimeMS: 100_000 });
  return { release, reached };
}

test('a write behind the block refuses the cut-over, and writes that the block stops do not', async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await seed(source, 'items', 10);
  await source.createCollection('readings', { timeseries: { timeField: 'at' } });
  const run = await stream(scene, {}, { quietSeconds: 3 });
  const application = await applicationOf(scene);
  const stopItems = keepWriting(20, () => application.collection('items').insertOne({}));
  const stopReadings = keepWriting(100, () => application.collection('readings').insertOne({ at: new Date() }));

  const once = scene.start('cutover', '--block-writes');
  await waitFor(isBlocked, { intervalMs: 10 });
  await source.collection('items').insertOne({ by: 'root' });
  expect(refusalIn(3, await once.exited)).toMatch(
    /items was written to after the write block was set.*root or restore/,
  );
  expect(await isBlocked()).toBe(false);

  const stopRoot = keepWriting(300, () => source.collection('readings').insertOne({ at: new Date() }));
  expect(await refusal(scene, 3, 'cutover', '--block-writes')).toContain('after the write block was set');
  await stopRoot();

  await scene.expectExit(0, 'cutover', '--block-writes');
  exitedWith(0, await run.exited);
  await Promise.all([stopItems(), stopReadings()]);
  for (const name of ['items', 'readings'])
    expect(await documentsOf(destination, name)).toEqual(await documentsOf(source, name));
  await scene.expectExit(0, 'cleanup');
});

test('neither a backlog nor a finding costs the application a write', async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await seed(source, 'items', 10);
  await stream(scene, {}, { docsPerSecond: 100 });
  const application = await applicationOf(scene);
  const stop = keepWriting(100, () => application.collection('items').insertOne({}));
  await destination.collection<any>('items').insertOne({ _id: 'stray' });
  expect(await refusal(scene, 3, 'cutover', '--block-writes')).toContain('key "stray"');
  await destination.collection<any>('items').deleteOne({ _id: 'stray' });
  await source.collection('items').insertMany(Array.from({ length: 5000 }, () => ({})));
  expect(await refusal(scene, 3, 'cutover', '--block-writes', '--timeout', '3')).toMatch(/time ran out/);
  expect(await stop()).toEqual([]);
});

test.each(['items', 'readings'])('writes to %s every 4 s are no stop, also after a restart', async (name) => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await source.createCollection(name, name === 'readings' ? { timeseries: { timeField: 'at' } } : {});
  const first = await stream(scene);
  const stop = keepWriting(4000, () => source.collection(name).insertOne({ at: new Date() }));
  await waitFor(async () => (await source.collection(name).countDocuments()) >= 5);
  await interrupt(first);
  const run = await stream(scene);
  const refused = await scene.start('cutover', '--timeout', '10').exited;
  expect(refusalIn(3, refused)).toMatch(
    /Writes keep arriving.*\n.*without a write at the source, because the application wrote/,
  );
  await stop();
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  expect(await documentsOf(destination, name)).toEqual(await documentsOf(source, name));
});

test('a write that is still running holds up a cut-over and an offline run, unless it is for another database', async () => {
  const scene = await stage.scene();
  const { name, source, destination } = scene;
  const elsewhere = stage.source.client.db(`${name}-elsewhere`);
  const offline = await stage.scene();
  await Promise.all([seed(source, 'items', 10), seed(elsewhere, 'items', 20), seed(offline.source, 'items', 10)]);
  const run = await stream(scene);
  const updates = await hold(stage.source, 'hangDuringBatchUpdate');
  const merging = elsewhere
    .collection('items')
    .aggregate([{ $merge: { into: { db: name, coll: 'items' } } }])
    .toArray();
  await updates.reached();
  expect(await refusal(scene, 3, 'cutover', '--timeout', '4')).toContain(
    `a write to ${name}.items that is still running`,
  );
  await updates.release();
  await merging;

  const others = await hold(stage.source, 'hangDuringBatchUpdate');
  const unrelated = elsewhere.collection('items').updateMany({}, { $set: { late: true } });
  await others.reached();
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);

  const updating = offline.source.collection('items').updateMany({}, { $set: { late: true } });
  const copy = offline.start('run');
  await offline.until(({ waits }) => waits?.some(({ message }) => message.includes('is still running')));
  await others.release();
  await Promise.all([unrelated, updating]);
  exitedWith(4, await copy.exited);
});

test('a refusal leaves unique indexes and TTL as they were: at a duplicate, a timeout, and after a kill', async () => {
  const scene = await stage.scene();
  const { name, source, destination } = scene;
  const expired = new Date(0);
  await source.collection<any>('users').insertMany([1, 2].map((_id) => ({ _id, email: _id, phone: _id })));
  await source.collection('users').createIndexes([
    { key: { email: 1 }, unique: true },
    { key: { phone: 1 }, unique: true },
    { key: { phone: 1 }, name: 'plain twin' },
  ]);
  await source.collection<any>('sessions').insertOne({ _id: 1, at: expired });
  await source.collection('sessions').createIndex({ at: 1 }, { expireAfterSeconds: 60 });
  await source.createCollection('readings', { timeseries: { timeField: 'at' }, expireAfterSeconds: 60 });
  let run = await stream(scene);
  const schema = async () => {
    const collections = (await destination.listCollections().toArray()).sort((a, b) => a.name.localeCompare(b.name));
    const indexesOf = async (of: string) =>
      (await destination.collection(of).indexes()).sort((a, b) => a.name!.localeCompare(b.name!));
    return { collections, users: await indexesOf('users'), sessions: await indexesOf('sessions') };
  };
  const before = await schema();

  const strays = destination.collection<any>('users');
  await strays.insertOne({ _id: 'stray', email: 3, phone: 1 });
  expect(await refusal(scene, 3, 'cutover', '--keep-destination-writes')).toContain('phone_1');
  expect(await schema()).toEqual(before);
  expect(await destination.collection('sessions').countDocuments()).toBe(1);
  await strays.deleteOne({ _id: 'stray' });

  // The command takes effect only after the refusal.
  const slow = { failCommands: ['collMod'], namespace: `${name}.users`, blockConnection: true, blockTimeMS: 12_000 };
  const late = await hold(stage.destination, 'failCommand', slow);
  const timed = scene.start('cutover', '--timeout', '6');
  await late.reached();
  await late.release();
  expect(refusalIn(3, await timed.exited)).toContain('time ran out');
  const running = { currentOp: 1, 'command.collMod': 'users' };
  await waitFor(async () => (await stage.destination.client.db('admin').command(running)).inprog.length === 0);
  await expect.poll(schema, { timeout: 60_000 }).toEqual(before);

  // The last step switches TTL on for the sessions, and is killed while it waits for the readings.
  const last = await hold(stage.destination, 'failCommand', {
    ...slow,
    namespace: `${name}.readings`,
    blockTimeMS: 5000,
  });
  const killed = scene.start('cutover');
  await last.reached();
  await waitFor(async () => (await destination.collection('sessions').indexes()).some((it) => it.expireAfterSeconds));
  run.signal('SIGKILL');
  killed.signal('SIGKILL');
  await last.release();
  await waitFor(async () => (await destination.collection('sessions').countDocuments()) === 0);
  await strays.insertOne({ _id: 'stray', email: 3, phone: 3 });
  run = scene.start('run');
  await scene.until(({ cutoverBlockers }) => cutoverBlockers.join().includes('Someone else has written'));
  expect(await refusal(scene, 3, 'cutover')).toContain('key "stray"');
  expect(await schema()).toEqual(before);
  expect(await documentsOf(destination, 'sessions')).toEqual([{ _id: 1, at: expired }]);

  await strays.deleteOne({ _id: 'stray' });
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination, { indexes: true, collections: ['users'] });
});

test('cutover takes the place of a worker that dies behind its block, and an update refuses an unknown recopy', async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 10);
  const run = await stream(scene, {}, { quietSeconds: 3 });
  const workflow = stage.temporal.client.workflow.getHandle(scene.name);
  expect(await workflow.executeUpdate('retry', { args: [{ recopy: ['no.such'] }] })).toEqual({
    reopened: [],
    refusal: expect.stringContaining('no.such'),
  });
  const cutover = scene.start('cutover', '--block-writes');
  await scene.until(({ notes }) => notes.join().includes('has blocked writes'));
  await run.killGroup();
  const { stderr } = await cutover.exited;
  expect(stderr).toContain('this command runs one');
  expect(exitedWith(0, await cutover.exited).verdict).toBe('verified');
  await scene.expectExit(0, 'cleanup');
});
