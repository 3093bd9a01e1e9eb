import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { assertIdentical, fingerprint, waitFor } from '../../support/oracle.js';
import {
  collectionNames,
  documentsOf,
  interrupt,
  migrateAndCutOver,
  refusal,
  refusalIn,
  runUntilCompleted,
  secondFolder,
  stream,
} from '../../support/safety.js';

const stage = useStage();
let another: Mongod;
beforeAll(async () => void (another = await startMongod()));
afterAll(() => another?.stop());

/** One address that leads to whichever server `to` names, as a tunnel or a DNS name does. */
async function openTunnel(to: Mongod) {
  const server = createServer((client) => pipeline(client, connect(tunnel.to.port, '127.0.0.1'), client, () => null));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const tunnel = { to, url: `mongodb://127.0.0.1:${(server.address() as AddressInfo).port}/?directConnection=true` };
  return tunnel;
}

test('a destination that was dropped is copied again before any verdict', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, start, status } = scene;
  await seed(source, 'small', 10);
  await interrupt(await runUntilCompleted(scene, ['small']));
  await destination.collection('small').drop();
  const resumed = start('run');
  await expectExit(0, 'throttle', '--docs-per-second', '0');
  expect(exitedWith(0, await resumed.exited).verdict).toBe('verified');
  await assertIdentical(source, destination);

  await destination.dropDatabase();
  expect((await status()).changedSinceVerdict).toEqual([expect.stringContaining('Dropped or recreated')]);
  scene.configure();
  expect((await expectExit(0, 'run')).verdict).toBe('verified');
  await assertIdentical(source, destination);
});

test("another replica set behind the source's address is refused", async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await seed(source, 'items', 20);
  await seed(another.client.db(name), 'items', 3, 1);
  const impostor = await fingerprint(another.client.db(name));
  const tunnel = await openTunnel(stage.source);
  const servers = { old: { url: tunnel.url }, new: { url: stage.destination.url } };
  await interrupt(await stream(scene, {}, { servers }));

  tunnel.to = another;
  expect(await refusal(scene, 3, 'run')).toContain('now leads to another deployment');
  await assertIdentical(source, destination);

  tunnel.to = stage.source;
  await expectExit(0, 'cutover');
  tunnel.to = another;
  expect(await refusal(scene, 3, 'rollback')).toContain('now leads to another deployment');
  expect(await fingerprint(another.client.db(name))).toEqual(impostor);
});

test.each(['run', 'worker'])('%s in a stale state folder writes nothing once the job has ended', async (command) => {
  const scene = await stage.scene();
  const { name, source, destination, workspace, start } = scene;
  await seed(source, 'orders', 20);
  await interrupt(await stream(scene));
  const [second, config] = [await secondFolder(), join(workspace.dir, 'migration.json')];
  const takeover = second.spawn(['run', config]);
  await waitFor(() => /Started|Joined/.test(takeover.output));
  exitedWith(0, await second.run(['cutover', config, '--json']));
  exitedWith(0, await takeover.exited);
  const live = await fingerprint(destination);
  await source.collection('orders').deleteMany({});

  const workflow = stage.temporal.client.workflow.getHandle(name);
  const isOpen = async () => (await workflow.describe()).status.name === 'RUNNING';
  expect(await isOpen()).toBe(true);
  const stale = start(command);
  if (command === 'run') {
    expect(exitedWith(4, await stale.exited).changedSinceVerdict).toEqual([
      expect.stringContaining('The old source has been written to'),
    ]);
  }
  await waitFor(async () => !(await isOpen()));
  expect(await fingerprint(destination)).toEqual(live);
});

test("abort from a second state folder ends the first one's run", async () => {
  const scene = await stage.scene();
  const { source, destination, workspace } = scene;
  await seed(source, 'orders', 20);
  const run = await stream(scene);
  const [second, config] = [await secondFolder(), join(workspace.dir, 'migration.json')];

  expect(refusalIn(3, await second.run(['cleanup', config, '--json']))).toContain('from another state folder');
  expect(exitedWith(0, await second.run(['abort', config, '--json'])).phase).toBe('aborted');
  exitedWith(5, await run.exited);
  await assertIdentical(source, destination);
});

