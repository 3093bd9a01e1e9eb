/** Rules out, with one pass over the oplog, the collections for which a change stream would report nothing. */
import type { EncodableFields } from '../../bson/build.js';
import { fieldAt, fieldOf, textAt } from '../../bson/elements.js';
import { exactNumber } from '../../bson/numbers.js';
import { allOf } from '../connection/cursor.js';
import { unlessRefused } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import { latest, type Position, positionOfParts, positionOfTimestamp, timestampOf } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import { CollectionReader } from '../read/collection-reader.js';
import type { Period } from './change-history.js';
import { mayReadOplog } from './oplog.js';

/** Holds for every collection. A real namespace has a dot. */
const ANY = 'any';

/** A transaction takes effect with its last entry, which may name none of the collections that the earlier ones did. */
const NAMESPACES_OF_ENTRY: EncodableFields = {
  $switch: {
    branches: [
      { case: { $ne: ['$op', 'c'] }, then: '$ns' },
      { case: { $gt: ['$prevOpTime.ts', timestampOf(positionOfParts(0, 0))] }, then: ANY },
    ],
    default: '$o.applyOps.ns',
  },
};

/**
 * Gives, for `database.collection`, a position after which it was not written to within the period. Null where the
 * oplog cannot be read that far back.
 */
export async function readLastWrites(
  server: Server,
  { after, until }: Period,
): Promise<((namespace: string) => Position) | null> {
  // An older server's aggregation may read the oplog from its start.
  if (!mayReadOplog(server) || !server.capabilities.schemaEvents) return null;
  // A majority may lack some of these writes for a long time, and they count all the same.
  const readConcern = { level: 'local', afterClusterTime: timestampOf(until) };
  const read = (pipeline: EncodableFields[]): Promise<Buffer[] | null> =>
    unlessRefused(allOf(server.cursor('local', () => ({ aggregate: 'oplog.rs', pipeline, cursor: {}, readConcern }))));
  const groups = await read([
    { $match: { ts: { $gt: timestampOf(after), $lte: timestampOf(until) } } },
    { $project: { _id: 0, ts: 1, namespace: NAMESPACES_OF_ENTRY } },
    { $unwind: '$namespace' },
    { $group: { _id: '$namespace', ts: { $max: '$ts' } } },
  ]);
  // Asked last, since the oplog's start may move meanwhile.
  const [oldest] = (groups && (await read([{ $limit: 1 }, { $project: { ts: 1 } }]))) ?? [];
  if (!groups || !oldest || positionIn(oldest) > after) return null;
  const last = new Map(groups.map((group) => [textAt(group, '_id'), positionIn(group)]));
  return (namespace) => latest(last.get(namespace) ?? null, last.get(ANY) ?? null) ?? after;
}

function positionIn(entry: Buffer): Position {
  const time = fieldOf(entry, 'ts');
  if (!time) throw new Error('An oplog entry has no time.');
  return positionOfTimestamp(time);
}

/** Write commands since the server started. It misses `$merge` and `applyOps`, and counts those that changed nothing. */
export async function writeCounter(server: Server, namespace: Namespace): Promise<string | null> {
  if (server.capabilities.topology === 'managed service') return null;
  const stats = new CollectionReader(server, namespace).aggregate([{ $collStats: { latencyStats: {} } }]);
  const counts = (await unlessRefused(allOf(stats)))?.map((it) => fieldAt(it, 'latencyStats', 'writes', 'ops'));
  // Shards answer in any order.
  return counts?.length
    ? counts
        .map((count) => count && exactNumber(count))
        .sort()
        .join()
    : null;
}
