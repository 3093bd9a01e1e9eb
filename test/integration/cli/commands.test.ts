// What each command does in each state of a migration. The library is used where only the state matters, as it is quicker.
import type { Db } from 'mongodb';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { Docferry, type Status } from '../../../src/index.js';
import { createWorkspace, isolatedEnvironment, type Running, type Workspace } from '../../support/cli.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { collectionOf, copyConfig, exits, seedShop, until, untilCopying } from '../../support/shop.js';
import { startTemporal, type TemporalServer } from '../../support/temporal.js';

let mongod: Mongod;
let temporal: TemporalServer;
let workspace: Workspace;
let library: Docferry;

beforeAll(async () => void ([mongod, temporal] = await Promise.all([startMongod(), startTemporal()])));
afterAll(() => Promise.all([mongod?.stop(), temporal?.stop()]));
beforeEach(async () => {
  workspace = await createWorkspace({ env: temporal.env });
  library = new Docferry({ stateDir: workspace.stateDir, env: { ...isolatedEnvironment(), ...temporal.env } });
});
afterEach(() => Promise.all([library.close(), workspace.dispose()]));

async function prepare(name: string, orders: number, settings = {}): Promise<{ from: Db; to: Db; file: string }> {
  const [from, to] = [mongod.client.db(name), mongod.client.db(`${name}_copy`)];
  await seedShop(from, orders);
  return { from, to, file: workspace.writeConfig(copyConfig(mongod.url, name, settings)) };
}

function refusal(kind: string, text: RegExp): object {
  return { kind, message: expect.stringMatching(text) };
}

test('a running migration is joined, steered and guarded', async () => {
  const { from, to, file } = await prepare('steered', 3000, { docsPerSecond: 20 });
  const first = workspace.spawn(['run', file, '--json']);
  await untilCopying(first, to);
  const second = workspace.spawn(['run', file, '--json']);
  const watcher = workspace.spawn(['status', '--watch', '--json']);

  const changed = workspace.writeConfig(
    copyConfig(mongod.url, 'steered', {}, { filter: '{total: {$gt: 5}}' }),
    'changed.json',
  );
  await expect(library.run(changed)).rejects.toMatchObject({
    ...refusal('usage', /tasks\[0\]\.filter/),
    remedy: expect.stringContaining('--restart'),
  });
  await expect(library.compare(changed)).rejects.toMatchObject(refusal('usage', /tasks\[0\]\.filter/));
  await expect(library.compare(file, { repair: true })).rejects.toMatchObject({
    kind: 'refused',
    remedy: expect.stringContaining('--recopy'),
  });
  await expect(library.rollback(file)).rejects.toMatchObject(refusal('refused', /both directions/));
  await expect(library.cleanup()).rejects.toMatchObject(refusal('refused', /is running/));
  await expect(library.cutover()).rejects.toMatchObject(refusal('refused', /offline/));
  await expect(library.retry({}, { recopy: ['steered.odrers'] })).rejects.toMatchObject(
    refusal('usage', /steered\.odrers/),
  );

  expect((await exits(0, workspace.run(['pause', '--json']))).json).toMatchObject({
    paused: true,
    workerPolling: true,
  });
  await until(second, () => second.stderr.includes('Joined the running migration') && first.stderr.includes('paused'));
  expect(await library.throttle('steered', { docsPerSecond: null })).toMatchObject({
    paused: true,
    docsPerSecond: null,
  });
  expect(await to.collection('orders').countDocuments()).toBeLessThan(3000);
  expect((await exits(0, workspace.run(['resume', 'steered']))).stdout).toBe(
    'Migration steered is no longer paused.\n',
  );

  for (const command of [first, second, watcher])
    expect((await exits(0, command.exited)).json.verdict).toBe('verified');
  await assertIdentical(from, to);
  expect((await exits(2, workspace.run(['run', changed]))).stderr).toContain('tasks[0].filter');
  await expect(library.pause()).rejects.toMatchObject(refusal('refused', /is complete/));
});

