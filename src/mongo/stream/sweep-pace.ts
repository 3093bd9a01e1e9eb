import { setTimeout as sleep } from 'node:timers/promises';
import type { Work } from '../../engine/work.js';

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
