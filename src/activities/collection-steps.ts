import type { CollectionWork, Work } from '../engine/work.js';
import { imbalanceOf } from '../job/balance.js';
import type { CollectionRecord } from '../job/collection-record.js';
import { isSmall } from '../job/collection-record.js';
import { isStreamed } from '../job/job.js';
import type { Range, RangedStage, Stage, Tally } from '../job/stages.js';
import { addTallies, stagesOf } from '../job/stages.js';
import { verdictOf } from '../job/verdict.js';
import type { Fault } from '../messages/errors.js';
import { SupersededError } from '../store/lease.js';
import type { Attempt } from './attempt.js';

const SAVE_EVERY_MS = 2000;
/** Each slot gets several ranges, so that uneven ones even out. */
const RANGES_PER_SLOT = 4;

/** Moves one collection through its stages, until one needs ranges of its own or nothing is left to do. */
export class CollectionSteps {
  private saved: CollectionRecord;
  private savedAt = performance.now();
  private saving: Promise<void> = Promise.resolve();

  constructor(
    private readonly attempt: Attempt,
    private readonly work: Work,
    public record: CollectionRecord,
  ) {
    this.saved = { ...record };
  }

  get open(): boolean {
    return this.record.state === 'pending' || this.record.state === 'working';
  }

  async advance(slots: number): Promise<void> {
    if (this.record.state === 'pending') {
      this.change({ state: 'working', startedAt: this.record.startedAt ?? Date.now() });
    }
    while (this.open) {
      this.work.signal.throwIfAborted();
      this.change({ stageStartedAt: this.record.stageStartedAt ?? Date.now() });
      const { stage } = this.record;
      this.attempt.report({ stage });
      if (stage === 'prepare' || stage === 'indexes' || stage === 'finish') {
        await this.saveIfWatched();
        await this.work.pace(0);
        await this.runWhole(stage);
        continue;
      }
      if (stage === 'compare' && !this.record.ranges) {
        this.change({ details: await this.attempt.engine.beginVerification(this.collectionWork()) });
      }
      this.record.ranges ??= await this.split(stage, slots);
      if (this.record.ranges.length > 0 && !isSmall(this.record)) break;
      if (this.record.ranges.length > 0) await this.saveIfWatched();
      await this.runInline(stage);
    }
    await this.save();
  }

  /** Ends the open stage with the sum of its ranges. */
  close(tally?: Tally): void {
    const { stage, tallies, durations, stageStartedAt, step } = this.record;
    const stages = stagesOf(this.work.job);
    // Documents that arrive on a retry count as copied, however many retries there are.
    const counted =
      stage === 'retry' ? { copy: addTallies(tallies.copy, { written: tally?.written }) } : { [stage]: tally };
    this.change({
      stage: stages[stages.indexOf(stage) + 1] ?? stage,
      step: step + 1,
      ranges: null,
      tallies: tally ? { ...tallies, ...counted } : tallies,
      durations: { ...durations, [stage]: (durations[stage] ?? 0) + Date.now() - (stageStartedAt ?? Date.now()) },
      stageStartedAt: null,
    });
  }

  /** Keeps the workflow's ranges in the store, with the finished ones folded into one. */
  park(ranges: Range[]): void {
    const finished = ranges.filter(({ span }) => span === null).map(({ tally }) => tally);
    const id = String(ranges.reduce((highest, range) => Math.max(highest, Number(range.id)), 0) + 1);
    const folded = { id, span: null, tally: addTallies(...finished) };
    this.change({ step: this.record.step + 1, ranges: [folded, ...ranges.filter(({ span }) => span !== null)] });
  }

  async block(fault: Fault): Promise<void> {
    await this.attempt.engine.release(this.record);
    const findings = await this.attempt.jobStore.findingsOf(this.record.id).count();
    this.change({ state: 'blocked', fault, findings, stageStartedAt: null });
    await this.save();
  }

