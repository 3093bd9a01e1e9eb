import { setTimeout as sleep } from 'node:timers/promises';
import type { ClosingResult, CutoverTerms } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { NAMED_AFTER_SECONDS } from '../../job/status.js';
import { SharedWaits } from '../../store/waits.js';
import { fidelityAdvice } from '../compare/fidelity.js';
import type { Position } from '../connection/position.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { relaxAgain } from './relaxing.js';
import { tightenedCollections } from '../schema/tightening.js';
import type { Applier } from '../stream/applier.js';
import { afterBlockInWords, writtenAfterBlock } from './after-block.js';
import { closingCheck, NOT_READY, primaryObstacle, refused } from './closing-check.js';
import type { Drained } from './drain.js';
import { Drain } from './drain.js';
import { FinalChecks } from './final-checks.js';
import type { Patience } from './patience.js';
import type { QuietPeriod } from './quiet-period.js';
import { quietPeriod, secondsInWords } from './quiet-period.js';
import { Readiness } from './readiness.js';
import { markSchemaDrift } from './schema-drift.js';
import { SourceActivity } from './source-activity.js';
import { quietInWords, tooLateReasons } from './too-late.js';
import { assertBlockable, blockWrites } from './write-block.js';

/** Without a timeout, checks of large collections may outlast the deadline. Confirming that the source stayed quiet gets this much more. */
const CONFIRMATION_MS = 15_000;
/** More than changes that are merely in flight would explain. */
const MANY_FINDINGS = 100;
const POLL_MS = 50;
/** Even a cut-over that is out of time waits this long for a transaction. */
const TRANSACTION_GRACE_MS = 2000;

interface Block {
  at: number;
  positions: Record<string, Position>;
}

