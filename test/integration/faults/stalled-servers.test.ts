import { MongoClient } from 'mongodb';
import { expect, test } from 'vitest';
import type { JobStatus } from '../../../src/job/status.js';
import { digestOf } from '../../../src/store/digest.js';
import { exitedWith, type Scene, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { reservePort } from '../../support/reserved-port.js';
import { ONLINE, refusal, stream } from '../../support/safety.js';
import { holdCounts, secondariesOf, stopReplication } from '../../support/sickness.js';

const stage = useStage({ source: { members: 2 }, destination: { members: 3 } });
const UNREPLICATED = { writeConcern: { w: 1 } };

const queried = ({ name }: Scene) => stage.temporal.client.workflow.getHandle(name).query<JobStatus>('status');
const waitsOf = ({ waits = [] }: JobStatus) => waits.map(({ message }) => message).join(' ');
const isBlocked = () =>
  stage.source.client
    .db('other')
    .collection('probe')
    .insertOne({})
    .then(
      () => false,
      (error) => error.code === 371,
    );

test('a source without a majority is never ready, and is not left blocked', async () => {
  const scene = await stage.scene();
  const { source, destination, until, expectExit } = scene;
  await seed(source, 'items', 10);
  const run = await stream(scene);
  const cure = await stopReplication(stage.source);
  await source.collection<any>('items').insertOne({ _id: 'waiting' }, UNREPLICATED);

  const stalled = await until((status) => status.lagSeconds! > 6 && /Lagging secondary/.test(waitsOf(status)));
  expect(stalled).toMatchObject({ canCutOver: false, stale: false });
  expect(stalled.cutoverBlockers[0]).toMatch(/Writes on the source \(127.*\) do not reach a majority/);
  await waitFor(async () => (await queried(scene)).lagSeconds! > 6);
  expect(await refusal(scene, 3, 'cutover', '--block-writes', '--timeout', '20')).toContain('do not reach a majority');
  await source.collection<any>('items').insertOne({ _id: 'after the refusal' }, UNREPLICATED);

  await cure();
  await until((status) => status.canCutOver && status.waits?.length === 0);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
});

test('a destination that dies during a cut-over: it ends, lifts its block, and every status shows the lag grow', async () => {
  const scene = await stage.scene();
  const { source, destination, configure, start, until, status, expectExit } = scene;
  await seed(source, 'items', 10);
  configure({}, ONLINE);
  const port = await reservePort();
  const run = start('run', '--metrics', String(port));
  await until((it) => it.canCutOver);
  await holdCounts(stage.destination);
  const cutover = start('cutover', '--block-writes', '--timeout', '6');
  await waitFor(isBlocked);
  await stage.destination.kill();

  exitedWith(3, await cutover.exited);
  expect(await isBlocked()).toBe(false);
  await source.collection<any>('items').insertOne({ _id: 'waiting' });
  const isTrue = (it: JobStatus) =>
    it.stale &&
    !it.canCutOver &&
    it.lagSeconds! > 10 &&
    it.ageSeconds! > 10 &&
    it.fault &&
    /The destination .* does not answer/.test(waitsOf(it));
  await until(isTrue);
  await waitFor(async () => isTrue(await queried(scene)));
  await waitFor(async () => isTrue(await status()));
  const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  expect(Number(/^docferry_lag_seconds\S* (\S+)/m.exec(metrics)?.[1])).toBeGreaterThan(10);
  expect(metrics).toMatch(/^docferry_ready_for_cutover\S* 0$/m);
  expect(await refusal(scene, 3, 'cutover', '--timeout', '1')).toContain('The time ran out');

  await stage.destination.restart();
  await until((it) => it.canCutOver);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
});

test('a write block that a frozen source keeps is in the status, and an abort then fails', async ({
  onTestFinished,
}) => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 10);
  await stream(scene);
  await holdCounts(stage.destination);
  scene.start('cutover', '--block-writes', '--timeout', '100');
  await waitFor(isBlocked);
  await scene.until((status) => status.notes.join().includes('has blocked writes on the server old'));
  const thaw = () => void process.kill(stage.source.pid, 'SIGCONT');
  onTestFinished(thaw);
  process.kill(stage.source.pid, 'SIGSTOP');

  expect(await refusal(scene, 1, 'abort')).toMatch(/Writes on the source \(.*\) may still be blocked/);
  thaw();
  await scene.expectExit(0, 'abort');
  await scene.source.collection('items').insertOne({});
});

