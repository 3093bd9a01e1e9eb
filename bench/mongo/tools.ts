/** How each tool is run. Peers keep their defaults, except where a comment says otherwise. */
import { fileURLToPath } from 'node:url';
import { findOnPath } from '../../src/temporal/executable-lookup.js';
import { findFreePort } from '../../src/temporal/free-port.js';
import type { Running } from '../../test/support/process.js';
import { hasOnlyLoopback } from '../confinement.js';
import { DOCFERRY, PLAIN_LOOP } from '../targets.js';
import { succeeded, type Trial } from '../trial.js';
import { collectionName } from './datasets.js';

const PLAIN_LOOP_SCRIPT = fileURLToPath(new URL('../programs/plain-loop.mjs', import.meta.url));

export interface Job {
  trial: Trial;
  source: { url: string };
  destination: { url: string };
  database: string;
}

export interface Tool {
  name: string;
  /** Why it cannot run here. */
  skip: string | null;
  copiesIndexes: boolean;
  /** Resolves when the copy is complete. */
  copy?(job: Job): Promise<unknown>;
  /** Throws unless the tool finds both sides equal. */
  compare?(job: Job): Promise<unknown>;
  /** Starts a copy that then follows changes. `isReady` is for a tool that still has work after the data is there. */
  stream?(job: Job): Promise<{ running: Running; isReady?(): Promise<boolean> }>;
}

/** Writes docferry's config for a job, and returns its path. */
export function writeConfig({ trial, source, destination, database }: Job, settings = {}, taskSettings = {}): string {
  return trial.workspace.writeConfig({
    servers: { old: { url: source.url }, new: { url: destination.url } },
    tasks: [
      {
        migrationUnit: 'DATABASE',
        source: { serverName: 'old', databases: [database] },
        destination: { serverName: 'new' },
        ...taskSettings,
      },
    ],
    ...settings,
  });
}

export const docferry = {
  name: DOCFERRY,
  skip: null,
  copiesIndexes: true,
  copy: (job, taskSettings = {}) =>
    succeeded(job.trial.workspace.spawn(['run', writeConfig(job, {}, taskSettings), '--no-verify'])),
  compare: (job) => succeeded(job.trial.workspace.spawn(['compare', writeConfig(job)])),
  stream: async (job, flags: string[] = []) => {
    const { workspace } = job.trial;
    return {
      running: workspace.spawn(['run', writeConfig(job, { mode: 'online' }), ...flags]),
      isReady: async () => (await workspace.run(['status', '--json'])).json?.canCutOver === true,
    };
  },
} satisfies Tool;

function startPlainLoop(kind: string, { trial, source, destination, database }: Job): Running {
  return trial.spawn(process.execPath, [PLAIN_LOOP_SCRIPT, kind, source.url, destination.url, database]);
}

const plainLoop: Tool = {
  name: PLAIN_LOOP,
  skip: null,
  copiesIndexes: false,
  copy: (job) => succeeded(startPlainLoop('copy', job)),
  compare: (job) => succeeded(startPlainLoop('compare', job)),
  stream: async (job) => ({ running: startPlainLoop('stream', job) }),
};

const dumpAndRestore: Tool = {
  name: 'mongodump',
  skip: unlessOnPath('mongodump') ?? unlessOnPath('mongorestore'),
  copiesIndexes: true,
  copy: ({ trial, source, destination, database }) => {
    // Four insertion workers are faster than the default of one.
    const restore = 'mongorestore --uri "$2" --archive --numInsertionWorkersPerCollection 4';
    const pipeline = `mongodump --uri "$1" --db "$3" --archive | ${restore}`;
    return succeeded(
      trial.spawn('bash', ['-o', 'pipefail', '-c', pipeline, '-', source.url, destination.url, database]),
    );
  },
};

async function startDsync({ trial, source, destination, database }: Job, flags: string[]): Promise<Running> {
  const web = ['--web-host', '127.0.0.1', '--web-port', String(await findFreePort())];
  return trial.spawn('dsync', [...web, '--namespace', database, ...flags, source.url, destination.url]);
}

const dsync: Tool = {
  name: 'dsync',
  skip: unlessOnPath('dsync'),
  copiesIndexes: false,
  copy: async (job) => succeeded(await startDsync(job, ['--mode', 'InitialSync'])),
  compare: async (job) => {
    const running = await startDsync(job, ['--verify']);
    await succeeded(running);
    if (!running.output.includes('Data integrity check: OK')) throw new Error('it did not report equal sides');
  },
  stream: async (job) => ({ running: await startDsync(job, []) }),
};

interface ClusterSyncStatus {
  state: string;
  error?: string;
  initialSync?: { completed: boolean; cloneCompleted: boolean };
}

async function startClusterSync({ trial, source, destination, database }: Job) {
  const port = await findFreePort();
  const running = trial.spawn('pcsm', ['--source', source.url, '--target', destination.url, '--port', String(port)]);
  const status = async (): Promise<ClusterSyncStatus> => {
    const reply = await callApi<ClusterSyncStatus>(port, '/status');
    if (reply.error) throw new Error(reply.error);
    return reply;
  };
  await trial.until(running, () => status().catch(() => null));
  await callApi(port, '/start', { includeNamespaces: [`${database}.*`] });
  return { running, status };
}

const clusterSync: Tool = {
  name: 'pcsm',
  skip: unlessOnPath('pcsm'),
  copiesIndexes: true,
  // It has no offline mode. Its clock stops with the clone, before it would replay changes and finalize.
  copy: async (job) => {
    const { running, status } = await startClusterSync(job);
    await job.trial.until(running, async () => (await status()).initialSync?.cloneCompleted);
  },
  stream: async (job) => {
    const { running, status } = await startClusterSync(job);
    return { running, isReady: async () => (await status()).initialSync?.completed === true };
  },
};

const migrationVerifier: Tool = {
  name: 'migration-verifier',
  skip:
    unlessOnPath('migration_verifier') ??
    (hasOnlyLoopback() ? null : 'it listens on all interfaces, and this run has no network namespace of its own'),
  copiesIndexes: false,
  compare: async ({ trial, source, destination, database }) => {
    const port = await findFreePort();
    const namespace = `${database}.${collectionName(0)}`;
    const running = trial.spawn('migration_verifier', [
      ...['--srcURI', source.url, '--dstURI', destination.url, '--serverPort', String(port)],
      ...['--srcNamespace', namespace, '--dstNamespace', namespace, '--clean', '--start'],
    ]);
    // Its clock stops with the first full pass, before the rechecks that only live data needs.
    await trial.until(running, async () => /mismatches found[.,]/i.test(running.output));
    if (!running.output.includes('No mismatches found,')) throw new Error('it did not report equal sides');
  },
};

export const TOOLS: Tool[] = [docferry, plainLoop, dumpAndRestore, dsync, clusterSync, migrationVerifier];

function unlessOnPath(program: string): string | null {
  return findOnPath(program) ? null : `\`${program}\` is not on PATH`;
}

async function callApi<Reply>(port: number, path: string, body?: object): Promise<Reply> {
  const request = body && {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  };
  const response = await fetch(`http://127.0.0.1:${port}${path}`, request);
  if (!response.ok) throw new Error(`${path} answered ${response.status}`);
  return (await response.json()) as Reply;
}
