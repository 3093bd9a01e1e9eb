import { mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { createWorkspace } from '../../support/cli.js';
import { descendantsOf, listProcesses } from '../../support/process.js';
import { waitFor } from '../../support/wait-for.js';

const TSX = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href;
const DEMO = fileURLToPath(new URL('../../../demo/main.ts', import.meta.url));

async function startDemo() {
  const workspace = await createWorkspace({ command: [process.execPath, '--import', TSX, DEMO] });
  onTestFinished(() => workspace.dispose());
  const temp = join(workspace.dir, 'temp');
  mkdirSync(temp);
  const demo = workspace.spawn([], { env: { DEMO_ORDERS: '500', DOCFERRY_TEST_TEMP: temp } });
  const servers = () => listProcesses().filter(({ command }) => command.includes(temp));
  return { demo, dir: workspace.dir, temp, servers };
}

test('the demo migrates under live writes, cuts over, checks, reports and leaves nothing', async () => {
  const { demo, dir, temp, servers } = await startDemo();
  const { code, stdout } = await demo.exited;
  expect(code, demo.output).toBe(0);
  const [, page] = /Watch it in a browser: (\S+)/.exec(stdout)!;
  expect(demo.output).toContain(`Live page: ${page}`);
  expect(stdout).toMatch(/The shop made [1-9]\d* writes/);
  const [, orders] = /^orders +(\d+) +([\da-f]{12}) +\2$/m.exec(stdout)!;
  expect(Number(orders)).toBeGreaterThan(501);
  expect(readFileSync(join(dir, '.docferry', 'demo-report.html'), 'utf8')).toContain('shop.orders');
  await waitFor(() => servers().length === 0, { timeoutMs: 10_000 });
  expect(readdirSync(temp)).toEqual([]);
});

test('Ctrl-C ends the demo with all its processes and folders', async () => {
  const { demo, temp, servers } = await startDemo();
  await waitFor(() => demo.hasExited || servers().some(({ command }) => command.includes('start-dev')), {
    intervalMs: 200,
  });
  const started = descendantsOf(demo.pid).map(({ pid }) => pid);
  expect(started.length).toBeGreaterThanOrEqual(5);

  demo.signalGroup('SIGINT');
  expect((await demo.exited).code).toBe(130);
  const survivors = () => [...servers(), ...listProcesses().filter(({ pid }) => started.includes(pid))];
  await waitFor(() => survivors().length === 0, { timeoutMs: 10_000 });
  expect(readdirSync(temp)).toEqual([]);
});
