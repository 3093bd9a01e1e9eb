import type { Db } from 'mongodb';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import type { JobStatus } from '../../src/job/status.js';
import { createWorkspace, type Outcome, type Workspace } from './cli.js';
import { type Deployment, type Mongod, type MongodOptions, startMongod } from './mongod.js';
import { startTemporal, type TemporalServer } from './temporal.js';
import { waitFor } from './wait-for.js';

/** One test's migration: a database of its own on both servers, and a config that moves it. */
export interface Scene {
  name: string;
  source: Db;
  destination: Db;
  workspace: Workspace;
  /** Writes migration.json. `task` and `settings` are laid over the smallest config. */
  configure(task?: object, settings?: object): void;
  /** Runs a command on migration.json with `--json`, and requires the exit code. */
  expectExit(code: number, command: string, ...flags: string[]): Promise<JobStatus>;
  start(command: string, ...flags: string[]): ReturnType<Workspace['spawn']>;
  status(): Promise<JobStatus>;
  until(condition: (status: JobStatus) => unknown, what?: string, timeoutMs?: number): Promise<JobStatus>;
  /** Every finding of a job, from the report. */
  findings(job?: string): Promise<any[]>;
}

export interface Stage<Source = Mongod, Destination = Mongod> {
  readonly source: Source;
  readonly destination: Destination;
  readonly temporal: TemporalServer;
  scene(options?: { embeddedTemporal?: boolean }): Promise<Scene>;
}

/** Two MongoDB servers and a Temporal server for all tests of a file. */
export function useStage(
  options: { source?: MongodOptions; destination?: MongodOptions; temporal?: Record<string, number> } = {},
): Stage {
  return useStageOf(
    { source: () => startMongod(options.source), destination: () => startMongod(options.destination) },
    options,
  );
}

/** The same with any deployments. `prefix` begins the name of each scene. */
export function useStageOf<Source extends Deployment, Destination extends Deployment>(
  start: { source: () => Promise<Source>; destination: () => Promise<Destination> },
  { temporal, prefix = 'db' }: { temporal?: Record<string, number>; prefix?: string } = {},
): Stage<Source, Destination> {
  const servers = {} as { source: Source; destination: Destination; temporal: TemporalServer };
  const workspaces: Workspace[] = [];
  let scenes = 0;

  beforeAll(async () => {
    [servers.source, servers.destination, servers.temporal] = await Promise.all([
      start.source(),
      start.destination(),
      startTemporal(temporal),
    ]);
  });
  afterEach(() => Promise.all(workspaces.splice(0).map((workspace) => workspace.dispose())));
  afterAll(() => Promise.all([servers.source, servers.destination, servers.temporal].map((it) => it?.stop())));

  const scene: Stage['scene'] = async ({ embeddedTemporal = false } = {}) => {
    const name = `${prefix}${++scenes}`;
    const workspace = await createWorkspace({ env: embeddedTemporal ? {} : servers.temporal.env });
    workspaces.push(workspace);
    const configure: Scene['configure'] = (task = {}, settings = {}) =>
      void workspace.writeConfig({
        name,
        servers: { old: { url: servers.source.url }, new: { url: servers.destination.url } },
        tasks: [
          {
            migrationUnit: 'DATABASE',
            source: { serverName: 'old', databases: [name] },
            destination: { serverName: 'new' },
            ...task,
          },
        ],
        ...settings,
      });
    configure();
    const start: Scene['start'] = (command, ...flags) =>
      workspace.spawn([command, 'migration.json', '--json', ...flags]);
    const expectExit: Scene['expectExit'] = async (code, command, ...flags) =>
      exitedWith(code, await start(command, ...flags).exited);
    const status = () => expectExit(0, 'status');
    return {
      name,
      source: servers.source.client.db(name),
      destination: servers.destination.client.db(name),
      workspace,
      configure,
      start,
      expectExit,
      status,
      until: (condition, what = String(condition), timeoutMs = 120_000) =>
        waitFor(
          async () => {
            const seen = await watchedStatus(servers.temporal, name, embeddedTemporal ? status : null);
            if (seen && condition(seen)) return seen;
            // It becomes the cause of a timeout.
            throw new Error(`The last status was ${JSON.stringify(seen).slice(0, 4000)}`);
          },
          { what, timeoutMs, intervalMs: 200 },
        ),
      findings: async (job = 'migrate') => {
        const outcome = await workspace.run(['report', 'migration.json', '--differences', '--job', job]);
        return outcome.stdout
          .split('\n')
          .filter(Boolean)
          .map((line) => JSON.parse(line));
      },
    };
  };
  return Object.assign(servers, { scene });
}

export function exitedWith(code: number, outcome: Outcome): JobStatus {
  expect(outcome.code, `${outcome.stderr}\n${outcome.stdout.slice(0, 6000)}`).toBe(code);
  return outcome.json as JobStatus;
}

export function collectionIn(status: JobStatus, name: string): JobStatus['collections'][number] {
  const found = status.collections.find(({ source }) => source.endsWith(`.${name}`));
  if (!found) throw new Error(`the status lists no ${name}`);
  return found;
}

/** Fills a collection on the server itself, which is far quicker than inserting from here. */
export async function seed(db: Db, collection: string, count: number, padding = 100): Promise<void> {
  const fields = { _id: '$n', group: { $mod: ['$n', 7] }, nested: { n: '$n' }, text: 'x'.repeat(padding) };
  await db
    .aggregate([
      { $documents: [{ block: { $range: [0, count, 1000] } }] },
      { $unwind: '$block' },
      { $project: { n: { $range: ['$block', { $min: [count, { $add: ['$block', 1000] }] }] } } },
      { $unwind: '$n' },
      { $replaceWith: fields },
      { $merge: collection },
    ])
    .toArray();
}

/** Polling the heartbeat costs a fraction of starting the command each time. */
async function watchedStatus(temporal: TemporalServer, name: string, viaCommand: (() => Promise<JobStatus>) | null) {
  if (viaCommand) return viaCommand();
  for (const id of [`${name}:rollback`, name]) {
    const described = await temporal.client.workflow
      .getHandle(id)
      .describe()
      .catch(() => null);
    const watch = described?.raw.pendingActivities?.find(({ activityType }) => activityType?.name === 'watch');
    const data = watch?.heartbeatDetails?.payloads?.[0]?.data;
    if (data?.length) return JSON.parse(Buffer.from(data).toString()) as JobStatus;
  }
  return null;
}
