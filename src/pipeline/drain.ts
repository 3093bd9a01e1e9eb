import { setTimeout as sleep } from 'node:timers/promises';
import type { ClosingResult } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { isOpen } from '../job/collection-record.js';
import { ChangeLog } from '../store/change-log.js';
import type { JobStore } from '../store/job-store.js';
import { HISTORY_LOST } from '../store/stream-status.js';
import { NOT_READY, refused } from './closing-check.js';
import type { Patience } from './patience.js';

const POLL_MS = 50;
/** What arrives during a pass this short is applied about as quickly, once a block has stopped the application. */
const CAUGHT_UP_MS = 3000;
/** Distant or lagging servers make every pass slow. One that is no longer than the last shows that the backlog has gone. */
const STEADY = { longestMs: 10_000, growth: 1.2 };

/** Null when all is applied. Otherwise the cut-over's answer, or what the time ran out on. */
export type Drained = ClosingResult | 'backlog' | 'quiet' | null;

/** One pass of an applier over the change log. */
export interface Round {
  /** Segments of this source that were dealt with, and that have to wait for their collection. */
  taken: number;
  waiting: number;
  /** When the newest write by an application among them happened. */
  lastWriteAt: number | null;
}

/** What draining needs of an engine, for each source. */
export interface SourceStream {
  source: string;
  /** The source's present position. Positions are ordered as texts. */
  position(): Promise<string>;
  round(): Promise<Round>;
}

/** Applies the sources' changes for a cut-over. */
export class Drain {
  private readonly log: ChangeLog;
  /** Applying changes from before this time renews the patience. */
  private backlogBefore: number;

  constructor(
    private readonly jobStore: JobStore,
    private readonly work: Work,
    private readonly patience: Patience,
    private readonly onWrite: (at: number) => void,
  ) {
    this.log = new ChangeLog(jobStore);
    this.backlogBefore = patience.startedAt;
  }

  /** Applies every change up to the sources' present positions. It ends also while writes go on. */
  async toPresent(streams: SourceStream[], triesUntil = 0): Promise<Drained> {
    const barriers = new Map<SourceStream, string>();
    for (const stream of streams) barriers.set(stream, await stream.position());
    for (let capturedAt: number | null = null; ;) {
      this.work.signal.throwIfAborted();
      let [taken, isCaptured] = [0, true];
      for (const [stream, barrier] of barriers) {
        // Read before the round: if the round then finds nothing, all up to this position has been applied.
        const captured = await this.log.capture(stream.source);
        if (captured?.historyLost) return this.obstacle();
        isCaptured &&= captured !== null && captured.position >= barrier;
        const round = await stream.round();
        if (round.lastWriteAt !== null) {
          if (round.lastWriteAt < this.backlogBefore) this.patience.renew();
          this.onWrite(round.lastWriteAt);
        }
        if (round.waiting > 0) return (await this.obstacle()) ?? NOT_READY;
        taken += round.taken;
      }
      // No segment has a later time than that of its capture, whatever the servers' clocks say.
      if (isCaptured) capturedAt ??= Date.now();
      if (capturedAt !== null && (taken === 0 || !(await this.holdsAnyFrom(capturedAt)))) return this.obstacle();
      if (this.patience.isOverdue && Date.now() > triesUntil) return taken > 0 ? 'backlog' : 'quiet';
      if (taken === 0) await sleep(POLL_MS);
    }
  }

  /** Goes on until little is left to apply, for as long as the backlog shrinks. */
  async catchUp(streams: SourceStream[]): Promise<Drained> {
    for (let lastMs = Infinity; ;) {
      const began = Date.now();
      const drained = await this.toPresent(streams);
      const tookMs = Date.now() - began;
      const isSteady = lastMs < STEADY.longestMs && tookMs < STEADY.growth * lastMs;
      if (drained || tookMs < CAUGHT_UP_MS || isSteady) return drained;
      if (tookMs < 0.9 * lastMs) this.backlogBefore = Date.now();
      if (this.patience.isOverdue) return 'backlog';
      lastMs = Math.min(lastMs, tookMs);
    }
  }

  async obstacle(): Promise<ClosingResult | null> {
    const [records, captures] = await Promise.all([this.jobStore.collections(), this.log.captures()]);
    if (captures.some(({ historyLost }) => historyLost))
      return refused(`${HISTORY_LOST.message} ${HISTORY_LOST.remedy}`);
    const blocked = records.filter(({ state }) => state === 'blocked');
    if (blocked.length > 0) {
      return refused(
        ...blocked.map(({ source, fault }) => `${source} is blocked: ${fault?.message} ${fault?.remedy ?? ''}`.trim()),
      );
    }
    return records.some(isOpen) ? NOT_READY : null;
  }

  private async holdsAnyFrom(time: number): Promise<boolean> {
    const { byCollection } = await this.log.heads();
    return [...byCollection.values()].some(([oldest]) => oldest !== undefined && oldest.at <= time);
  }
}
