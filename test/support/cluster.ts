/** Real sharded clusters: a config server, two shards of one member each, and a router. */
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Db, type Document, MinKey, type MongoClient } from 'mongodb';
import { findMongodExecutable, findMongosExecutable, type MongoVersion } from './mongod-executable.js';
import { clientFor, type Deployment, MongodMember, type MongodOptions } from './mongod.js';
import { reservePort } from './reserved-port.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';
import { waitFor } from './wait-for.js';

export type ClusterOptions = Pick<MongodOptions, 'version' | 'auth'>;

/** Each names a router of a cluster with at least two shards, and a login with the role root if it demands one. */
export const OUTSIDE_CLUSTERS = {
  source: process.env.DOCFERRY_TEST_SOURCE_CLUSTER,
  destination: process.env.DOCFERRY_TEST_DESTINATION_CLUSTER,
};

export interface Cluster extends Deployment {
  /** By name, the shards' own processes and direct connections to them. None for an outside cluster. */
  shards: Map<string, { pid: number; client: MongoClient }>;
  /** Starts another router, which ends with the cluster. Null for an outside cluster. */
  addRouter: (() => Promise<MongoClient>) | null;
  /** Starts an empty shard and adds it. The name may be that of a removed one. Null for an outside cluster. */
  addShard: ((name: string) => Promise<void>) | null;
  /**
   * Moves a shard's chunks to another, removes it and ends its process. It must be no database's primary shard, since
   * `movePrimary` gives collections new UUIDs. Null for an outside cluster.
   */
  removeShard: ((name: string) => Promise<void>) | null;
}

const parameter = (setting: string) => ['--setParameter', setting];

/** The outside cluster that is named for this side, or else a new one. */
export async function clusterFor(side: keyof typeof OUTSIDE_CLUSTERS, options: ClusterOptions = {}): Promise<Cluster> {
  const url = OUTSIDE_CLUSTERS[side];
  if (!url) return startCluster(options);
  const client = await clientFor(undefined, url).connect();
  return {
    url,
    client,
    shards: new Map(),
    addRouter: null,
    addShard: null,
    removeShard: null,
    stop: () => client.close(),
  };
}

export async function startCluster({ version, auth }: ClusterOptions = {}): Promise<Cluster> {
  const [mongod, mongos] = [await findMongodExecutable(version), await findMongosExecutable(version)];
  if (!mongos) throw new Error(`No mongos lies beside ${mongod}.`);
  const folder = createTempFolder('cluster');
  const keyFile = join(folder, 'key');
  writeFileSync(keyFile, randomBytes(32).toString('hex'), { mode: 0o600 });
  const common = [
    ...parameter('enableTestCommands=1'),
    ...parameter('diagnosticDataCollectionEnabled=false'),
    ...(process.platform === 'win32' ? [] : ['--nounixsocket']),
    ...(auth ? ['--keyFile', keyFile] : []),
  ];
  const setOf = async (name: string, role: string) => {
    // Resharding lasts at least five minutes by default.
    const quick = version === '4.2' ? [] : parameter('reshardingMinimumOperationDurationMillis=0');
    const args = [...common, ...quick, role, '--replSet', name, '--wiredTigerCacheSizeGB', '0.25'];
    const port = await reservePort();
    return { name, member: new MongodMember(mongod, join(folder, `${name}-${port}`), port, args) };
  };
  const config = await setOf('config', '--configsvr');
  const shards = [await setOf('left', '--shardsvr'), await setOf('right', '--shardsvr')];
  const routing = [...common, '--configdb', `config/${config.member.host}`];
  const routers: MongodMember[] = [];
  const newRouter = async () => {
    const home = join(folder, `router-${routers.length}`);
    routers.push(new MongodMember(mongos, home, await reservePort(), routing, { hasData: false }));
    return routers.at(-1)!;
  };
  const router = await newRouter();

  const login = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.password)}@` : '';
  const url = `mongodb://${login}${router.host}/`;
  const clients: MongoClient[] = [];
  const connectTo = ({ host }: MongodMember) => {
    clients.push(clientFor(version, `mongodb://${login}${host}/`, { directConnection: true }));
    return clients.at(-1)!;
  };
  const client = connectTo(router);
  const addRouter = async () => {
    const added = await newRouter();
    await added.restart();
    return connectTo(added);
  };
  const stop = async (): Promise<void> => {
    const closed = Promise.allSettled(clients.map((it) => it.close()));
    await Promise.race([closed, new Promise((resolve) => setTimeout(resolve, 500))]);
    await Promise.all([...routers, config.member, ...shards.map(({ member }) => member)].map((it) => it.kill()));
    removeTempFolder(folder);
  };
  try {
    await Promise.all([config, ...shards].map(({ name, member }) => initiate(name, member, version)));
    // A shard has users of its own, which the tests need to look behind the router.
    if (auth) for (const { member } of shards) await createRoot(member, version, auth);
    await router.restart();
    if (auth) await createRoot(router, version, auth);
    for (const { name, member } of shards) await client.db('admin').command({ addShard: `${name}/${member.host}` });
  } catch (error) {
    await stop();
    throw error;
  }
  const direct = new Map(shards.map(({ name, member }) => [name, { pid: member.pid, client: connectTo(member) }]));
  const addShard = async (name: string) => {
    const { member } = await setOf(name, '--shardsvr');
    shards.push({ name, member });
    await initiate(name, member, version);
    if (auth) await createRoot(member, version, auth);
    await client.db('admin').command({ addShard: `${name}/${member.host}` });
    direct.set(name, { pid: member.pid, client: connectTo(member) });
  };
  const removeShard = async (name: string) => {
    await drainShard(client, name);
    await waitFor(async () => (await client.db('admin').command({ removeShard: name })).state === 'completed');
    await direct.get(name)?.client.close();
    direct.delete(name);
    await shards.findLast((it) => it.name === name)?.member.kill();
  };
  return { url, client, shards: direct, addRouter, addShard, removeShard, stop };
}

