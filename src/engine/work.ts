import type { CollectionRecord } from '../job/collection-record.js';
import type { JobRecord } from '../job/job.js';
import type { Range } from '../job/stages.js';
import type { CollectionEvent } from '../lifecycle/events.js';

/** What an engine gets from the activity that calls it. */
export interface Work {
  job: JobRecord;
  /** Fires on cancellation, on shutdown and when the attempt has timed out. */
  signal: AbortSignal;
  /** Throws unless, within the last two seconds, the stored job was still open and its servers the same. */
  confirm(): Promise<void>;
  /**
   * Tells the life cycle what has happened to a collection. Returns its new record, or null if that stays as it is,
   * as when `provided` does not hold for it.
   */
  report<Details>(
    id: string,
    event: CollectionEvent<Details>,
    provided?: (stored: CollectionRecord<Details> | null) => boolean,
  ): Promise<CollectionRecord<Details> | null>;
  /** Waits until the job is not paused and its rate limit allows this many documents. Call it before each batch. */
  pace(documents: number): Promise<void>;
  /** The most documents that a batch should hold under the rate limit; Infinity without one. */
  batchLimit(): number;
  /** Worker processes now at work on the job, this one included. A shared budget is divided by it. */
  workers(): number;
  /** Adds to a Prometheus counter. */
  count(metric: 'documents' | 'bytes' | 'throttles' | 'rejections' | 'changes', amount: number): void;
}

export interface CollectionWork<Details = unknown> extends Work {
  collection: CollectionRecord<Details>;
}

export interface RangeWork<Details = unknown> extends CollectionWork<Details> {
  /** Reports durable progress: a retry starts from the last range given here. */
  checkpoint(range: Range): void;
  /** True once the range has had its time slice and should be handed back at the next checkpoint. */
  shouldYield(): boolean;
}

/** For work outside any activity, which only the signal can stop. It changes no collection's state. */
export function unpaced(job: JobRecord, signal: AbortSignal): Work {
  const proceed = (): Promise<void> => Promise.resolve(signal.throwIfAborted());
  return {
    job,
    signal,
    confirm: proceed,
    report: () => Promise.reject(new Error('Only an activity reports events.')),
    pace: proceed,
    batchLimit: () => Infinity,
    workers: () => 1,
    count: () => undefined,
  };
}
