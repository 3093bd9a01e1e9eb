// One terminal and nothing else: the embedded Temporal server, and servers that ask for a password.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { createWorkspace, type Workspace } from '../../support/cli.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { assertIdentical } from '../../support/oracle.js';
import { commandLineOf, descendantsOf } from '../../support/process.js';
import { reservePort } from '../../support/reserved-port.js';
import { collectionOf, copyConfig, exits, seedShop, untilCopying } from '../../support/shop.js';

const PASSWORD = 'Tr0ub4dor/@"&3';
const SPELLINGS = /Tr0ub4dor/;

let source: Mongod;
let destination: Mongod;
let workspace: Workspace;

beforeAll(async () => {
  const options = { replicaSet: false, auth: { user: 'mover', password: PASSWORD } };
  [source, destination] = await Promise.all([startMongod(options), startMongod(options)]);
  await seedShop(source.client.db('shop'));
});
afterAll(() => Promise.all([source?.stop(), destination?.stop()]));
beforeEach(async () => void (workspace = await createWorkspace()));
afterEach(() => workspace.dispose());

function stateFilesWithPassword(): string[] {
  const files = readdirSync(workspace.stateDir, { recursive: true, withFileTypes: true }).filter((entry) =>
    entry.isFile(),
  );
  // Temporal's history is one of them.
  expect(files.some(({ name }) => name.endsWith('.db'))).toBe(true);
  return files
    .map((file) => join(file.parentPath, file.name))
    .filter((path) => SPELLINGS.test(readFileSync(path, 'latin1')));
}

describe('without servers', () => {
  test('init writes a config that validates, and never overwrites', async () => {
    await exits(0, workspace.run(['init']));
    const env = { SOURCE_URL: 'mongodb://127.0.0.1:1', DESTINATION_URL: 'mongodb://127.0.0.1:2' };
    const [valid, unset, again] = await Promise.all([
      exits(0, workspace.run(['validate', 'migration.json', '--json'], { env })),
      exits(2, workspace.run(['validate', 'migration.json'])),
      exits(2, workspace.run(['init', '--json'])),
    ]);
    expect(valid.json).toMatchObject({ valid: true, name: 'migration', online: false });
    expect(unset.stderr).toContain('SOURCE_URL');
    expect(again.json.error).toEqual({
      kind: 'usage',
      message: 'migration.json exists already.',
      remedy: 'Name another file.',
    });
    const schema = /"\$schema": "(.*)"/.exec(readFileSync(join(workspace.dir, 'migration.json'), 'utf8'))![1]!;
    expect(existsSync(new URL(schema))).toBe(true);
  });
});

describe('refusals', () => {
  test('name the cause, exit 3 and write nothing', async () => {
    const closed = `127.0.0.1:${await reservePort()}`;
    const run = (from: string, to: string, env = {}) =>
      exits(3, workspace.run(['run', '--from', from, '--to', to, '--db', 'shop', '--json'], { env }));
    const missing = {
      migrationUnit: 'COLLECTION',
      source: { serverName: 'old', databases: ['shop'], collections: ['odrers'] },
    };
    workspace.writeConfig(copyConfig(source.url, 'shop', {}, missing));
    const outcomes = await Promise.all([
      run(source.url, destination.url.replace(/127\.0\.0\.1:\d+/, closed)),
      run(source.url.replace('Tr0ub4dor', 'Tr0ub4dor-wrong'), destination.url),
      run(source.url, destination.url, { TEMPORAL_ADDRESS: closed }),
      run(source.url, source.url.replace('127.0.0.1', 'localhost')),
      exits(3, workspace.run(['plan', 'migration.json', '--json'])),
    ]);
    const [unreachable, password, temporal, itself, plan] = outcomes.map(({ json }) => json);
    expect(unreachable.error).toMatchObject({ kind: 'refused', message: expect.stringContaining(closed) });
    expect(password.error.message).toMatch(/password|authenticat/i);
    expect(temporal.error.message).toContain(`Temporal at ${closed}`);
    expect(itself.problems).toContainEqual(expect.objectContaining({ severity: 'error' }));
    expect(plan.problems).toContainEqual(expect.objectContaining({ severity: 'error', subject: 'shop.odrers' }));
    for (const { stdout, stderr } of outcomes) expect(stdout + stderr).not.toMatch(SPELLINGS);
    for (const server of [source, destination]) {
      const { databases } = await server.client.db().admin().listDatabases();
      expect(databases.map(({ name }) => name).filter((name) => /_docferry|_copy/.test(name))).toEqual([]);
    }
    expect(await destination.client.db('shop').listCollections().toArray()).toEqual([]);
    expect(stateFilesWithPassword()).toEqual([]);
  });
});