/** Moves every chunk of a shard to the first other one, without waiting for the balancer. */
export async function drainShard(client: MongoClient, name: string): Promise<void> {
  const [admin, config] = [client.db('admin'), client.db('config')];
  const to = (await shardNames(admin)).find((other) => other !== name);
  for (const { ns, uuid, min, max } of await config.collection('chunks').find({ shard: name }).toArray()) {
    // From 5.0 on, a chunk has its collection's UUID in place of its name.
    const moveChunk = ns ?? (await config.collection('collections').findOne({ uuid }))?._id;
    await admin.command({ moveChunk, bounds: [min, max], to, _waitForDelete: true });
  }
}

async function initiate(name: string, member: MongodMember, version: MongoVersion | undefined): Promise<void> {
  await member.restart();
  await asLocalhost(member, version, async (client) => {
    const admin = client.db('admin');
    const members = [{ _id: 0, host: member.host }];
    await admin.command({ replSetInitiate: { _id: name, members, configsvr: name === 'config' } });
    await waitFor(async () => (await admin.command({ isMaster: 1 })).ismaster);
  });
}

function createRoot(member: MongodMember, version: MongoVersion | undefined, auth: { user: string; password: string }) {
  const command = { createUser: auth.user, pwd: auth.password, roles: ['root'] };
  return asLocalhost(member, version, (client) => client.db('admin').command(command));
}

async function asLocalhost(
  member: MongodMember,
  version: MongoVersion | undefined,
  use: (client: MongoClient) => Promise<unknown>,
): Promise<void> {
  const client = clientFor(version, `mongodb://${member.host}`, { directConnection: true });
  await use(client).finally(() => client.close());
}

export async function shardNames({ client }: Db): Promise<string[]> {
  return (await client.db('admin').command({ listShards: 1 })).shards.map(({ _id }: Document) => _id);
}

/** Shards a collection. With `middle`, what lies below it goes to the first shard, and the rest to the second. */
export async function shard(db: Db, collection: string, key: Document, { middle, ...options }: Document = {}) {
  const [admin, name] = [db.client.db('admin'), `${db.databaseName}.${collection}`];
  await admin.command({ enableSharding: db.databaseName });
  await admin.command({ shardCollection: name, key, ...options });
  if (middle) {
    const [first, second] = await shardNames(db);
    await admin.command({ split: name, middle });
    const lowest = Object.fromEntries(Object.keys(key).map((path) => [path, new MinKey()]));
    await admin.command({ moveChunk: name, bounds: [lowest, middle], to: first, _waitForDelete: true });
    await admin.command({ moveChunk: name, find: middle, to: second, _waitForDelete: true });
  }
  return db.collection<any>(collection);
}

/** From the cluster's own catalog; undefined unless it is sharded. */
export async function shardKeyOf(db: Db, collection: string): Promise<Document | undefined> {
  const _id = `${db.databaseName}.${collection}`;
  const entry = await db.client
    .db('config')
    .collection<any>('collections')
    .findOne({ _id, dropped: { $ne: true } });
  return entry ? { key: entry.key, unique: entry.unique } : undefined;
}

/** How many documents each shard holds. */
export async function spreadOf(db: Db, collection: string): Promise<number[]> {
  const stats = await db
    .collection(collection)
    .aggregate([{ $collStats: { count: {} } }])
    .toArray();
  return stats.map(({ count }) => count);
}