test('a block that waits for an open transaction is given up, and holds no write behind it', async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 10);
  await stream(scene);
  const session = stage.source.client.startSession();
  session.startTransaction();
  await scene.source.collection('items').insertOne({}, { session });

  expect(await refusal(scene, 3, 'cutover', '--block-writes', '--timeout', '2')).toMatch(/transaction|time ran out/);
  await scene.source.collection('items').insertOne({}, { maxTimeMS: 20_000 });
  await session.commitTransaction();
  await session.endSession();
});

test('a destination without a majority is named, and an abort does not wait for it', async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 10);
  const run = await stream(scene);
  await stopReplication(stage.destination);
  await scene.until(
    (status) => !status.canCutOver && /Writes on the destination .* do not reach a majority/.test(waitsOf(status)),
  );
  expect(await scene.expectExit(0, 'abort')).toMatchObject({ phase: 'aborted' });
  exitedWith(5, await run.exited);
});

test('the copy reads from a secondary, and from the primary while that one is stuck', async ({ onTestFinished }) => {
  const { source, destination, configure, expectExit } = await stage.scene();
  await seed(source, 'items', 2000);
  const [host] = await secondariesOf(stage.source);
  const { config } = await stage.source.client.db('admin').command({ replSetGetConfig: 1 });
  const members = config.members.map((it: any) => (it.host === host ? { ...it, votes: 0, priority: 0 } : it));
  await stage.source.client
    .db('admin')
    .command({ replSetReconfig: { ...config, members, version: config.version + 1 } });
  const secondary = new MongoClient(`mongodb://${host}`, { directConnection: true });
  onTestFinished(() => secondary.close());
  const reads = async () =>
    (await secondary.db('admin').command({ top: 1 })).totals[`${source.databaseName}.items`].queries.count;
  const cure = await stopReplication(stage.source);
  await source.collection('items').deleteMany({ group: 0 });

  configure({}, { readPreference: 'secondaryPreferred', compression: 'zlib' });
  expect((await expectExit(0, 'run')).collections[0]!.copied).toBe(1714);
  await assertIdentical(source, destination);
  const { network } = await stage.destination.client.db('admin').command({ serverStatus: 1 });
  expect(network.compression.zlib.decompressor.bytesOut).toBeGreaterThan(200_000);

  await cure();
  await waitFor(async () => (await secondary.db(source.databaseName).collection('items').countDocuments()) === 1714);
  const before = await reads();
  await expectExit(0, 'compare');
  expect(await reads()).toBeGreaterThan(before);
});

// It comes last, since the member stays down.
test('an index is built although a member of the destination is down', async () => {
  const { source, destination, expectExit } = await stage.scene();
  await seed(source, 'items', 51_000, 1);
  await source.collection('items').createIndex({ group: 1 });
  const [host] = await secondariesOf(stage.destination);
  await stage.destination.members.find((member) => member.host === host)!.kill();
  await expectExit(0, 'run');
  await assertIdentical(source, destination);
});

test("a stream's fault that reaches the store after its recovery does not stay", async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 10);
  await stream(scene);
  const state = stage.destination.client.db('_docferry').collection<any>('state');
  const _id = `${scene.name}/faults/${digestOf('apply old')}`;
  const fault = { passing: true, timedOut: false, message: 'Cannot apply the changes of old.', remedy: null };
  for (const version of ['first', 'second']) {
    await state.insertOne({ _id, format: 2, version, json: JSON.stringify(fault) });
    await waitFor(async () => (await state.countDocuments({ _id })) === 0);
  }
  await scene.until((status) => status.canCutOver);
});