describe('run --from --to', () => {
  test('migrates, only checks the second time, and keeps the password to itself', async () => {
    const urls = ['--from', source.url, '--to', destination.url];
    const first = await exits(0, workspace.run(['run', ...urls, '--db', 'shop', '--json']));
    await assertIdentical(source.client.db('shop'), destination.client.db('shop'));
    expect(first.json).toMatchObject({
      name: 'shop',
      phase: 'completed',
      verdict: 'verified',
      paused: false,
      lagSeconds: null,
      canCutOver: false,
    });
    expect(collectionOf(first.json, '.orders')).toMatchObject({
      ...{ source: 'shop.orders', destination: 'shop.orders', phase: 'completed' },
      ...{ copied: 50, rejected: 0, missing: 0, different: 0, extra: 0 },
    });
    expect(first.stderr).toMatch(/Temporal Web UI: http:\/\/127\.0\.0\.1:\d+/);
    expect(workspace.embeddedServer()).toBeNull();

    // A standalone server has no history that could vouch for the verdict, so it is earned again.
    const second = await exits(0, workspace.run(['run', ...urls, '--db', 'shop']));
    const [status, copy, stored] = await Promise.all([
      exits(0, workspace.run(['status', '--json'])),
      exits(0, workspace.run(['report', '--json'])),
      exits(0, workspace.run(['report', ...urls, '--json'])),
    ]);
    expect(second.stderr).toContain('Started the migration shop.');
    expect(second.stdout).toContain('Migration shop is complete and verified.');
    expect(status.json).toMatchObject({ name: 'shop', phase: 'completed', running: false });
    expect(copy.json).toMatchObject({ origin: 'copy', verdict: 'verified' });
    expect(copy.stderr).toContain('credentials of shop are not kept');
    expect(stored.json).toMatchObject({ origin: 'store', verdict: 'verified' });
    for (const { stdout, stderr } of [first, second, status, copy, stored])
      expect(stdout + stderr).not.toMatch(SPELLINGS);
    expect(stateFilesWithPassword()).toEqual([]);
  });
});

describe('Ctrl-C', () => {
  test('stops everything with exit 130, and the same command finishes the job', async () => {
    const [from, to] = [source.client.db('slow'), source.client.db('slow_copy')];
    await seedShop(from, 2000);
    workspace.writeConfig(copyConfig('${URL}', 'slow', { docsPerSecond: 20 }));
    const env = { URL: source.url };
    const running = workspace.spawn(['run', 'migration.json', '--processes', '2', '--json'], { env });
    await untilCopying(running, to);
    const family = descendantsOf(running.pid);
    expect(family.filter(({ command }) => command.includes('bundled-worker'))).toHaveLength(1);
    expect(family.map(({ command }) => command).join()).not.toMatch(SPELLINGS);
    // The variable is not set here: a live status and the controls need no credentials.
    const status = await exits(0, workspace.run(['status', 'migration.json', '--json']));
    expect(status.json).toMatchObject({ phase: 'copying', workerPolling: true, docsPerSecond: 20 });

    running.signalGroup('SIGINT');
    expect((await exits(130, running.exited)).json.error.kind).toBe('interrupted');
    expect(workspace.embeddedServer()).toBeNull();
    expect(family.filter(({ pid, command }) => command.includes('bundled-worker') && commandLineOf(pid))).toEqual([]);

    const lifted = await exits(0, workspace.run(['throttle', '--docs-per-second', '0']));
    expect(lifted.stderr).toContain('takes effect when a worker runs');
    const resumed = await exits(0, workspace.run(['run', 'migration.json', '--json'], { env }));
    expect(resumed.stderr).toContain('Joined the running migration slow');
    expect(collectionOf(resumed.json, '.orders').copied).toBe(2000);
    await assertIdentical(from, to);
    expect(stateFilesWithPassword()).toEqual([]);
  });
});
