import { LONGEST_BLOCK_MS } from '../job/signals.js';

/** The source has this long to fall quiet, and a block this long for the checks, besides the quiet period. */
const DEFAULT_PATIENCE_MS = 30_000;

/** In milliseconds since the epoch. A cut-over's steps hand them on. */
export type PatienceTimes = { startedAt: number; writesEndBy: number; quietEndsAt: number };

export function firstTimes(now = Date.now()): PatienceTimes {
  return { startedAt: now, writesEndBy: now + DEFAULT_PATIENCE_MS, quietEndsAt: 0 };
}

/** How long the workflow lets a write block last, if the quiet period and the checks need this long. */
export function blockLimitMs(neededMs: number): number {
  return Math.min(LONGEST_BLOCK_MS, DEFAULT_PATIENCE_MS + neededMs);
}

/** How long a cut-over waits for the source. What hangs beyond that is ended by the workflow's timer. */
export class Patience {
  /** Of `--timeout`, which replaces every other limit. */
  private readonly timeoutAt: number | null;

  constructor(
    private readonly times: PatienceTimes,
    secondsLeft: number | null,
    private readonly leastQuietMs: number,
  ) {
    this.timeoutAt = secondsLeft === null ? null : Date.now() + secondsLeft * 1000;
  }

  get startedAt(): number {
    return this.times.startedAt;
  }

  get hasTimeout(): boolean {
    return this.timeoutAt !== null;
  }

  /** After this no wait begins or goes on, though checks that are under way may finish. */
  get deadline(): number {
    return this.timeoutAt ?? Math.max(this.times.writesEndBy + this.leastQuietMs, this.times.quietEndsAt + 1000);
  }

  get isOverdue(): boolean {
    return Date.now() > this.deadline;
  }

  /** A backlog that shrinks is no reason to give up. */
  renew(): void {
    this.times.writesEndBy = Date.now() + DEFAULT_PATIENCE_MS;
  }

  /** A source that has fallen silent in time gets its whole quiet period. */
  allowQuiet(lastWriteAt: number, endsAt: number): void {
    this.times.quietEndsAt = lastWriteAt <= this.times.writesEndBy ? endsAt : 0;
  }
}