test('an aborted migration stays aborted until --restart', async () => {
  const { from, to, file } = await prepare('aborted', 2000, { docsPerSecond: 20 });
  const running = workspace.spawn(['run', file, '--json']);
  await untilCopying(running, to);
  expect((await exits(0, workspace.run(['abort', '--json']))).json.phase).toBe('aborted');
  const aborted = (await exits(5, running.exited)).json;
  expect(aborted.phase).toBe('aborted');
  // Two pages of two documents may have been under way.
  for (const { destination, copied } of aborted.collections) {
    expect(copied).toBeGreaterThanOrEqual((await to.collection(destination.split('.')[1]).countDocuments()) - 4);
  }
  const again = await exits(5, workspace.run(['run', file]));
  expect(again.stderr).toContain('--restart');
  expect(again.stdout).toMatch(/^At least \d+ documents? /m);
  expect(await to.collection('orders').countDocuments()).toBeGreaterThan(0);

  workspace.writeConfig(copyConfig(mongod.url, 'aborted'));
  await exits(0, workspace.run(['run', file, '--restart']));
  await assertIdentical(from, to);
});

test('looking at an interrupted migration, or aborting it, copies nothing more', async () => {
  const { to, file } = await prepare('resting', 2000, { docsPerSecond: 100 });
  const interrupted = async (running: Running, moment: Promise<unknown>) => {
    await moment;
    running.signal('SIGINT');
    await exits(130, running.exited);
  };
  const running = workspace.spawn(['run', file]);
  await interrupted(running, untilCopying(running, to));
  const copied = await to.collection('orders').countDocuments();

  const first = workspace.spawn(['compare', file]);
  await interrupted(
    first,
    waitFor(() => first.stderr.includes('Started')),
  );
  await exits(0, workspace.run(['throttle', '--job', 'compare', '--docs-per-second', '0']));
  expect((await exits(4, workspace.run(['compare', file]))).stderr).toContain('is unfinished, and stays so');
  await exits(0, workspace.run(['guardrail', file]));
  expect(await library.status()).toMatchObject({ kind: 'migrate', running: true, workerPolling: false });
  expect((await exits(0, workspace.run(['abort', '--json']))).json.phase).toBe('aborted');
  expect(await to.collection('orders').countDocuments()).toBe(copied);
});

test('a blocked migration exits 1 with the fault, is steered without a worker, and carries on after the fix', async () => {
  const { from, to, file } = await prepare('blocked', 20);
  const orders = to.collection<{ _id: number; total?: string }>('orders');
  await orders.insertOne({ _id: 7, total: 'not ours' });
  const blocked = await exits(1, workspace.run(['run', file]));
  expect(blocked.stdout).toMatch(/Problems:\n {2}blocked\.orders: .*7/);
  expect(blocked.stdout).toContain('Migration blocked is blocked.');
  expect(await library.status()).toMatchObject({ phase: 'blocked', running: true, workerPolling: false });

  expect(await library.throttle({}, { docsPerSecond: 5000 })).toMatchObject({
    docsPerSecond: 5000,
    workerPolling: false,
  });
  expect(await library.status()).toMatchObject({ docsPerSecond: 5000 });
  await orders.deleteOne({ _id: 7 });
  expect((await exits(0, workspace.run(['retry', '--json']))).json.verdict).toBe('verified');
  await assertIdentical(from, to);
});

test('a migration whose records are gone points to --restart, which ends the old workflow', async () => {
  const { from, to, file } = await prepare('lost', 2000, {
    docsPerSecond: 20,
    status: { serverName: 'new', database: 'lost_records' },
  });
  const interruption = new AbortController();
  const interrupted = new Docferry({
    stateDir: workspace.stateDir,
    env: { ...isolatedEnvironment(), ...temporal.env },
    signal: interruption.signal,
  });
  const onStatus = ({ phase }: Status) => phase === 'copying' && interruption.abort();
  await expect(interrupted.run(file, { onStatus })).rejects.toMatchObject({ kind: 'interrupted', exitCode: 130 });
  await interrupted.close();
  await Promise.all([mongod.client.db('lost_records').dropDatabase(), to.dropDatabase()]);
  await expect(library.run(file)).rejects.toMatchObject({
    kind: 'refused',
    remedy: expect.stringContaining('--restart'),
  });

  workspace.writeConfig(copyConfig(mongod.url, 'lost', { status: { serverName: 'new', database: 'lost_records' } }));
  expect(await library.run(file, { restart: true })).toMatchObject({ verdict: 'verified' });
  await assertIdentical(from, to);
});

