/** No event shows a write to a time series or to stored functions, but the server counts the commands. */
import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { Work } from '../../engine/work.js';
import { digestOf } from '../../store/digest.js';
import { WriteTimes, WriteTimesRecorder } from '../../store/write-times.js';
import { writeCounter } from '../history/last-writes.js';
import { collectionPair } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, type EngineContext } from '../job/context.js';
import type { MongoRecord } from '../mapping/details.js';

const LOOK_EVERY_MS = 400;
const LIST_EVERY_MS = { empty: 1000, known: 10_000 };
/** The share of the time that looking may take, as a rest of so many times the work. */
const REST_FACTOR = 10;
/** Of a write that was counted after a longer gap between two looks, only the latest possible time is kept. */
const LONGEST_GAP_MS = 3000;

/** The counts of write commands by collection id, and when they were read. */
export type WriteCounts = { at: number; counts: Record<string, string | null> };

export function eventlessAmong(context: EngineContext, { job }: Work, records: MongoRecord[]): MongoRecord[] {
  return records.filter((record) => {
    const { eventless, streamed } = collectionPair(context, job, record);
    return eventless && streamed && record.state !== 'dropped';
  });
}

export async function readWriteCounts({ servers }: EngineContext, records: MongoRecord[]): Promise<WriteCounts> {
  const counts = await mapConcurrently(records, CATALOG_READS_AT_ONCE, async ({ id, details }) => {
    return [id, await writeCounter(servers.get(details.sourceServer), details.source)] as const;
  });
  return { at: Date.now(), counts: Object.fromEntries(counts) };
}

/** The ids of the collections that were written to between two looks. */
export function writtenBetween(before: WriteCounts | null, after: WriteCounts): string[] {
  return Object.entries(after.counts).flatMap(([id, count]) => {
    const earlier = before?.counts[id];
    return count && earlier && count !== earlier ? id : [];
  });
}

/** Records the times of such writes to one source for as long as `capture` runs. */
export async function whileCountingWrites(
  context: EngineContext,
  work: Work,
  source: string,
  capture: () => Promise<never>,
): Promise<never> {
  if (context.servers.get(source).capabilities.topology === 'managed service') return capture();
  const ended = new AbortController();
  const signal = AbortSignal.any([work.signal, ended.signal]);
  const keepCounting = async (): Promise<void> => {
    while (!signal.aborted) {
      // Capture needs the same servers, and reports their faults.
      await countWrites(context, { ...work, signal }, source).catch(() => undefined);
      await sleep(LIST_EVERY_MS.empty, undefined, { signal }).catch(() => undefined);
    }
  };
  void keepCounting();
  return capture().finally(() => ended.abort());
}

async function countWrites(context: EngineContext, work: Work, source: string): Promise<never> {
  const { jobStore } = context;
  const recordId = `writeCounts.${digestOf(source)}`;
  const recorder = new WriteTimesRecorder(jobStore, recordId);
  let before = await jobStore.read<WriteCounts>('marks', recordId);
  let records: MongoRecord[] = [];
  for (let listAt = 0; ;) {
    if (performance.now() >= listAt) {
      const all = await jobStore.forPolling().collections();
      records = eventlessAmong(context, work, all).filter(({ details }) => details.sourceServer === source);
      listAt = performance.now() + (all.length > 0 ? LIST_EVERY_MS.known : LIST_EVERY_MS.empty);
    }
    const started = performance.now();
    const now = await readWriteCounts(context, records);
    const restMs = Math.max(LOOK_EVERY_MS, REST_FACTOR * (performance.now() - started));
    const written = writtenBetween(before, now);
    const wasAway = now.at - (before?.at ?? now.at) > LONGEST_GAP_MS + restMs;
    const times = new WriteTimes();
    for (const id of written) times.add(id, false, wasAway ? now.at : (before?.at ?? now.at), now.at);
    if (records.length > 0) {
      await work.confirm();
      work.signal.throwIfAborted();
      if (wasAway && written.length > 0) await recorder.continueUntil(now.at);
      await recorder.record(times);
      if (JSON.stringify(now.counts) !== JSON.stringify(before?.counts)) await jobStore.write('marks', recordId, now);
      before = now;
    }
    await sleep(restMs, undefined, { signal: work.signal });
  }
}
