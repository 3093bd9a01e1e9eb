/** Reads what was written to some collections between two positions. Unlike capture, it ends. */
import type { EncodableFields } from '../../bson/build.js';
import { fieldAt, fieldOf, type RawValue, textAt } from '../../bson/elements.js';
import { TransientError } from '../../messages/errors.js';
import { classifyMongoError, Code, codeOf, isShardRemoved } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import { type Position, positionOfTimestamp, positionOfToken, shifted, timestampOf } from '../connection/position.js';
import { StreamBackOff } from '../connection/retry.js';
import type { Server } from '../connection/server.js';
import { reachingOnAllShards } from './idle-shards.js';

const EVENTS_PER_READ = 10_000;
const AWAIT_MS = 100;
const STALL_MS = 30_000;
const FEW_NAMES = 20;
const KEPT_FIELDS = { operationType: 1, ns: 1, 'documentKey._id': 1, clusterTime: 1 };
const WRITES = ['insert', 'update', 'replace', 'delete'];

export interface Write {
  /** `database.collection` */
  namespace: string;
  /** A view into its page. */
  key: RawValue;
  isDelete: boolean;
  position: Position;
}

export interface Period {
  /** Exclusive. */
  after: Position;
  until: Position;
  /** Much may have been written since `until`, which the server must be kept from searching. */
  isPast?: boolean;
}

/** Why a history could not be read. `lost` means that a later period still can. */
export interface Unreadable {
  lost: boolean;
  /** Completes "…, since". */
  cause: string;
}

export const NO_CHANGE_STREAM: Unreadable = { lost: false, cause: 'it has no change stream that docferry can read' };

/** Gives `take` the writes, a page at a time, and after a fault some of them again. Returns null when it has seen them all. */
export async function readHistory(
  server: Server,
  namespaces: Namespace[],
  period: Period,
  { signal, take }: { signal: AbortSignal; take: (writes: Write[]) => Promise<void> },
): Promise<Unreadable | null> {
  if (period.after >= period.until || namespaces.length === 0) return null;
  const byDatabase = new Map<string, string[]>();
  for (const { database, collection } of namespaces)
    byDatabase
      .set(database, byDatabase.get(database) ?? [])
      .get(database)
      ?.push(collection);
  const read = async (database: string | null): Promise<Unreadable | 'unauthorized' | null> => {
    const watched = [...byDatabase].filter(([name]) => name === (database ?? name));
    const filter = { $or: watched.map(([name, collections]) => ({ 'ns.db': name, ...amongCollections(collections) })) };
    const pages = writesIn(server, database, filter, period, signal);
    try {
      for (;;) {
        // Only the stream's own errors say that it is unreadable, and not those of `take`.
        const next = await pages.next().catch(unreadable);
        if (next === 'unauthorized' || 'lost' in next) return next;
        if (next.done) return null;
        await take(next.value);
      }
    } finally {
      await pages.return(undefined);
    }
  };
  // One stream for the deployment reads the oplog once, but takes more rights than one for each database.
  const whole = byDatabase.size > 1 ? await read(null) : 'unauthorized';
  if (whole !== 'unauthorized') return whole;
  for (const database of byDatabase.keys()) {
    const result = await read(database);
    if (result === 'unauthorized') return { lost: false, cause: 'the user lacks the privilege changeStream there' };
    if (result) return result;
  }
  return null;
}

/** From 5.1 on, the server turns each name of a plain `$in` into a regular expression, and tries them on every entry. */
function amongCollections(names: string[]): EncodableFields {
  return names.length > FEW_NAMES
    ? { $expr: { $in: ['$ns.coll', { $literal: names }] } }
    : { 'ns.coll': { $in: names } };
}

function unreadable(error: unknown): Unreadable | 'unauthorized' {
  const code = codeOf(error);
  if (code === Code.unauthorized) return 'unauthorized';
  // Servers before 4.2 report a lost start with 40576.
  if (code === Code.historyLost || code === Code.changeStreamFatal || code === 40576)
    return { lost: true, cause: 'its oplog no longer reaches back that far' };
  if (isShardRemoved(error)) return { lost: true, cause: 'one of its shards has been removed' };
  const { passing, message } = classifyMongoError(error);
  if (code === null || passing) throw error;
  return { lost: false, cause: `it refuses a change stream: ${message}` };
}

async function* writesIn(
  server: Server,
  database: string | null,
  filter: EncodableFields,
  { after, until, isPast }: Period,
  signal: AbortSignal,
): AsyncGenerator<Write[], undefined> {
  const backOff = new StreamBackOff();
  let seen = { position: after, at: performance.now() };
  for (let from: Position | null = after; from !== null && from < until;) {
    const $changeStream = {
      allChangesForCluster: database === null || undefined,
      startAtOperationTime: timestampOf(shifted(from, 1)),
    };
    // A server searches until its batch is full, so any events after the period may fill it.
    const filling = isPast ? [{ clusterTime: { $gt: timestampOf(until) } }] : [];
    const wanted = {
      $or: [{ operationType: { $in: WRITES }, ...filter }, { operationType: 'invalidate' }, ...filling],
    };
    const pipeline = [{ $changeStream }, { $match: wanted }, { $project: KEPT_FIELDS }];
    const command = (batchSize: number | undefined): EncodableFields => ({
      aggregate: 1,
      pipeline,
      cursor: { batchSize },
      ...reachingOnAllShards(server, until),
    });
    const stream = server.cursor(database ?? 'admin', command, { awaitMs: AWAIT_MS });
    from = null;
    try {
      for (let size = isPast ? 1 : EVENTS_PER_READ; from === null; size = Math.min(8 * size, EVENTS_PER_READ)) {
        signal.throwIfAborted();
        const page = await stream.nextReply(size);
        if (!page) throw new TransientError(`A change stream of ${server.title} ended early.`);
        const events = page.documents().map(eventOf);
        const writes = events.filter((event): event is Write => event.key !== null && event.position <= until);
        if (writes.length > 0) yield writes;
        const last = events.at(-1);
        // A stream ends when its database is dropped, and the next one starts behind that.
        if (last && last.key === null) from = last.position;
        // Events of one transaction share a time, so that time is complete only after a reply without events.
        const scanned = stream.resumeToken && positionOfToken(stream.resumeToken);
        // Or once the server has searched past it, which saves waiting for such a reply.
        const isPassed = !last || (last.key !== null && scanned !== null && scanned > last.position);
        const reached = isPassed ? (scanned ?? until) : shifted(last.position, -1);
        if (reached >= until) return;
        if (reached > seen.position) {
          seen = { position: reached, at: performance.now() };
          backOff.progressed();
        }
        if (performance.now() - seen.at > STALL_MS) {
          throw new TransientError(
            `The change stream of ${server.title} has stopped advancing. Has it lost its majority?`,
          );
        }
      }
    } catch (error) {
      await backOff.waitAfter(error, signal);
      from = seen.position;
    } finally {
      await stream.close();
    }
  }
}

function eventOf(event: Buffer): Omit<Write, 'key'> & { key: RawValue | null } {
  const time = fieldOf(event, 'clusterTime');
  return {
    namespace: `${textAt(event, 'ns', 'db')}.${textAt(event, 'ns', 'coll')}`,
    key: fieldAt(event, 'documentKey', '_id'),
    isDelete: textAt(event, 'operationType') === 'delete',
    position: time ? positionOfTimestamp(time) : '',
  };
}