  /** Fails if someone else has moved the collection on since this attempt read it. */
  save(): Promise<void> {
    this.savedAt = performance.now();
    this.saving = this.saving.then(async () => {
      const record = structuredClone(this.record);
      const { jobStore } = this.attempt;
      const stored = await jobStore.updateCollection(record.id, ({ step }) =>
        step === this.saved.step ? record : null,
      );
      if (stored !== record) throw new SupersededError();
      // Only ranges leave figures of their progress behind.
      if (record.step !== this.saved.step && this.saved.ranges && !isSmall(record))
        await jobStore.clearProgress(record.id);
      this.saved = record;
    });
    return this.saving;
  }

  /** For an attempt that is cancelled, so that an abort counts its last pages. The job may have begun anew meanwhile. */
  async saveCheckpoint(): Promise<void> {
    if (!this.record.ranges) return;
    await this.work.confirm();
    await this.save();
  }

  /** Shows a passing fault in `status` until the next attempt saves. */
  async showFault(fault: Fault): Promise<void> {
    await this.attempt.jobStore.updateCollection(this.record.id, (stored) =>
      stored.step === this.saved.step && stored.state !== 'blocked' ? { ...stored, fault } : null,
    );
  }

  /** A small offline collection is saved only when it takes a while: repeating it costs less than the writes. */
  private async saveIfWatched(): Promise<void> {
    const watched = !isSmall(this.record) || isStreamed(this.work.job, this.record) || this.saveIsDue();
    if (watched) await this.save();
  }

  private saveIsDue(): boolean {
    return performance.now() - this.savedAt > SAVE_EVERY_MS;
  }

  private change(fields: Partial<CollectionRecord>): void {
    this.record = { ...this.record, fault: null, ...fields };
  }

  private collectionWork(): CollectionWork {
    return { ...this.work, collection: this.record };
  }

  private async split(stage: RangedStage, slots: number): Promise<Range[]> {
    const pieces = isSmall(this.record) ? 1 : slots * RANGES_PER_SLOT;
    const spans = await this.attempt.engine.split(this.collectionWork(), stage, pieces);
    return spans.map((span, index) => ({ id: String(index), span, tally: {} }));
  }

  private async runInline(stage: RangedStage): Promise<void> {
    const ranges = this.record.ranges ?? [];
    for (const [index, first] of ranges.entries()) {
      const checkpoint = (range: Range): void => {
        ranges[index] = range;
        this.attempt.report({ stage, ...range.tally });
        // A failure here surfaces at the next awaited save, which chains on it.
        if (this.saveIsDue()) this.save().catch(() => undefined);
      };
      const work = { ...this.collectionWork(), checkpoint, shouldYield: () => false };
      for (let range = first; range.span !== null;) {
        ranges[index] = range = await this.attempt.engine.runRange(work, stage, range);
      }
    }
    this.close(ranges.length > 0 ? addTallies(...ranges.map(({ tally }) => tally)) : undefined);
  }

  private async runWhole(stage: Exclude<Stage, RangedStage>): Promise<void> {
    const { engine, jobStore } = this.attempt;
    if (stage === 'prepare') this.change({ details: await engine.prepare(this.collectionWork()) });
    if (stage === 'indexes') this.change({ details: await engine.buildIndexes(this.collectionWork()) });
    if (stage === 'finish') {
      const { notes, details, isPartial, balance = null, ...checked } = await engine.finish(this.collectionWork());
      const findings = await jobStore.findingsOf(this.record.id).count();
      // Findings and other problems explain figures that do not add up, and are reported themselves.
      const isExplained = verdictOf(this.work.job, findings, checked.problems) === 'differences';
      const problems = balance && !isExplained ? imbalanceOf(balance) : checked.problems;
      this.change({
        state: isStreamed(this.work.job, this.record) ? 'streaming' : 'completed',
        details,
        finishedAt: Date.now(),
        verdict: verdictOf(this.work.job, findings, problems, isPartial),
        balance,
        repair: false,
        permit: null,
        findings,
        problems,
        notes,
      });
    }
    this.close();
  }
}
