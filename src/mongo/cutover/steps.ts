import { setTimeout as sleep } from 'node:timers/promises';
import type { ClosingResult, CutoverStep, CutoverTerms, StepResult } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { NAMED_AFTER_SECONDS, waitInWords } from '../../job/status.js';
import { listOf } from '../../messages/wording.js';
import { closingCheck, NOT_READY, refused } from '../../pipeline/closing-check.js';
import { Drain, type Drained, type SourceStream } from '../../pipeline/drain.js';
import { blockLimitMs, Patience } from '../../pipeline/patience.js';
import type { QuietPeriod } from '../../pipeline/quiet-period.js';
import { quietInWords, quietPeriod, secondsInWords, tooLateReasons } from '../../pipeline/quiet-period.js';
import { SharedWaits } from '../../store/waits.js';
import { fidelityAdvice } from '../compare/fidelity.js';
import type { Position } from '../connection/position.js';
import { waitsOn } from '../connection/waits.js';
import { wakeIdleShards } from '../history/idle-shards.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { watchedDatabase } from '../mapping/scope.js';
import { tightenedCollections } from '../schema/tightening.js';
import type { Applier } from '../stream/applier.js';
import { captureApplyOps } from '../stream/apply-ops.js';
import { closingQuestions, primaryObstacle, withBalance } from './closing-questions.js';
import { FinalChecks, queueSchemaDrift } from './final-checks.js';
import { writtenSince } from './later-writes.js';
import type { CutoverMemory } from './memory.js';
import { Readiness } from './readiness.js';
import { relaxAgain } from './relaxing.js';
import { SourceActivity } from './source-activity.js';
import { assertBlockable, blockWrites } from './write-block.js';

/** Without a timeout, checks of large collections may outlast the deadline. Confirming that the source stayed quiet gets this much more. */
const CONFIRMATION_MS = 15_000;
/** More than changes that are merely in flight would explain. */
const MANY_FINDINGS = 100;
const POLL_MS = 50;
/** Even a cut-over that is out of time waits this long for a transaction. */
const TRANSACTION_GRACE_MS = 2000;
const PASSED: StepResult = { outcome: 'passed' };

