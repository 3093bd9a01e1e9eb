/** Migrates a shop under live writes between two throwaway servers. DEMO_ORDERS sets the shop's size. */
import { once } from 'node:events';
import { copyFileSync, mkdirSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import colors from 'picocolors';
import type { Status } from '../src/index.js';
import { findFreePort } from '../src/temporal/free-port.js';
import { spawnTethered } from '../src/temporal/tethered-process.js';
import { CLI_SCRIPT, createWorkspace, isolatedEnvironment, type Outcome, type Workspace } from '../test/support/cli.js';
import { findMongodExecutable } from '../test/support/mongod-executable.js';
import { startMongod } from '../test/support/mongod.js';
import { assertIdentical, fingerprint } from '../test/support/oracle.js';
import { Shop } from './shop.js';

const ORDERS = Number(process.env.DEMO_ORDERS) || 30_000;
const WATCH_SECONDS = Number(process.env.DEMO_WATCH_SECONDS ?? (process.stdout.isTTY ? 15 : 0));
const CONFIG = 'shop.json';
const HTML_REPORT = resolve('.docferry', 'demo-report.html');

// However this process ends, its servers and commands die with it. An ordinary exit also removes their folders.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));

heading('1. Two throwaway MongoDB servers, and a shop on the first');
await findMongodExecutable();
const [source, destination] = await Promise.all([startMongod(), startMongod()]);
const [oldShop, newShop] = [source.client.db('shop'), destination.client.db('shop')];
const shop = new Shop(oldShop);
await shop.seed(ORDERS);
console.log(`Source       ${source.url}\nDestination  ${destination.url}`);
console.log(`${ORDERS.toLocaleString('en-US')} orders with their customers, products and carts; a validator; a view;`);
console.log('unique, compound, partial, text, geospatial and TTL indexes.');

const env = { SOURCE_URL: source.url, DESTINATION_URL: destination.url };
const workspace = await createWorkspace({ env });
copyFileSync(new URL(CONFIG, import.meta.url), join(workspace.dir, CONFIG));

const port = await findFreePort();
const RUN = ['run', CONFIG, '--metrics', String(port)];
heading(`2. docferry ${RUN.join(' ')}`);
console.log('The shop keeps taking orders. When the destination has caught up, the shop stops writing');
console.log('and `docferry cutover` is run beside this command.');
console.log(`Watch it in a browser: http://127.0.0.1:${port}/`);
console.log(`The cut-over waits ${WATCH_SECONDS} s for that; DEMO_WATCH_SECONDS sets the time.\n`);
const closing = new AbortController();
const trading = shop.trade(closing.signal);
await Promise.all([runOnThisTerminal(workspace), cutOverWhenReady(workspace)]);
console.log(`The shop made ${await trading} writes during the migration.`);

heading("3. An independent check, by the servers' own dbHash");
await showHashes(oldShop, newShop);
await assertIdentical(oldShop, newShop);
console.log(colors.green('Documents, indexes, options and views are identical.'));

heading('4. docferry report');
mkdirSync(dirname(HTML_REPORT), { recursive: true });
console.log(succeeded(await workspace.run(['report', '--html', HTML_REPORT])).stdout.trim());
console.log(`\nThe report as a page: ${HTML_REPORT}`);

await Promise.all([workspace.dispose(), source.stop(), destination.stop()]);

function heading(text: string): void {
  console.log(`\n${colors.bold(text)}`);
}

/** With this terminal as its own, docferry draws its progress bars. */
async function runOnThisTerminal({ dir }: Workspace): Promise<void> {
  const run = spawnTethered(process.execPath, [CLI_SCRIPT, ...RUN], {
    cwd: dir,
    env: { ...isolatedEnvironment(), ...env },
    stdout: 'inherit',
    stderr: 'inherit',
  });
  const [code] = await once(run, 'exit');
  if (code !== 0) throw new Error(`docferry run ended with exit code ${code}`);
}

async function cutOverWhenReady({ run }: Workspace): Promise<void> {
  const isReady = async (): Promise<boolean> => {
    if ((await newShop.collection('orders').estimatedDocumentCount()) < ORDERS) return false;
    const status = (await (await fetch(`http://127.0.0.1:${port}/status`)).json()) as Status;
    return status.canCutOver && status.changesApplied > 0;
  };
  while (!(await isReady())) await sleep(1000);
  await sleep(WATCH_SECONDS * 1000);
  closing.abort();
  await trading;
  succeeded(await run(['cutover']));
}

function succeeded(outcome: Outcome): Outcome {
  if (outcome.code !== 0) throw new Error(`docferry ended with exit code ${outcome.code}:\n${outcome.stderr}`);
  return outcome;
}

async function showHashes(left: Db, right: Db): Promise<void> {
  const [before, after] = await Promise.all([fingerprint(left), fingerprint(right)]);
  const row = (name: string, count: unknown, ...hashes: unknown[]): void =>
    console.log(
      `${name.padEnd(12)}${String(count).padStart(9)}  ${hashes.map((hash) => String(hash).padEnd(14)).join('')}`.trimEnd(),
    );
  row('Collection', 'Documents', 'Source', 'Destination');
  for (const name of Object.keys(before).sort()) {
    const { count, hash } = before[name]!;
    if (hash) row(name, count, hash.slice(0, 12), after[name]?.hash?.slice(0, 12));
  }
}
