import type { Engine } from '../engine/engine.js';
import type { CollectionWork, Work } from '../engine/work.js';
import { type CollectionRecord, isOpen, isSmall } from '../job/collection-record.js';
import { isStreamed } from '../job/job.js';
import { addTallies, type Range, type RangedStage } from '../job/stages.js';
import type { CollectionEvent } from '../lifecycle/events.js';
import { next } from '../lifecycle/next.js';
import type { Fault } from '../messages/errors.js';
import type { DatedEvent, JobStore } from '../store/job-store.js';
import { SupersededError } from '../store/lease.js';

const SAVE_EVERY_MS = 2000;
/** Each slot gets several ranges, so that uneven ones even out. */
const RANGES_PER_SLOT = 4;

/** Has the engine do a collection's stages, and saves what it reports. */
export class StageRunner {
  /** The step of the stored record, and what has happened since. */
  private savedStep: number;
  private unsaved: DatedEvent[] = [];
  private savedAt = performance.now();
  private saving: Promise<void> = Promise.resolve();

  constructor(
    private readonly opened: { engine: Engine; jobStore: JobStore; heartbeatWith?(details: unknown): void },
    private readonly work: Work,
    /** With the unsaved events. */
    public record: CollectionRecord,
  ) {
    this.savedStep = record.step;
  }

  /** Runs all stages of a small collection. Of a large one it runs the next, or leaves that split into ranges. */
  async run(slots: number): Promise<void> {
    do {
      this.work.signal.throwIfAborted();
      await this.runStage(slots);
    } while (isOpen(this.record) && isSmall(this.record));
    await this.save();
  }

  async block(fault: Fault): Promise<void> {
    await this.opened.engine.release(this.record);
    this.note({ type: 'failed', fault, findings: await this.opened.jobStore.findingsOf(this.record.id).count() });
    await this.save();
  }

  note(event: CollectionEvent): void {
    const at = Date.now();
    this.record = next(this.work.job, this.record, event, at) ?? this.record;
    if (event.type === 'checkpointed' && this.unsaved.at(-1)?.type === event.type) this.unsaved.pop();
    this.unsaved.push({ ...event, at });
  }

  /** Fails if someone else has moved the collection on, or blocked it, since this attempt read it. */
  save(): Promise<void> {
    const [events, { id, step }, isLarge] = [this.unsaved.splice(0), this.record, !isSmall(this.record)];
    const { jobStore } = this.opened;
    this.savedAt = performance.now();
    return (this.saving = this.saving.then(async () => {
      if (events.length === 0) return;
      let hadRanges = false;
      const isOurs = (stored: CollectionRecord | null): boolean => {
        hadRanges = Boolean(stored?.ranges);
        return stored?.step === this.savedStep && isOpen(stored);
      };
      if (!(await jobStore.saveState(this.work.job, id, events, isOurs))) throw new SupersededError();
      // Only ranges leave figures of their progress behind.
      if (step !== this.savedStep && hadRanges && isLarge) await jobStore.clearProgress(id);
      this.savedStep = step;
    }));
  }

  private async runStage(slots: number): Promise<void> {
    const { engine, jobStore } = this.opened;
    const { stage, id } = this.record;
    this.note({ type: 'stageStarted' });
    this.opened.heartbeatWith?.({ stage });
    if (stage !== 'prepare' && stage !== 'indexes' && stage !== 'finish') return this.runRanged(stage, slots);
    await this.saveIfWatched();
    await this.work.pace(0);
    if (stage === 'finish') {
      const { details, ...result } = await engine.finish(this.collectionWork());
      return this.note({
        type: 'finished',
        details: details as object,
        result,
        findings: await jobStore.findingsOf(id).count(),
      });
    }
    const work = this.collectionWork();
    const details = await (stage === 'prepare' ? engine.prepare(work) : engine.buildIndexes(work));
    this.note({ type: 'stageDone', details: details as object });
  }

  private async runRanged(stage: RangedStage, slots: number): Promise<void> {
    const { engine } = this.opened;
    if (!this.record.ranges) {
      if (stage === 'compare')
        this.note({ type: 'learned', details: (await engine.beginVerification(this.collectionWork())) as object });
      const pieces = isSmall(this.record) ? 1 : slots * RANGES_PER_SLOT;
      const spans = await engine.split(this.collectionWork(), stage, pieces);
      this.note({ type: 'checkpointed', ranges: spans.map((span, id) => ({ id: String(id), span, tally: {} })) });
    }
    let ranges = this.record.ranges ?? [];
    if (ranges.length === 0) return this.note({ type: 'stageDone' });
    if (!isSmall(this.record)) return;
    await this.saveIfWatched();
    for (const [index, first] of ranges.entries()) {
      const checkpoint = (range: Range): void => {
        this.note({ type: 'checkpointed', ranges: (ranges = ranges.with(index, range)) });
        this.opened.heartbeatWith?.({ stage, ...range.tally });
        // A failure here surfaces at the next awaited save, which chains on it.
        if (this.saveIsDue()) this.save().catch(() => undefined);
      };
      const work = { ...this.collectionWork(), checkpoint, shouldYield: () => false };
      for (let range = first; range.span !== null;) checkpoint((range = await engine.runRange(work, stage, range)));
    }
    this.note({ type: 'stageDone', tally: addTallies(...ranges.map(({ tally }) => tally)) });
  }

  /** A small offline collection is saved only when it takes a while: repeating it costs less than the writes. */
  private async saveIfWatched(): Promise<void> {
    if (!isSmall(this.record) || isStreamed(this.work.job, this.record) || this.saveIsDue()) await this.save();
  }

  private saveIsDue(): boolean {
    return performance.now() - this.savedAt > SAVE_EVERY_MS;
  }

  private collectionWork(): CollectionWork {
    return { ...this.work, collection: this.record };
  }
}
