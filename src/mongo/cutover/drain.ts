import { setTimeout as sleep } from 'node:timers/promises';
import type { ClosingResult } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { ChangeLog } from '../../store/change-log.js';
import { HISTORY_LOST } from '../../store/stream-status.js';
import type { Position } from '../connection/position.js';
import { wakeIdleShards } from '../history/idle-shards.js';
import type { EngineContext } from '../job/context.js';
import { watchedDatabase } from '../mapping/stream-scope.js';
import type { Applier } from '../stream/applier.js';
import { captureApplyOps } from '../stream/apply-ops.js';
import { NOT_READY, refused } from './closing-check.js';
import type { Patience } from './patience.js';
import type { SourceActivity } from './source-activity.js';

const POLL_MS = 50;
/** What arrives during a pass this short is applied about as quickly, once a block has stopped the application. */
const CAUGHT_UP_MS = 3000;
/** Distant or lagging servers make every pass slow. One that is no longer than the last shows that the backlog has gone. */
const STEADY = { longestMs: 10_000, growth: 1.2 };

/** Null when all is applied. Otherwise the cut-over's answer, or what the time ran out on. */
export type Drained = ClosingResult | 'backlog' | 'quiet' | null;

/** Applies the sources' changes in the appliers' place. */
export class Drain {
  readonly withoutOplog = new Set<string>();
  private readonly log: ChangeLog;
  /** Applying changes from before this time renews the patience. */
  private backlogBefore: number;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly patience: Patience,
    private readonly activity: SourceActivity,
  ) {
    this.log = new ChangeLog(context.jobStore);
    this.backlogBefore = patience.startedAt;
  }

  /** Applies every change up to the sources' present positions. It ends also while writes go on. */
  async toPresent(appliers: Applier[], triesUntil = 0): Promise<Drained> {
    const barriers = new Map<Applier, Position>();
    for (const applier of appliers) barriers.set(applier, await this.barrierOf(applier.source));
    for (let capturedAt: number | null = null; ;) {
      this.work.signal.throwIfAborted();
      let [taken, isCaptured] = [0, true];
      for (const [applier, barrier] of barriers) {
        // Read before the round: if the round then finds nothing, all up to this position has been applied.
        const captured = await this.log.capture(applier.source);
        if (captured?.historyLost) return this.obstacle();
        isCaptured &&= captured !== null && captured.position >= barrier;
        const round = await applier.round(true);
        if (round.lastWriteAt !== null) {
          if (round.lastWriteAt < this.backlogBefore) this.patience.renew();
          this.activity.noteWrite(round.lastWriteAt);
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
  async catchUp(appliers: Applier[]): Promise<Drained> {
    for (let lastMs = Infinity; ;) {
      const began = Date.now();
      const drained = await this.toPresent(appliers);
      const tookMs = Date.now() - began;
      const isSteady = lastMs < STEADY.longestMs && tookMs < STEADY.growth * lastMs;
      if (drained || tookMs < CAUGHT_UP_MS || isSteady) return drained;
      if (tookMs < 0.9 * lastMs) this.backlogBefore = Date.now();
      if (this.patience.isOverdue) return 'backlog';
      lastMs = Math.min(lastMs, tookMs);
    }
  }

  async obstacle(): Promise<ClosingResult | null> {
    const [records, captures] = await Promise.all([this.context.jobStore.collections(), this.log.captures()]);
    if (captures.some(({ historyLost }) => historyLost))
      return refused(`${HISTORY_LOST.message} ${HISTORY_LOST.remedy}`);
    const blocked = records.filter(({ state }) => state === 'blocked');
    if (blocked.length > 0) {
      return refused(
        ...blocked.map(({ source, fault }) => `${source} is blocked: ${fault?.message} ${fault?.remedy ?? ''}`.trim()),
      );
    }
    return records.some(({ state }) => state === 'pending' || state === 'working') ? NOT_READY : null;
  }

  private async barrierOf(source: string): Promise<Position> {
    const { context, work } = this;
    const server = context.servers.get(source);
    const barrier = (await server.now())?.position ?? '';
    await wakeIdleShards(server, watchedDatabase(context.spec, source, work.job.flows), barrier);
    if (barrier && !(await captureApplyOps(context, work, source))) this.withoutOplog.add(source);
    return barrier;
  }

  private async holdsAnyFrom(time: number): Promise<boolean> {
    const { byCollection } = await this.log.heads();
    return [...byCollection.values()].some(([oldest]) => oldest !== undefined && oldest.at <= time);
  }
}
