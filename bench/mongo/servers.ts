import { totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';
import { MongoClient } from 'mongodb';
import { findFreePort, LOOPBACK } from '../../src/temporal/free-port.js';
import { startMongod } from '../../test/support/mongod.js';
import { startProcess } from '../../test/support/process.js';
import { waitFor } from '../../test/support/wait-for.js';
import type { Bench } from '../scenario.js';
import type { Trial } from '../trial.js';

const DELAY_PROXY = fileURLToPath(new URL('../programs/delay-proxy.mjs', import.meta.url));

/** A replica set of one member. */
export interface Server {
  /** For the tools. */
  url: string;
  port: number;
  pid: number;
  /** For the benchmark's own work. It never goes through a proxy. */
  client: MongoClient;
  stop(): Promise<void>;
}

export async function startServer(): Promise<Server> {
  const cacheGigabytes = Math.min(4, Math.max(1, Math.floor(totalmem() / 2 ** 30 / 6)));
  const mongod = await startMongod({ cacheGigabytes, args: ['--oplogSize', '2048'] });
  await mongod.client.close();
  const client = new MongoClient(`mongodb://${LOOPBACK}:${mongod.port}`, { directConnection: true });
  return { url: mongod.url, port: mongod.port, pid: mongod.pid, client, stop: () => client.close().then(mongod.stop) };
}

export function sharedSource(bench: Bench): Promise<Server> {
  return bench.shared('mongo source', startServer, (server) => server.stop());
}

/** A new server for each round, so that no tool pays for what the one before it wrote. */
export async function freshDestination(trial: Trial): Promise<Server> {
  const server = await startServer();
  trial.defer(() => server.stop());
  return server;
}

/** Writes out what seeding left in the cache, which would otherwise happen on a tool's clock. */
export async function settle(server: Server): Promise<void> {
  await server.client.db('admin').command({ fsync: 1 });
}

/**
 * The server as seen through a proxy that delays each direction, until the trial ends. The set advertises the proxy as
 * its member, or drivers would discover the direct address.
 */
export async function behindDelay(trial: Trial, server: Server, delayMs: number): Promise<Server> {
  const port = await findFreePort();
  const proxy = startProcess(process.execPath, [DELAY_PROXY, ...[port, server.port, delayMs].map(String)]);
  trial.defer(() => proxy.killGroup());
  await waitFor(() => proxy.stdout, { what: 'the proxy to listen' });
  await advertise(server, port);
  trial.defer(() => advertise(server, server.port));
  return { ...server, url: server.url.replace(`:${server.port}/`, `:${port}/`) };
}

async function advertise(server: Server, port: number): Promise<void> {
  const admin = server.client.db('admin');
  const host = `${LOOPBACK}:${port}`;
  const { config } = await admin.command({ replSetGetConfig: 1 });
  await admin.command({ replSetReconfig: { ...config, members: [{ _id: 0, host }] }, force: true });
  await waitFor(async () => {
    const hello = await admin.command({ hello: 1 });
    return hello.isWritablePrimary && hello.me === host;
  });
}
