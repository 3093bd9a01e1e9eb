/** What differs between the servers of one seed and the next. */
import type { Db } from 'mongodb';
import { type Cluster, shardKeyOf } from '../cluster.js';
import type { Deployment } from '../mongod.js';
import type { Random } from '../random.js';

/** A shard that comes and goes, and has the upper chunk of `orders` while it is there. */
const GUEST = 'guest';
const MIDDLE = { _id: 1 };

export interface Defaults {
  read: 'local' | 'available' | 'majority';
  write: 'majority' | 1;
}

export function drawDefaults(random: Random, isSharded = false): Defaults {
  const reads = isSharded ? (['available', 'available'] as const) : (['local', 'available'] as const);
  return { read: random.pick([...reads, 'local', 'majority']), write: random.pick(['majority', 1]) };
}

export async function setDefaults({ client }: Deployment, { read, write }: Defaults): Promise<void> {
  const defaults = { defaultReadConcern: { level: read }, defaultWriteConcern: { w: write } };
  await client.db('admin').command({ setDefaultRWConcern: 1, ...defaults });
}

/** Before the databases have collections. */
export async function placeDatabases({ client }: Cluster, databases: Db[]): Promise<void> {
  await client.db('admin').command({ balancerStop: 1 });
  for (const { databaseName } of databases)
    await client.db('admin').command({ enableSharding: databaseName, primaryShard: 'left' });
}

/** Shards the plain collections. The chunk of `users` that moves leaves its orphans behind, for the whole seed. */
export async function shardCollections(cluster: Cluster, { databaseName }: Db): Promise<void> {
  const admin = cluster.client.db('admin');
  await cluster.shards.get('left')!.client.db('admin').command({ setParameter: 1, orphanCleanupDelaySecs: 3600 });
  for (const name of ['orders', 'users']) {
    await admin.command({ shardCollection: `${databaseName}.${name}`, key: { _id: 1 } });
    await admin.command({ split: `${databaseName}.${name}`, middle: MIDDLE });
  }
  await admin.command({ moveChunk: `${databaseName}.users`, find: MIDDLE, to: 'right' });
}

/** Removes a shard, or adds it again, and says which. */
export async function changeShards(cluster: Cluster, db: Db): Promise<'added' | 'removed'> {
  if (cluster.shards.has(GUEST)) {
    await cluster.removeShard!(GUEST);
    return 'removed';
  }
  await cluster.addShard!(GUEST);
  const move = { moveChunk: `${db.databaseName}.orders`, find: MIDDLE, to: GUEST, _waitForDelete: true };
  if (await shardKeyOf(db, 'orders')) await cluster.client.db('admin').command(move);
  return 'added';
}
