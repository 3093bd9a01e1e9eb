import type { ChildProcess } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { MongoClient, type MongoClientOptions } from 'mongodb';
import { createClient } from '../../src/mongo/connection/driver.js';
import { LOOPBACK } from '../../src/temporal/free-port.js';
import { killProcess, spawnTethered } from '../../src/temporal/tethered-process.js';
import { findMongodExecutable, type MongoVersion } from './mongod-executable.js';
import { reservePort } from './reserved-port.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';
import { waitFor } from './wait-for.js';

export interface MongodOptions {
  /** 6.0 by default. */
  version?: MongoVersion;
  /** True by default. */
  replicaSet?: boolean;
  /** The size of the replica set, 1 by default. The first member starts as primary. */
  members?: number;
  /** Switches authentication on and creates this user with the role `root`. */
  auth?: { user: string; password: string };
  /** WiredTiger's cache, 0.25 by default. */
  cacheGigabytes?: number;
  args?: string[];
}

export interface Deployment {
  /** Names every member or the router, and holds the credentials if there are any. */
  url: string;
  client: MongoClient;
  /** Ends the servers and removes their data. */
  stop(): Promise<void>;
}

export interface Mongod extends Deployment {
  /** Of the first member. */
  port: number;
  /** Of the first member. A restart changes it. */
  readonly pid: number;
  members: MongodMember[];
  /** SIGKILL for every member. The data stays. */
  kill(): Promise<void>;
  /** Kills what still runs, starts every member on its old port and data, and waits for a primary. */
  restart(): Promise<void>;
}

export class MongodMember {
  private process: ChildProcess | null = null;
  readonly host: string;
  readonly logFile: string;

  constructor(
    private readonly executable: string,
    private readonly folder: string,
    readonly port: number,
    private readonly args: string[],
    private readonly role = { hasData: true },
  ) {
    this.host = `${LOOPBACK}:${port}`;
    this.logFile = join(folder, 'mongod.log');
    mkdirSync(folder);
  }

  get pid(): number {
    if (!this.process?.pid) throw new Error('mongod was never started');
    return this.process.pid;
  }

  async kill(): Promise<void> {
    if (this.process) await killProcess(this.process);
  }

  /** Resolves once the member accepts connections. */
  async restart(): Promise<void> {
    await this.kill();
    const log = openSync(this.logFile, 'w');
    const data = this.role.hasData ? ['--dbpath', this.folder] : [];
    const args = [...data, '--bind_ip', LOOPBACK, '--port', String(this.port), ...this.args];
    const child = spawnTethered(this.executable, args, { stdout: log, stderr: log });
    closeSync(log);
    this.process = child;
    const logged = (): string => readFileSync(this.logFile, 'utf8');
    const ended = (): boolean => child.exitCode !== null || child.signalCode !== null;
    await waitFor(() => ended() || /waiting for connections/i.test(logged()), { what: 'mongod to listen' });
    if (ended()) throw new Error(`mongod ended while starting:\n${logged().slice(-3000)}`);
  }
}

/** Starts a throwaway MongoDB on loopback with test commands enabled. It dies with this process, at the latest. */
export async function startMongod(options: MongodOptions = {}): Promise<Mongod> {
  const { replicaSet = true, members: size = 1, auth, version } = options;
  const executable = await findMongodExecutable(version);
  const folder = createTempFolder('mongod');
  const setName = replicaSet ? `set${randomBytes(4).toString('hex')}` : null;
  const args = serverArguments(options, folder, setName);

  const members: MongodMember[] = [];
  for (let index = 0; index < size; index++) {
    members.push(new MongodMember(executable, join(folder, `member-${index}`), await reservePort(), args));
  }
  const first = members[0]!;
  const credentials = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.password)}@` : '';
  const hosts = members.map((member) => member.host).join(',');
  const url = `mongodb://${credentials}${hosts}/${setName ? `?replicaSet=${setName}` : ''}`;
  const client = clientFor(version, url);

  const kill = async (): Promise<void> => void (await Promise.all(members.map((member) => member.kill())));
  const startMembers = (): Promise<unknown> => Promise.all(members.map((member) => member.restart()));
  const stop = async (): Promise<void> => {
    // A client that closes after its server has died waits for it to come back.
    await Promise.race([client.close().catch(() => undefined), new Promise((resolve) => setTimeout(resolve, 500))]);
    await kill();
    removeTempFolder(folder);
  };

  try {
    await startMembers();
    await initialise(members, setName, options);
    await client.connect();
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    url,
    port: first.port,
    get pid() {
      return first.pid;
    },
    client,
    members,
    kill,
    restart: async () => {
      await startMembers();
      await waitForPrimary(client);
    },
    stop,
  };
}

/** The newest driver refuses 4.2. The older one has the same interface, as far as tests use it. */
export function clientFor(
  version: MongoVersion | undefined,
  url: string,
  options: MongoClientOptions = {},
): MongoClient {
  return version === '4.2' ? createClient('mongodb-compat', url, options) : new MongoClient(url, options);
}

function serverArguments(options: MongodOptions, folder: string, setName: string | null): string[] {
  const { auth, cacheGigabytes = 0.25, args: extra = [] } = options;
  const args = ['--setParameter', 'enableTestCommands=1', '--setParameter', 'diagnosticDataCollectionEnabled=false'];
  if (process.platform !== 'win32') args.push('--nounixsocket');
  if (!extra.includes('--wiredTigerCacheSizeGB')) args.push('--wiredTigerCacheSizeGB', String(cacheGigabytes));
  if (setName) args.push('--replSet', setName);
  if (auth) args.push('--auth');
  if (auth && setName) {
    const keyFile = join(folder, 'key');
    writeFileSync(keyFile, randomBytes(32).toString('hex'), { mode: 0o600 });
    args.push('--keyFile', keyFile);
  }
  return [...args, ...extra];
}

async function initialise(members: MongodMember[], setName: string | null, options: MongodOptions): Promise<void> {
  const { auth, version } = options;
  const direct = clientFor(version, `mongodb://${members[0]!.host}`, { directConnection: true });
  const admin = direct.db('admin');
  try {
    if (setName) {
      await admin.command({
        replSetInitiate: {
          _id: setName,
          members: members.map(({ host }, _id) => ({ _id, host })),
          settings: { electionTimeoutMillis: 2000, heartbeatIntervalMillis: 500 },
        },
      });
      await waitFor(async () => {
        const hello = await admin.command({ isMaster: 1 });
        // Another member may win the first election.
        if (hello.secondary && hello.primary && hello.primary !== hello.me) await admin.command({ replSetStepUp: 1 });
        return hello.ismaster;
      });
    }
    if (auth) await admin.command({ createUser: auth.user, pwd: auth.password, roles: ['root'] });
  } finally {
    await direct.close();
  }
}

async function waitForPrimary(client: MongoClient): Promise<void> {
  await waitFor(async () => (await client.db('admin').command({ isMaster: 1 })).ismaster);
}