test('a paused job refuses a cut-over, a fresh folder is told how to take it over, and the first one stops', async () => {
  const scene = await stage.scene();
  const { name, source, workspace, expectExit } = scene;
  await seed(source, 'orders', 20);
  const run = await stream(scene);
  await expectExit(0, 'pause');
  const paused = await refusal(scene, 3, 'cutover');
  expect(paused).toContain(`No change is applied until docferry resume ${name}.`);
  expect(paused).not.toContain('Streaming goes on');
  await expectExit(0, 'resume');

  const [second, config] = [await secondFolder(), join(workspace.dir, 'migration.json')];
  expect(refusalIn(3, await second.run(['pause', config, '--json']))).toContain(`docferry run ${config} carries on`);
  second.spawn(['run', config]);
  expect(refusalIn(1, await run.exited)).toContain('so it has stopped here');
  expect(run.output).not.toMatch(/Retrying after: .*carried on/);
});

test("two configs of one name neither get each other's verdict nor erase each other's records", async () => {
  const scene = await stage.scene();
  const { name, source, workspace, status } = scene;
  await seed(source, 'items', 10);
  await seed(stage.source.client.db('billing'), 'items', 10);
  await migrateAndCutOver(scene);
  const second = await secondFolder();
  const config = JSON.parse(readFileSync(join(workspace.dir, 'migration.json'), 'utf8'));
  config.tasks[0].source.databases = ['billing'];
  second.writeConfig(config);
  const theirs = (command: string, ...flags: string[]) => second.run([command, 'migration.json', '--json', ...flags]);

  for (const command of ['cutover', 'status', 'report', 'cleanup', 'run']) {
    const said = refusalIn(2, await theirs(command));
    expect(said, command).toContain(`The name ${name} is taken at this destination by another config`);
    expect(said, command).toContain('--other-config');
  }
  refusalIn(2, await theirs('run', '--restart'));
  expect(await collectionNames(stage.destination.client.db('billing'))).toEqual([]);
  expect(await status()).toMatchObject({ phase: 'completed', verdict: 'verified' });

  expect(exitedWith(0, await theirs('cleanup', '--other-config'))).toMatchObject({ jobs: ['migrate'] });
  expect(await refusal(scene, 2, 'status')).toContain('There is no record');
  await assertIdentical(source, scene.destination);
});

test('two source servers count as merged only where they share a destination collection', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  const second = another.client.db(name);
  await seed(source, 'orders', 20);
  await seed(source, 'merged', 2);
  await seed(second, 'people', 20);
  const tasks = ['old', 'second'].map((serverName) => ({
    migrationUnit: 'SERVER',
    source: { serverName },
    destination: { serverName: 'new' },
    excludedDatabases: [`(?!${name}$).*`],
  }));
  const servers = { old: { url: stage.source.url }, second: { url: another.url }, new: { url: stage.destination.url } };
  const run = await stream(scene, {}, { servers, tasks });

  await second.collection<any>('merged').insertMany([{ _id: 'a' }, { _id: 'b' }]);
  await waitFor(async () => (await destination.collection('merged').countDocuments()) === 4);
  await second.collection<any>('merged').deleteOne({ _id: 'a' });
  await source.collection<any>('merged').deleteOne({ _id: 0 });
  await destination.collection<any>('orders').insertOne({ _id: 'stray' });
  const said = await refusal(scene, 3, 'cutover');
  expect(said).toMatch(/\.orders: Someone else has written.*key "stray"/);
  expect(said).not.toContain('.merged');

  expect((await destination.collection<any>('orders').deleteOne({ _id: 'stray' })).deletedCount).toBe(1);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  expect(await documentsOf(destination, 'merged')).toEqual([...(await documentsOf(source, 'merged')), { _id: 'b' }]);
  await assertIdentical(source, destination, { collections: ['orders'] });
  await assertIdentical(second, destination, { collections: ['people'] });
});