/** What each step of a cut-over asks of MongoDB. Within this class, null means that nothing speaks against going on. */
export class CutoverSteps {
  readonly patience: Patience;
  private readonly activity: SourceActivity;
  private readonly drain: Drain;
  private readonly waits: SharedWaits;
  private appliers: Applier[] = [];
  /** As of the last look. */
  private quiet: QuietPeriod;
  private lastWriteAt = -Infinity;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly terms: CutoverTerms,
    private readonly memory: CutoverMemory,
  ) {
    const lengthMs = context.spec.quietSeconds * 1000;
    this.patience = new Patience(memory.times, terms.timeoutSeconds, lengthMs);
    this.activity = new SourceActivity(context, work, memory);
    this.drain = new Drain(context.jobStore, work, this.patience, (at) => this.activity.noteWrite(at));
    this.waits = new SharedWaits(context.jobStore);
    this.quiet = { endsAt: Infinity, lengthMs, rhythm: null };
  }

  async run(step: CutoverStep, appliers: Applier[]): Promise<StepResult> {
    this.appliers = appliers;
    await this.activity.listCollections();
    const checks = new FinalChecks(this.context, this.work, appliers, this.terms.keepDestinationWrites, this.memory);
    const steps: Record<CutoverStep, () => Promise<StepResult | null>> = {
      prepare: () => this.prepare(checks),
      block: () => this.block(),
      quiet: async () => (await this.awaitQuiet()) ?? this.schemaDrift(),
      data: () => this.unlessWrittenTo(() => this.checkData(checks)),
      constraints: () => this.unlessWrittenTo(() => this.restoreConstraints(checks)),
      close: () => this.unlessWrittenTo(async () => refusal(await checks.expiry()) ?? this.close(checks)),
    };
    const result = (await steps[step]()) ?? PASSED;
    if (result.outcome === 'refused') await checks.afterRefusal();
    if (result.outcome === 'accepted') {
      await this.noteLateWrites();
      return { ...result, moment: await withBalance(this.context, this.work, result.moment) };
    }
    // The next step's appliers would not know this one's writes for their own, and would compare each.
    for (const applier of result.outcome === 'passed' ? appliers : [])
      if (applier.audit.size > 0) await applier.runAudit();
    return result;
  }

  private async prepare(checks: FinalChecks): Promise<StepResult | null> {
    const { context, work, memory, patience } = this;
    // An earlier pass may have ended halfway.
    await relaxAgain(context, work);
    if (memory.wasDisturbed && patience.isOverdue) return this.tooLate('quiet');
    const obstacle = (await this.drain.obstacle()) ?? (await this.alteredDocuments());
    if (obstacle) return obstacle;
    for (const { source } of this.appliers) {
      const notPrimary = await primaryObstacle(context.servers.get(source));
      if (notPrimary) return refused(notPrimary);
    }
    if (!this.terms.blockWrites) return null;

    const blocked: boolean[] = [];
    for (const { source } of this.appliers) blocked.push(await assertBlockable(context, source));
    const readiness = new Readiness(context, work);
    // A block that an earlier pass has set has stopped the application already.
    const unready = blocked.includes(false) ? await this.getReady(readiness, checks) : null;
    if (unready) return unready;
    await this.lookAtRhythm();
    const quietAt = Math.max(this.quiet.endsAt, Date.now() + this.leastQuietMs());
    if (patience.hasTimeout && quietAt > patience.deadline) return this.tooLate('quiet');
    return { outcome: 'passed', blockMs: blockLimitMs(this.quiet.lengthMs + (await readiness.checksMs())) };
  }

  /** Finds what would refuse the cut-over anyway while the application can still write, and leaves little to apply. */
  private async getReady(readiness: Readiness, checks: FinalChecks): Promise<ClosingResult | null> {
    const catchUp = async (): Promise<ClosingResult | null> => this.answerTo(await this.drain.catchUp(this.streams()));
    const stopped = (await catchUp()) ?? (await this.schemaDrift()) ?? refusal(await readiness.schemaProblems());
    if (stopped) return stopped;
    // A change in flight looks like a finding, so a refusal is put to the test once more.
    for (let isLast = false; ; isLast = true) {
      await readiness.recheckFindings(this.appliers);
      this.patience.renew();
      const result = (await catchUp()) ?? (await this.close(checks));
      if (result.outcome === 'accepted') return catchUp();
      if (isLast || result.outcome === 'not-ready' || this.patience.isOverdue) return result;
    }
  }

  /** A block does not stop every login, so the source must be seen to be quiet behind it as well. */
  private async block(): Promise<ClosingResult | null> {
    const { context, work, memory } = this;
    if (!memory.block) this.patience.renew();
    const positions: Record<string, Position> = {};
    for (const { source } of this.appliers) positions[source] = await blockWrites(context, source, work.signal);
    memory.block ??= { at: Date.now(), positions };
    const drained = await this.drain.toPresent(this.streams());
    // Until now, only the source's history can tell the last writes before the block from the first behind it.
    const early = await writtenSince(context, work, memory.block.positions);
    return early.length > 0 ? writtenAfterBlock(early) : ((await this.answerTo(drained)) ?? this.schemaDrift());
  }

  private async checkData(checks: FinalChecks): Promise<ClosingResult | null> {
    const { block } = this.memory;
    const differing = refusal(await checks.data());
    // Behind a block the wait follows the comparison, which alone can show a later write to a time series.
    const stopped = differing ?? (block && (await this.awaitQuiet())) ?? (await this.close(checks));
    if (block && differing) await this.compareUnstreamed(checks);
    return stopped.outcome === 'accepted' ? null : stopped;
  }

  /** TTL comes only after all else has passed, since from then on the destination deletes documents. */
  private async restoreConstraints(checks: FinalChecks): Promise<ClosingResult | null> {
    const unconstrained = refusal(await checks.constraints());
    await this.compareUnstreamed(checks);
    if (unconstrained) return unconstrained;
    const tightened = await tightenedCollections(this.context.jobStore);
    const closed = tightened.some(({ awaitsExpiry }) => awaitsExpiry) ? await this.close(checks) : null;
    return closed?.outcome === 'accepted' ? null : closed;
  }

  private async compareUnstreamed(checks: FinalChecks): Promise<void> {
    if (!this.activity.isWrittenTo && (await checks.unstreamedChanged())) this.activity.noteWrite(Date.now());
  }

  /** A write at the source since the step before explains whatever the check has found. */
  private async unlessWrittenTo(check: () => Promise<ClosingResult | null>): Promise<StepResult | null> {
    const { activity, memory } = this;
    const result = await check();
    const drained = activity.isWrittenTo ? null : await this.applyAll(Date.now() + CONFIRMATION_MS);
    if (!activity.isWrittenTo) return (await this.answerTo(drained)) ?? result;
    if (memory.block) return writtenAfterBlock(await writtenSince(this.context, this.work, memory.block.positions));
    memory.wasDisturbed = true;
    return { outcome: 'again' };
  }

  /** Null once the quiet period is over, and behind a block also at the first write. */
  private async awaitQuiet(): Promise<ClosingResult | null> {
    for (; ; await sleep(POLL_MS)) {
      const quietUntil = Date.now();
      const stopped = await this.answerTo(await this.applyAll());
      if (this.memory.block && this.activity.isWrittenTo) return null;
      if (stopped) return stopped;
      await this.lookAtRhythm();
      if (quietUntil >= this.quiet.endsAt) return null;
      if (this.patience.isOverdue) return this.tooLate('quiet');
      this.showWait(quietInWords(this.quiet));
    }
  }

  private async lookAtRhythm(): Promise<void> {
    const { patience, terms } = this;
    const blockedAt = this.memory.block?.at;
    // Behind a block, the server goes on counting the writes that it refuses.
    const seen = await this.activity.seen(blockedAt);
    const least = { since: blockedAt ?? patience.startedAt, lengthMs: this.leastQuietMs() };
    this.quiet = quietPeriod({ ...seen, requestedAt: terms.blockWrites ? null : terms.requestedAt }, least);
    this.lastWriteAt = seen.bursts.at(-1)?.[1] ?? -Infinity;
    patience.allowQuiet(this.lastWriteAt, this.quiet.endsAt);
  }

  private leastQuietMs(): number {
    const { spec, servers } = this.context;
    const lags = this.appliers.map(({ source }) => servers.get(source).replicaLag.boundMs);
    return Math.max(spec.quietSeconds * 1000, ...lags);
  }

  private close(checks: FinalChecks): Promise<ClosingResult> {
    const { context, work, patience } = this;
    const questions = closingQuestions(context, work, {
      deadline: Math.max(patience.deadline, Date.now() + TRANSACTION_GRACE_MS),
      askStreams: (limits) => {
        for (const source of this.memory.withoutOplog) limits.noOplog(context.servers.get(source));
        return checks.others(limits);
      },
    });
    return closingCheck(context.jobStore, work, questions, { lastRound: patience.isOverdue, isCutover: true });
  }

  private streams(): SourceStream[] {
    const { context, work, memory } = this;
    return this.appliers.map((applier) => ({
      source: applier.source,
      round: () => applier.round(true),
      position: async () => {
        const { source } = applier;
        const server = context.servers.get(source);
        const position = (await server.now())?.position ?? '';
        await wakeIdleShards(server, watchedDatabase(context.spec, source, work.job.flows), position);
        if (position && !(await captureApplyOps(context, work, source)))
          memory.withoutOplog = [...new Set([...memory.withoutOplog, source])];
        return position;
      },
    }));
  }

  private async applyAll(triesUntil?: number): Promise<Drained> {
    const drained = await this.drain.toPresent(this.streams(), triesUntil);
    if (!this.memory.block) await this.activity.countWrites();
    return drained;
  }

  private async schemaDrift(): Promise<ClosingResult | null> {
    if ((await queueSchemaDrift(this.context, this.work)) === 0) return null;
    return (await this.answerTo(await this.drain.toPresent(this.streams()))) ?? NOT_READY;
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

  private async answerTo(drained: Drained): Promise<ClosingResult | null> {
    return typeof drained === 'string' ? this.tooLate(drained) : drained;
  }

  /** Without a block, writes since the start are the cause of whatever else was left undone. */
  private async tooLate(undone: 'backlog' | 'quiet'): Promise<ClosingResult> {
    const { patience, terms } = this;
    await this.lookAtRhythm();
    // A sick server explains why the source could not be seen to be quiet.
    const waits = this.context.servers.all().flatMap(waitsOn);
    if (waits.some(({ remedy }) => remedy !== null)) return refused('The time ran out.', ...waits.map(waitInWords));
    const isWrittenTo = !terms.blockWrites && this.lastWriteAt >= patience.startedAt;
    const isBehind = terms.blockWrites && !this.memory.block && undone === 'backlog' && !patience.hasTimeout;
    return refused(...tooLateReasons(isWrittenTo ? 'writes' : isBehind ? 'behind' : undone, this.quiet));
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
    const lastWriteAt = this.memory.writes.at(-1)?.[1] ?? 0;
    const lateMs = lastWriteAt - this.terms.requestedAt;
    if (this.memory.block || lateMs < 1000) return;
    const note = `The source was still written to ${secondsInWords(lateMs)} after the cut-over was requested. Those writes have arrived, and the source was then quiet for ${secondsInWords(Date.now() - lastWriteAt)}.`;
    await this.context.jobStore.updateJob((job) => ({ ...job, notes: [...job.notes, note] }));
  }
}

function refusal(reasons: string[]): ClosingResult | null {
  return reasons.length > 0 ? refused(...reasons) : null;
}

function writtenAfterBlock(collections: string[]): ClosingResult {
  const what = collections.length > 0 ? listOf(collections) : 'The source';
  return refused(
    `${what} was written to after the write block was set. A block does not stop a login with the role root or restore, or with the privilege bypassWriteBlockingMode, so further writes would be lost. Stop the application that uses such a login, or give it a login without those rights, and cut over again.`,
  );
}
