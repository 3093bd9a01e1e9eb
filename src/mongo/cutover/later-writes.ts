import { chunked } from '../../batching/chunks.js';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { RawValue } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import type { VerdictMoment } from '../../job/job.js';
import { unexpiredFilters } from '../compare/expiry.js';
import { latest, type Position } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import { NO_CHANGE_STREAM, readHistory, type Write } from '../history/change-history.js';
import { readLastWrites, writeCounter } from '../history/last-writes.js';
import { readAppliedOps } from '../history/oplog.js';
import { periodsFor } from '../history/periods.js';
import { readShardList, shardsMayHaveChanged } from '../history/shard-list.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import type { PairSides } from '../job/pair-roles.js';
import type { Side } from '../mapping/details.js';

const KEYS_PER_LOOK = 2000;
const PERIODS_AT_ONCE = 4;

/** Hears what became of collections on one side since they were verified. */
export interface WriteListener {
  keys(pair: CollectionPair, keys: RawValue[], onlyDeletes: boolean): Promise<void>;
  /** The server has counted a write, and cannot say of what. */
  counted(pair: CollectionPair): void;
  /** `partly` means that its count of writes does not advance, which does not rule out every kind of write. */
  unknown(pair: CollectionPair, why: { cause: string; partly: boolean }): void;
  /** A shard may have been added or removed, so the change stream may have omitted writes. */
  shardsChanged(pair: CollectionPair): void;
  /** The oplog could not be searched for `applyOps`. */
  noOplog(server: Server): void;
}

/** Reads one side's history, from each collection's verified position or from the job's last verdict, up to `positions`. */
export async function findLaterWrites(
  pairs: CollectionPair[],
  side: Side,
  {
    since,
    positions,
    signal,
  }: { since: VerdictMoment | undefined; positions: Record<string, Position>; signal: AbortSignal },
  listener: WriteListener,
): Promise<void> {
  const verifiedPositionOf = (pair: PairSides): Position | null =>
    latest(pair.details.verifiedAt?.[side]?.position ?? null, since?.positions[pair[side].server.label] ?? null);
  const byCounter = async (pair: CollectionPair, cause: string): Promise<void> => {
    const before = pair.details.verifiedAt?.[side]?.counter ?? null;
    const now = before === null ? null : await writeCounter(pair[side].server, pair.details[side]);
    if (now !== before) listener.counted(pair);
    else if (before === null || !pair.eventless) listener.unknown(pair, { cause, partly: before !== null });
  };

  for (const server of new Set(pairs.map((pair) => pair[side].server))) {
    const own = pairs.filter((pair) => pair[side].server === server && pair.details.kind !== 'view');
    const until = positions[server.label];
    const followed = own.filter((pair) => until && !pair.eventless && verifiedPositionOf(pair) !== null);
    for (const pair of own.filter((it) => !followed.includes(it))) {
      await byCounter(
        pair,
        pair.eventless ? 'no change stream shows time series and stored functions' : NO_CHANGE_STREAM.cause,
      );
    }
    const after = followed.map(verifiedPositionOf).sort()[0];
    if (!until || !after) continue;
    const take = async (writes: Write[]): Promise<void> => {
      const namespaces = new Set(writes.map(({ namespace }) => namespace));
      for (const pair of followed.filter(({ names }) => namespaces.has(names[side]))) {
        const later = writes.filter(
          ({ namespace, position }) => namespace === pair.names[side] && position > (verifiedPositionOf(pair) ?? ''),
        );
        for (const some of chunked(later, KEYS_PER_LOOK)) {
          await listener.keys(
            pair,
            some.map(({ key }) => key),
            some.every(({ isDelete }) => isDelete),
          );
        }
      }
    };
    const verified = followed.map((pair) => ({
      pair,
      verifiedAt: verifiedPositionOf(pair) ?? until,
      ownWrites: side === 'destination' ? (pair.tallies.copy?.written ?? 0) : 0,
    }));
    // Several periods mean a copy to pass over. And a change stream is silent while the majority commit point stalls.
    const asksOplog = periodsFor(verified, until).length > 1 || server.members.uncommittedMs() > 0;
    const lastWriteTo = asksOplog && (await readLastWrites(server, { after, until }));
    const doubtful = verified.filter(
      ({ pair, verifiedAt }) => !lastWriteTo || lastWriteTo(pair.names[side]) > verifiedAt,
    );
    const unread = new Map<CollectionPair, string>();
    await mapConcurrently(periodsFor(doubtful, until), PERIODS_AT_ONCE, async ({ period, watched }) => {
      const namespaces = watched.map(({ pair }) => pair.details[side]);
      const unreadable = await readHistory(server, namespaces, period, { signal, take });
      if (unreadable) for (const { pair } of watched) unread.set(pair, unreadable.cause);
    });
    for (const [pair, cause] of unread) listener.unknown(pair, { cause, partly: false });
    for (const pair of await withChangedShards(verified, side)) listener.shardsChanged(pair);
    if (side === 'source' && !(await readAppliedOps(server, { after, until }, take))) listener.noOplog(server);
  }
}

/** It must come after the history has been read. Capture has looked at the shards of a streamed source up to its end. */
async function withChangedShards(
  verified: { pair: CollectionPair; verifiedAt: Position }[],
  side: Side,
): Promise<CollectionPair[]> {
  const changed = verified.map(async ({ pair, verifiedAt }) => {
    const { details } = pair;
    const now = await readShardList(pair[side].server, details[side].database);
    const isCaptured = now !== null && side === 'source' && pair.streamed;
    const before = isCaptured ? await pair.changeLog.capture(details.sourceServer) : details.verifiedAt?.[side];
    return shardsMayHaveChanged(before?.shards, verifiedAt, now) ? [pair] : [];
  });
  return (await Promise.all(changed)).flat();
}

/** The streamed collections that were written to at the source after these positions. Deletes that may be TTL's do not count. */
export async function writtenSince(
  context: EngineContext,
  { job, signal }: Work,
  since: Record<string, Position>,
): Promise<string[]> {
  // The count of write commands, which replaces the events of the others, includes those that a block refused.
  const pairs = (await context.jobStore.collections())
    .filter(({ state }) => state === 'streaming')
    .map((record) => collectionPair(context, job, record))
    .filter(({ eventless }) => !eventless);
  const written = new Set<string>();
  const ignore = (): void => undefined;
  const period = {
    since: { at: Date.now(), positions: since, limits: [] },
    positions: await positionsOf(context),
    signal,
  };
  await findLaterWrites(pairs, 'source', period, {
    keys: async (pair, _keys, onlyDeletes) => {
      if (!onlyDeletes || !(await unexpiredFilters(pair))) written.add(pair.names.source);
    },
    ...{ counted: ignore, unknown: ignore, shardsChanged: ignore, noOplog: ignore },
  });
  return [...written];
}

export async function positionsOf({ servers }: Pick<EngineContext, 'servers'>): Promise<Record<string, Position>> {
  const read = servers.all().map(async (server) => [server.label, (await server.now())?.position] as const);
  return Object.fromEntries(
    (await Promise.all(read)).flatMap(([label, position]) => (position ? [[label, position]] : [])),
  );
}
