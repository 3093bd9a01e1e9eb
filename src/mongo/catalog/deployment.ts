import { deserialize } from 'bson';
import type { Deployments } from '../../job/job.js';
import type { Hello } from '../connection/capabilities.js';
import { allOf } from '../connection/cursor.js';
import { Code, codeOf, ReportedError, unlessRefused } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import { retrying } from '../connection/retry.js';
import type { Server } from '../connection/server.js';

interface ReplicaSetConfig {
  members?: { host: string }[];
  settings?: { replicaSetId?: { toString(): string } };
}

/** Servers that would not give their id. Asking again would only fill their logs. */
const withoutId = new WeakSet<Server>();

/** A standalone server and a managed service have no identity to read. Their collections' UUIDs stand in for it. */
export async function deploymentsOf(servers: Server[]): Promise<Deployments> {
  const read = servers.map(async (server) => [server.label, await factsOf(server)] as const);
  return Object.fromEntries(await Promise.all(read));
}

/** A direct connection reads from whichever member it reaches, and one that lags looks like a quiet source. */
export async function isPrimary(server: Server): Promise<boolean> {
  if (server.capabilities.topology === 'managed service') return true;
  return retrying(async () => {
    const { ismaster, isWritablePrimary } = await server.once<Hello>('admin', { isMaster: 1 });
    const answer = ismaster ?? isWritablePrimary ?? true;
    // Any other connection has met a member that has just stepped down, and will find its successor.
    if (!answer && !server.isDirect) throw new ReportedError(Code.notWritablePrimary, 'not primary');
    return answer;
  });
}

export const NOT_PRIMARY = {
  message: 'The source is not a primary, so it may lack the latest writes.',
  remedy:
    'Name the whole replica set in its URL, without directConnection, or step this member up. "readPreference": "secondaryPreferred" keeps the copy off the primary.',
};

/** A replica set's members as it names them, and the name of this one. Only its configuration lists hidden members. */
export async function membersOf(server: Server): Promise<{ members: string[]; me: string | null }> {
  if (server.capabilities.topology !== 'replica set') return { members: [], me: null };
  type Listed = { hosts?: string[]; passives?: string[]; arbiters?: string[]; me?: string };
  const [{ hosts = [], passives = [], arbiters = [], me }, config] = await Promise.all([
    server.command<Listed>('admin', { isMaster: 1 }),
    unlessRefused(replicaSetConfig(server)),
  ]);
  const members = config?.members?.map(({ host }) => host) ?? [...hosts, ...passives, ...arbiters];
  return { members: members.map((host) => host.toLowerCase()), me: me?.toLowerCase() ?? null };
}

export async function factsOf(server: Server): Promise<Record<string, string>> {
  const { topology } = server.capabilities;
  if (topology === 'standalone' || topology === 'managed service') return {};
  const [{ setName }, id] = await Promise.all([
    server.command<Hello>('admin', { isMaster: 1 }),
    withoutId.has(server) ? null : unlessRefused(topology === 'replica set' ? replicaSetId(server) : clusterId(server)),
  ]);
  if (id === null) withoutId.add(server);
  return { ...(setName && { 'replica set name': setName }), ...(id && { [`${topology} id`]: id }) };
}

async function replicaSetId(server: Server): Promise<string | null> {
  return (await replicaSetConfig(server))?.settings?.replicaSetId?.toString() ?? null;
}

async function replicaSetConfig(server: Server): Promise<ReplicaSetConfig | undefined> {
  return (await server.command<{ config?: ReplicaSetConfig }>('admin', { replSetGetConfig: 1 })).config;
}

async function clusterId(server: Server): Promise<string | null> {
  const [version] = await allOf(server.cursor('config', () => ({ find: 'version', limit: 1 })));
  return (version && (deserialize(version) as { clusterId?: { toString(): string } }).clusterId?.toString()) ?? null;
}

/** Two URLs can name one server, so its process is asked. Routers of one cluster are different processes. */
export function isSameServer(a: Server, b: Server, sharesCollection: boolean): boolean {
  const [ours, theirs] = [a, b].map(({ hello }) => hello.topologyVersion?.processId?.toString());
  if (a.address === b.address || (ours !== undefined && ours === theirs)) return true;
  const toldApart = ours !== undefined && theirs !== undefined && a.capabilities.topology !== 'sharded cluster';
  return !toldApart && sharesCollection;
}

/** The name of the service that runs it and keeps its users to itself. Atlas is known only by its addresses. */
export function hostedService({ address, capabilities }: Pick<Server, 'address' | 'capabilities'>): string | null {
  if (capabilities.topology === 'managed service') return capabilities.brand;
  return /\.mongodb(gov)?\.net(:\d+)?(,|$)/i.test(address) ? 'Atlas' : null;
}

const PATIENCE_MS = 2000;

/**
 * MongoDB 4.0 to 4.4 can run without them. Its status says so only to a monitoring role, so this tries one, on a
 * collection that the user may read. Any other failure is for the reads that follow to meet.
 */
export async function lacksMajorityReads(server: Server, namespace: Namespace): Promise<boolean> {
  if (!server.capabilities.optionalMajorityReads) return false;
  const read = {
    find: namespace.collection,
    limit: 1,
    singleBatch: true,
    projection: { _id: 1 },
    readConcern: { level: 'majority' },
    maxTimeMS: PATIENCE_MS,
  };
  return server.once(namespace.database, read).then(
    () => false,
    (error: unknown) => codeOf(error) === Code.majorityReadsOff,
  );
}
