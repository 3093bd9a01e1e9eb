// The two halves of `run`, against a Temporal server that docferry did not start.
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { createWorkspace, isolatedEnvironment, type Running, type Workspace } from '../../support/cli.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { commandLineOf, descendantsOf, signalIfAlive, startProcess } from '../../support/process.js';
import { copyConfig, exits, seedShop } from '../../support/shop.js';
import { startTemporal, type TemporalServer } from '../../support/temporal.js';

let mongod: Mongod;
let temporal: TemporalServer;
let operator: Workspace;
let machine: Workspace;

beforeAll(
  async () => void ([mongod, temporal] = await Promise.all([startMongod({ replicaSet: false }), startTemporal()])),
);
afterAll(() => Promise.all([mongod?.stop(), temporal?.stop()]));
beforeEach(
  async () =>
    void ([operator, machine] = await Promise.all([
      createWorkspace({ env: temporal.env }),
      createWorkspace({ env: temporal.env }),
    ])),
);
afterEach(() => Promise.all([operator.dispose(), machine.dispose()]));

function childOf(worker: Running): number | undefined {
  return descendantsOf(worker.pid).find(({ command }) => command.includes('bundled-worker'))?.pid;
}

test('start and worker share a migration, with metrics and a child process that is replaced', async () => {
  await seedShop(mongod.client.db('halves'), 200);
  for (const workspace of [operator, machine]) workspace.writeConfig(copyConfig(mongod.url, 'halves'));
  const started = await exits(0, operator.run(['start', 'migration.json', '--json']));
  expect(started.json).toMatchObject({ outcome: 'started', workflowId: 'halves', taskQueue: 'docferry-halves' });

  machine.writeConfig(copyConfig(mongod.url, 'halves', {}, { excludedCollections: ['orders'] }), 'other.json');
  const [idle, mismatched] = await Promise.all([
    exits(0, operator.run(['status', '--json'])),
    exits(2, machine.run(['worker', 'other.json'])),
  ]);
  expect(idle.json).toMatchObject({ phase: 'planning', running: true, workerPolling: false });
  expect(mismatched.stderr).toMatch(/tasks\[0\]\.excludedCollections.* takes no work/);
  expect(await mongod.client.db('halves_copy').listCollections().toArray()).toEqual([]);

  const worker = machine.spawn(['worker', 'migration.json', '--processes', '2', '--metrics', '0']);
  expect((await exits(0, operator.run(['status', '--watch', '--json']))).json.verdict).toBe('verified');
  await assertIdentical(mongod.client.db('halves'), mongod.client.db('halves_copy'));

  const base = /Metrics: (http:\/\/127\.0\.0\.1:\d+)/.exec(worker.stderr)![1]!;
  const polling = async (): Promise<number> =>
    ((await (await fetch(`${base}/health`)).json()) as { polling: number }).polling;
  await waitFor(async () => (await polling()) === 2);
  expect(worker.stderr).toContain(`Live page: ${base}/\n`);
  expect(await (await fetch(`${base}/status`)).json()).toMatchObject({ verdict: 'verified', running: false });
  const metrics = await (await fetch(`${base}/metrics`)).text();
  const documents = [...metrics.matchAll(/^docferry_documents\{.*\} (\d+)$/gm)].reduce(
    (sum, [, count]) => sum + Number(count),
    0,
  );
  expect(documents).toBe(203);
  expect(metrics).toContain('process="1"');

  const killed = childOf(worker)!;
  signalIfAlive(killed, 'SIGKILL');
  await waitFor(async () => worker.stderr.includes('Another takes its place') && (await polling()) === 2);
  const successor = childOf(worker)!;
  expect(successor).not.toBe(killed);
  worker.signal('SIGKILL');
  await waitFor(() => !commandLineOf(successor));
});

test('the Temporal CLI starts and queries a migration, and SIGTERM ends a worker with exit 0', async () => {
  await seedShop(mongod.client.db('manual'));
  machine.writeConfig(copyConfig(mongod.url, 'manual'));
  const worker = machine.spawn(['worker', 'migration.json', '--processes', '1']);
  const input = await exits(0, machine.run(['plan', 'migration.json', '--workflow-input']));
  const workflow = (...args: string[]) =>
    exits(
      0,
      startProcess(temporal.executable, ['workflow', ...args, '--workflow-id', 'manual'], {
        env: { ...isolatedEnvironment(), ...temporal.env },
      }).exited,
    );
  await workflow('start', '--type', 'migration', '--task-queue', 'docferry-manual', '--input', input.stdout);

  // This state folder has never heard of the migration.
  expect((await exits(0, operator.run(['status', 'manual', '--watch', '--json']))).json.verdict).toBe('verified');
  await assertIdentical(mongod.client.db('manual'), mongod.client.db('manual_copy'));
  expect((await workflow('query', '--name', 'status')).stdout).toContain('completed');
  worker.signal('SIGTERM');
  await exits(0, worker.exited);
});