/** The steps of one cut-over. After a transient fault `decide` is called again, with new appliers. */
export class Decision {
  private readonly activity: SourceActivity;
  private readonly drain: Drain;
  private readonly waits: SharedWaits;
  private appliers: Applier[] = [];
  private block: Block | null = null;
  /** As of the last look. */
  private quiet: QuietPeriod;
  private lastWriteAt = -Infinity;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly terms: CutoverTerms,
    private readonly patience: Patience,
  ) {
    this.activity = new SourceActivity(context, work);
    this.drain = new Drain(context, work, patience, this.activity);
    this.waits = new SharedWaits(context.jobStore);
    this.quiet = { endsAt: Infinity, lengthMs: context.spec.quietSeconds * 1000, rhythm: null };
  }

  async decide(appliers: Applier[]): Promise<ClosingResult> {
    const { context, work } = this;
    this.appliers = appliers;
    // An earlier attempt may have ended halfway.
    await relaxAgain(context, work);
    const obstacle = (await this.drain.obstacle()) ?? (await this.alteredDocuments());
    if (obstacle) return obstacle;
    for (const { source } of appliers) {
      const notPrimary = await primaryObstacle(context.servers.get(source));
      if (notPrimary) return refused(notPrimary);
    }
    await this.activity.listCollections();
    const checks = new FinalChecks(context, work, appliers, this.terms.keepDestinationWrites ?? false);
    const result = await (this.terms.blockWrites ? this.behindBlock(checks) : this.onceQuiet(checks));
    if (result.outcome === 'refused') await checks.afterRefusal();
    if (result.outcome === 'accepted') await this.noteLateWrites();
    return result;
  }

  private async onceQuiet(checks: FinalChecks): Promise<ClosingResult> {
    do {
      const result = (await this.awaitQuiet()) ?? (await this.schemaDrift()) ?? (await this.check(checks));
      if (result) return result;
      await relaxAgain(this.context, this.work);
    } while (!this.patience.isOverdue);
    return this.tooLate('quiet');
  }

  /** A block does not stop every login, so the source must be seen to be quiet behind it as well. */
  private async behindBlock(checks: FinalChecks): Promise<ClosingResult> {
    const { context, work } = this;
    const sources = this.appliers.map(({ source }) => source);
    const standing: boolean[] = [];
    for (const source of sources) standing.push(await assertBlockable(context, source));
    const readiness = new Readiness(context, work);
    // A block that an earlier attempt has set has stopped the application already.
    const unready = standing.includes(false) ? await this.getReady(readiness, checks) : null;
    if (unready) return unready;
    await this.lookAtRhythm();
    const { lengthMs, endsAt } = this.quiet;
    const quietAt = Math.max(endsAt, Date.now() + this.leastQuietMs());
    if (this.patience.hasTimeout && quietAt > this.patience.deadline) return this.tooLate('quiet');
    this.patience.beginBlock(lengthMs + (await readiness.checksMs()));
    const positions: Block['positions'] = {};
    for (const source of sources) positions[source] = await blockWrites(context, source, work.signal);
    const block = (this.block ??= { at: Date.now(), positions });

    const drained = await this.drain.toPresent(this.appliers);
    // Until now, only the source's history can tell the last writes before the block from the first behind it.
    const early = await writtenAfterBlock(context, work, block.positions);
    if (early.length > 0) return refused(afterBlockInWords(early));
    const stopped = (await this.answerTo(drained)) ?? (await this.schemaDrift());
    return stopped ?? (await this.check(checks)) ?? this.writtenBehind(block);
  }

  /** Finds what would refuse the cut-over anyway while the application can still write, and leaves little to apply. */
  private async getReady(readiness: Readiness, checks: FinalChecks): Promise<ClosingResult | null> {
    const catchUp = async (): Promise<ClosingResult | null> => this.answerTo(await this.drain.catchUp(this.appliers));
    const stopped = (await catchUp()) ?? (await this.schemaDrift());
    if (stopped) return stopped;
    const problems = await readiness.schemaProblems();
    if (problems.length > 0) return refused(...problems);
    // A change in flight looks like a finding, so a refusal is put to the test once more.
    for (let isLast = false; ; isLast = true) {
      await readiness.recheckFindings(this.appliers);
      this.patience.renew();
      const result = (await catchUp()) ?? (await this.close(checks));
      if (result.outcome === 'accepted') return catchUp();
      if (isLast || result.outcome === 'not-ready' || this.patience.isOverdue) return result;
    }
  }

  /** Null once the quiet period is over, and behind a block also at the first write. */
  private async awaitQuiet(): Promise<ClosingResult | null> {
    for (const before = this.activity.writesMet; ; await sleep(POLL_MS)) {
      const quietUntil = Date.now();
      const stopped = await this.answerTo(await this.applyAll());
      if (this.block && this.activity.writesMet !== before) return null;
      if (stopped) return stopped;
      await this.lookAtRhythm();
      if (quietUntil >= this.quiet.endsAt) return null;
      if (this.patience.isOverdue) return this.tooLate('quiet');
      this.showWait(quietInWords(this.quiet));
    }
  }

  private async lookAtRhythm(): Promise<void> {
    const { block, patience, terms } = this;
    // Behind a block, the server goes on counting the writes that it refuses.
    const seen = await this.activity.seen(block?.at);
    const requestedAt = terms.blockWrites ? null : (terms.requestedAt ?? patience.startedAt);
    const least = { since: block?.at ?? patience.startedAt, lengthMs: this.leastQuietMs() };
    this.quiet = quietPeriod({ ...seen, requestedAt }, least);
    this.lastWriteAt = seen.bursts.at(-1)?.[1] ?? -Infinity;
    patience.allowQuiet(this.lastWriteAt, this.quiet.endsAt);
  }

  private leastQuietMs(): number {
    const { spec, servers } = this.context;
    return Math.max(
      spec.quietSeconds * 1000,
      ...this.appliers.map(({ source }) => servers.get(source).replicaLag.boundMs),
    );
  }

  /**
   * Null when the source was written to meanwhile: such a write explains whatever the checks found. TTL comes only after
   * all else has passed, since from then on the destination deletes documents.
   */
  private async check(checks: FinalChecks): Promise<ClosingResult | null> {
    const { activity, patience } = this;
    const before = activity.writesMet;
    const unless = (reasons: string[]): ClosingResult | null => (reasons.length > 0 ? refused(...reasons) : null);
    const compareUnstreamed = async (): Promise<void> => {
      if (activity.writesMet === before && (await checks.unstreamedChanged())) activity.noteWrite(Date.now());
    };
    const steps: (() => Promise<ClosingResult | null>)[] = [
      async () => {
        const differing = unless(await checks.data());
        // Behind a block the wait follows the comparison, which alone can show a later write to a time series.
        const stopped = differing ?? (this.block && (await this.awaitQuiet())) ?? (await this.close(checks));
        if (this.block && differing) await compareUnstreamed();
        return stopped.outcome === 'accepted' ? null : stopped;
      },
      async () => {
        const unconstrained = unless(await patience.whileRestoringIndexes(() => checks.constraints()));
        await compareUnstreamed();
        if (unconstrained) return unconstrained;
        const tightened = await tightenedCollections(this.context.jobStore);
        const closed = tightened.some(({ awaitsExpiry }) => awaitsExpiry) ? await this.close(checks) : null;
        return closed?.outcome === 'accepted' ? null : closed;
      },
      async () => unless(await patience.whileRestoringIndexes(() => checks.expiry())) ?? this.close(checks),
    ];
    for (const step of steps) {
      const result = await step();
      const drained = activity.writesMet === before ? await this.applyAll(Date.now() + CONFIRMATION_MS) : null;
      if (activity.writesMet !== before) return null;
      const answer = (await this.answerTo(drained)) ?? result;
      if (answer) return answer;
    }
    throw new Error('The closing check gave no answer.');
  }

  private close(checks: FinalChecks): Promise<ClosingResult> {
    return closingCheck(this.context, this.work, {
      lastRound: this.patience.isOverdue,
      deadline: Math.max(this.patience.deadline, Date.now() + TRANSACTION_GRACE_MS),
      askStreams: (limits) => {
        for (const source of this.drain.withoutOplog) limits.noOplog(this.context.servers.get(source));
        return checks.others(limits);
      },
    });
  }

  private async applyAll(triesUntil?: number): Promise<Drained> {
    const drained = await this.drain.toPresent(this.appliers, triesUntil);
    if (!this.block) await this.activity.countWrites();
    return drained;
  }

  private async schemaDrift(): Promise<ClosingResult | null> {
    if ((await markSchemaDrift(this.context, this.work)) === 0) return null;
    return (await this.answerTo(await this.drain.toPresent(this.appliers))) ?? NOT_READY;
  }

  /** A service that alters what it stores makes a finding of every change, and looking at them all again can take hours. */
  private async alteredDocuments(): Promise<ClosingResult | null> {
    for (const record of await this.context.jobStore.collections()) {
      if (record.findings.different < MANY_FINDINGS) continue;
      const [advice] = await fidelityAdvice(collectionPair(this.context, this.work.job, record));
      if (advice) return refused(`${record.source}: ${advice}`);
    }
    return null;
  }

  private async writtenBehind({ positions }: Block): Promise<ClosingResult> {
    return refused(afterBlockInWords(await writtenAfterBlock(this.context, this.work, positions)));
  }

  private async answerTo(drained: Drained): Promise<ClosingResult | null> {
    return typeof drained === 'string' ? this.tooLate(drained) : drained;
  }

  /** Without a block, writes since the start are the cause of whatever else was left undone. */
  private async tooLate(undone: 'backlog' | 'quiet'): Promise<ClosingResult> {
    const { context, patience, terms } = this;
    await this.lookAtRhythm();
    const isWrittenTo = !terms.blockWrites && this.lastWriteAt >= patience.startedAt;
    const isBehind = terms.blockWrites && !this.block && undone === 'backlog' && !patience.hasTimeout;
    const cause = isWrittenTo ? 'writes' : isBehind ? 'behind' : undone;
    return refused(...tooLateReasons(context.servers, patience, cause, this.quiet));
  }

  private showWait(message: string): void {
    const { startedAt } = this.patience;
    if (this.quiet.endsAt - startedAt < NAMED_AFTER_SECONDS * 1000) return;
    const seconds = Math.round((Date.now() - startedAt) / 1000);
    const wait = { server: this.appliers[0]?.source ?? '', seconds, message, remedy: null };
    this.waits.share(
      () => [wait],
      () => this.work.confirm(),
    );
  }

  /** The operator has taken the application for stopped, so the report says if it was not. */
  private async noteLateWrites(): Promise<void> {
    const lateMs = this.lastWriteAt - (this.terms.requestedAt ?? this.patience.startedAt);
    if (this.block || lateMs < 1000) return;
    const note = `The source was still written to ${secondsInWords(lateMs)} after the cut-over was requested. Those writes have arrived, and the source was then quiet for ${secondsInWords(Date.now() - this.lastWriteAt)}.`;
    await this.context.jobStore.updateJob((job) => ({ ...job, notes: [...job.notes, note] }));
  }
}
