import { setTimeout as sleep } from 'node:timers/promises';
import type { RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { TransientError } from '../../messages/errors.js';
import { ChangeLog } from '../../store/change-log.js';
import { differencesAt } from '../compare/differences.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { keysOf } from '../job/mapped-document.js';
import type { MongoRecord } from '../mapping/details.js';
import { captureApplyOps } from './apply-ops.js';

const POLL_MS = 250;

interface Suspects {
  record: MongoRecord;
  /** By identity. A key leaves when a change of it has been applied, which makes both sides equal there. */
  keys: Map<string, RawValue>;
  /** Set once they wait for the applier, which calls it when it has looked at them. */
  done?: () => void;
}

/** Tells what the sweep finds from changes that are only in flight, and hands it to the applier, which alone writes. */
export class SweepSuspects {
  private current: Suspects | null = null;

  constructor(private readonly context: EngineContext) {}

  /** Resolves once each key is equal, has been written by the stream, or has been looked at by the applier. */
  async submit(record: MongoRecord, keys: RawValue[], pace: SweepPace): Promise<void> {
    if (keys.length === 0) return;
    const suspects: Suspects = { record, keys: new Map(keys.map((key) => [identityOf(key), key])) };
    this.current = suspects;
    try {
      // Changes are noted from here on, so a second look leaves no gap between the comparison and the noting.
      const differing = await differencesAt(collectionPair(this.context, pace.work.job, record), keys);
      const unsettled = new Set(keysOf(differing).map(identityOf));
      for (const identity of suspects.keys.keys()) if (!unsettled.has(identity)) suspects.keys.delete(identity);
      if (suspects.keys.size > 0) await pace.uncounted(this.waitForStream(suspects, pace.work));
      if (suspects.keys.size > 0) await pace.uncounted(new Promise<void>((resolve) => (suspects.done = resolve)));
    } finally {
      this.current = null;
    }
  }

  noteApplied(collectionId: string, keys: RawValue[]): void {
    if (this.current?.record.id !== collectionId) return;
    for (const key of keys) this.current.keys.delete(identityOf(key));
  }

  /** For the applier, between two rounds. */
  async handOver(look: (record: MongoRecord, keys: RawValue[]) => Promise<void>): Promise<void> {
    const suspects = this.current;
    if (!suspects?.done) return;
    await look(suspects.record, [...suspects.keys.values()]);
    suspects.done();
  }

  /** Waits until every change of the collection up to now has been applied. */
  private async waitForStream({ record, keys }: Suspects, work: Work): Promise<void> {
    const { jobStore, servers } = this.context;
    const { sourceServer } = record.details;
    const log = new ChangeLog(jobStore);
    const until = async (isReached: () => Promise<boolean>): Promise<void> => {
      while (keys.size > 0 && !(await isReached())) {
        await sleep(POLL_MS, undefined, { signal: work.signal });
        if ((await jobStore.forPolling().collection(record.id))?.step !== record.step)
          throw new TransientError(`${record.source} has other work to do first.`);
      }
    };
    const barrier = (await servers.get(sourceServer).now())?.position ?? '';
    await until(async () => ((await log.capture(sourceServer))?.position ?? '') >= barrier);
    if (keys.size > 0) await captureApplyOps(this.context, work, sourceServer);
    const capturedAt = Date.now();
    await until(async () => ((await log.heads()).byCollection.get(record.id)?.[0]?.at ?? Infinity) > capturedAt);
  }
}

/** The sweep rests this many times as long as it has worked, so it is one reader for 5% of the time. */
const REST_FACTOR = 20;
/** One request that a sick server has held up must not stop the sweep for hours. */
const MOST_REST_MS = 120_000;
/** Under a rate limit or a budget of request units, a full batch uses up at most this much time of it. */
const BATCH_MS = 400;

/** Keeps the background comparison to a few percent of the servers' time, and of any limit. */
export class SweepPace {
  /** Its waits for the pause switch and the rate limit do not count as work. */
  readonly work: Work;
  /** By `performance.now()`. */
  private workingSince = performance.now();

  constructor(work: Work) {
    this.work = { ...work, pace: (documents) => this.uncounted(work.pace(documents)) };
  }

  begin(): void {
    this.workingSince = performance.now();
  }

  /** Pays for the work since the last rest. `batches` is how many full batches of a limit that was; 0 without one. */
  async rest(batches: number): Promise<void> {
    const workedMs = Math.max(performance.now() - this.workingSince, batches * BATCH_MS);
    await sleep(Math.min(MOST_REST_MS, REST_FACTOR * workedMs), undefined, { signal: this.work.signal });
    this.begin();
  }

  async uncounted<Result>(wait: Promise<Result>): Promise<Result> {
    const began = performance.now();
    try {
      return await wait;
    } finally {
      this.workingSince += performance.now() - began;
    }
  }
}
