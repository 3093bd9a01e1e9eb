/** Makes real servers fail, lag and stall. Each fault ends with its test. */
import { MongoClient } from 'mongodb';
import { onTestFinished } from 'vitest';
import type { Mongod } from './mongod.js';

export type Cure = () => Promise<unknown>;

async function failPoint(host: string, name: string, settings: object): Promise<Cure> {
  const client = new MongoClient(`mongodb://${host}`, { directConnection: true });
  const configure = (fields: object) => client.db('admin').command({ configureFailPoint: name, ...fields });
  const cure = () => configure({ mode: 'off' });
  onTestFinished(() => cure().finally(() => client.close()) as Promise<never>);
  await configure(settings);
  return cure;
}

/** Fails that share of the reads and writes, at random. `how` is the rest of the fail point's data. */
export function failRequests(server: Mongod, share: number, how: object): Promise<Cure> {
  const failCommands = ['insert', 'update', 'delete', 'find', 'getMore', 'aggregate', 'createIndexes', 'listIndexes'];
  const settings = { mode: { activationProbability: share }, data: { failCommands, ...how } };
  return failPoint(server.members[0]!.host, 'failCommand', settings);
}

/** The next such request waits before it takes effect. */
export function holdNextRequest(
  server: Mongod,
  { command, namespace, milliseconds }: { command: string; namespace: string; milliseconds: number },
): Promise<Cure> {
  const data = { failCommands: [command], namespace, blockConnection: true, blockTimeMS: milliseconds };
  return failPoint(server.members[0]!.host, 'failCommand', { mode: { times: 1 }, data });
}

/** A cut-over counts the destination after it has blocked writes, so this holds it there. */
export async function holdCounts({ client }: Mongod): Promise<Cure> {
  const { primary } = await client.db('admin').command({ hello: 1 });
  const data = { failCommands: ['count'], blockConnection: true, blockTimeMS: 25_000 };
  return failPoint(primary, 'failCommand', { mode: 'alwaysOn', data });
}

export async function secondariesOf({ client }: Mongod): Promise<string[]> {
  const { hosts, passives = [], primary } = await client.db('admin').command({ hello: 1 });
  return [...hosts, ...passives].filter((host) => host !== primary);
}

/** The secondaries go on voting, so the primary stays while its commit point does not advance. */
export async function stopReplication(server: Mongod): Promise<Cure> {
  const hosts = await secondariesOf(server);
  const cures = await Promise.all(hosts.map((host) => failPoint(host, 'rsSyncApplyStop', { mode: 'alwaysOn' })));
  return () => Promise.all(cures.map((cure) => cure()));
}
