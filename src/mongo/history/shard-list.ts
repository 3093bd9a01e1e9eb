/**
 * A router's change stream omits the events of a shard that has been removed, and those of a config server that has
 * become a shard since the stream was opened. So a stream is complete only for a time in which the shards stayed the same.
 */
import { Gatherer } from '../../batching/gatherer.js';
import { fieldOf } from '../../bson/elements.js';
import { digestOf } from '../../store/digest.js';
import { allOf } from '../connection/cursor.js';
import { unlessRefused } from '../connection/errors.js';
import { latest, type Position, positionOfReply, secondsOf, type Timed } from '../connection/position.js';
import type { Server } from '../connection/server.js';

export type ShardList = {
  /** A digest, since every collection's record holds it. */
  names: string;
  /**
   * When a shard was last added or removed. It also shows a shard that came and went, or was replaced under its name.
   * Null before MongoDB 5.0, and where the login may not list the shards.
   */
  changedAt: Position | null;
};

type Listed = { shards: { _id: string; topologyTime?: Timed['operationTime'] }[] };

/** Servers that have refused `listShards`. Asking again would only fill their logs. */
const unlisted = new WeakSet<Server>();
const looks = new WeakMap<Server, Map<string | null, Gatherer<void, ShardList | null>>>();

/**
 * `database` is one that the login may watch; null for the whole cluster. Gives null where the server is no sharded
 * cluster, or opens no change stream for this login either.
 */
export function readShardList(server: Server, database: string | null): Promise<ShardList | null> {
  if (server.capabilities.topology !== 'sharded cluster') return Promise.resolve(null);
  const readForAll = async (asked: void[]): Promise<(ShardList | null)[]> => {
    const list = (await listShards(server)) ?? (await shardsOfStream(server, database));
    return asked.map(() => list);
  };
  const byDatabase = looks.get(server) ?? new Map<string | null, Gatherer<void, ShardList | null>>();
  const look = byDatabase.get(database) ?? new Gatherer(readForAll, Infinity);
  looks.set(server, byDatabase.set(database, look));
  return look.ask();
}

/** `before` was read at `position`. Earlier releases recorded none, and then only the cluster can rule a change out. */
export function shardsMayHaveChanged(
  before: ShardList | null | undefined,
  position: Position,
  now: ShardList | null,
): boolean {
  if (!now) return false;
  if (!before) return now.changedAt === null || now.changedAt > position;
  if (before.names !== now.names) return true;
  return before.changedAt !== null && now.changedAt !== null && before.changedAt !== now.changedAt;
}

/** Whether the cluster's own log shows that no shard was added or removed since then. It reads all of that log. */
export async function changelogRulesOutChange(server: Server, position: Position): Promise<boolean> {
  const since = new Date(secondsOf(position) * 1000);
  const first = (filter: { what?: { $in: string[] }; time?: { $gte: Date } }): Promise<Buffer[] | null> =>
    unlessRefused(allOf(server.cursor('config', () => ({ find: 'changelog', filter, limit: 1 }))));
  const changes = await first({ what: { $in: ['addShard', 'removeShard'] }, time: { $gte: since } });
  // The log is capped, so it must also reach back that far.
  const [oldest] = (changes?.length === 0 && (await first({}))) || [];
  const time = oldest && fieldOf(oldest, 'time');
  return Boolean(time && Number(time.bytes.readBigInt64LE(0)) < since.getTime());
}

/** Whether the cluster shows this login a shard that was added and removed again. */
export async function showsEveryShardChange(server: Server): Promise<boolean> {
  return Boolean((await listShards(server))?.changedAt);
}

async function listShards(server: Server): Promise<ShardList | null> {
  const listed = unlisted.has(server) ? null : await unlessRefused(server.command<Listed>('admin', { listShards: 1 }));
  if (!listed) unlisted.add(server);
  // A removal gives one of the remaining shards a new time.
  const times = listed?.shards.map(({ topologyTime }) => positionOfReply({ operationTime: topologyTime })) ?? [];
  return listed && { names: digestOfNames(listed.shards.map(({ _id }) => _id)), changedAt: latest(...times) };
}

/** The plan of a change stream names every shard, and takes no other privilege than the stream. */
async function shardsOfStream(server: Server, database: string | null): Promise<ShardList | null> {
  const pipeline = [{ $changeStream: { allChangesForCluster: database === null || undefined } }];
  const command = { aggregate: 1, pipeline, explain: true };
  const plan = await unlessRefused(server.command<{ shards?: object }>(database ?? 'admin', command));
  return plan?.shards ? { names: digestOfNames(Object.keys(plan.shards)), changedAt: null } : null;
}

function digestOfNames(names: string[]): string {
  return digestOf(names.toSorted().join('\0'), 12);
}