test('counts are no proof, rejected documents exit 4, and each is made up for', async () => {
  const { from, to, file } = await prepare('short', 20);
  expect((await exits(0, workspace.run(['run', file, '--no-verify']))).stdout).toContain('complete, but not verified');
  expect(await library.run(file)).toMatchObject({ verdict: 'verified' });

  await to.dropDatabase();
  await to.collection('orders').createIndex({ absent: 1 }, { unique: true, name: 'one_only' });
  const settings = { uniqueConstraintViolationHandling: 'IGNORE' };
  workspace.writeConfig(copyConfig(mongod.url, 'short', {}, settings));
  const rejected = await exits(4, workspace.run(['run', file, '--restart', '--json']));
  expect(collectionOf(rejected.json, '.orders')).toMatchObject({ copied: 1, rejected: 19 });
  await to.collection('orders').dropIndex('one_only');
  expect(await library.retry()).toMatchObject({ verdict: 'verified' });
  await assertIdentical(from, to);
});

test('compare and guardrail exit 4 on findings, and a sample says that it is one', async () => {
  const { from, to, file } = await prepare('checked', 20);
  await from.collection('customers').insertOne({ name: 'x'.repeat(3000) });
  const oversized = await exits(4, workspace.run(['guardrail', file, '--limit', '2KB', '--json']));
  expect(collectionOf(oversized.json, '.customers')).toMatchObject({ oversized: 1, copied: 0 });
  expect(await to.listCollections().toArray()).toEqual([]);

  await to.collection<{ _id: number; total: number }>('orders').insertMany([
    { _id: 1, total: -1 },
    { _id: 99, total: 0 },
  ]);
  const compared = await exits(4, workspace.run(['compare', file, '--json']));
  expect(collectionOf(compared.json, '.orders')).toMatchObject({ missing: 19, different: 1, extra: 1 });
  const repair = { repair: true, deleteExtra: true };
  expect(await library.compare(file, repair)).toMatchObject({ verdict: 'differences' });
  expect(await to.collection('orders').countDocuments({ total: 0, _id: 99 as never })).toBe(1);
  workspace.writeConfig(copyConfig(mongod.url, 'checked', {}, { existingDocuments: 'earlier-copy' }));
  expect(await library.compare(file, repair)).toMatchObject({ verdict: 'verified' });
  await assertIdentical(from, to);
  expect((await exits(0, workspace.run(['compare', file, '--sample', '50%']))).stdout).toContain(
    'Only a 50% sample was compared',
  );
});

test('cutover refuses with its reasons, then finishes; a rollback is steered the same way', async () => {
  const { from, to, file } = await prepare('live', 20, { mode: 'online', quietSeconds: 1 });
  const running = workspace.spawn(['run', file, '--json']);
  await until(running, () => running.stderr.includes('ready for cut-over'));
  await library.pause();
  const refused = await exits(3, workspace.run(['cutover', '--json']));
  expect(refused.json).toMatchObject({
    error: refusal('refused', /paused/),
    phase: 'streaming',
    lastCutover: { accepted: false },
  });
  await library.resume();
  await from.collection('customers').insertOne({ name: 'Di' });
  expect((await exits(0, workspace.run(['cutover']))).stdout).toContain('Migration live is cut over and verified.');
  await exits(0, running.exited);
  await assertIdentical(from, to);
  expect(await library.cutover()).toMatchObject({ phase: 'completed' });

  await to.collection('customers').insertOne({ name: 'Eve' });
  const back = workspace.spawn(['rollback', file, '--online']);
  await until(back, () => from.collection('customers').findOne({ name: 'Eve' }));
  expect(await library.status()).toMatchObject({ kind: 'rollback', running: true });
  expect(await library.status({}, { job: 'migrate' })).toMatchObject({ kind: 'migrate', phase: 'completed' });
  await expect(library.run(file, { restart: true })).rejects.toMatchObject(refusal('refused', /both directions/));
  back.signalGroup('SIGINT');
  await exits(130, back.exited);
  // No worker is left, so the command brings its own.
  expect(await library.cutover()).toMatchObject({ kind: 'rollback', phase: 'completed', verdict: 'verified' });
  await assertIdentical(to, from);
});
