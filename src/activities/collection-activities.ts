import { activityInfo } from '@temporalio/activity';
import type { CollectionWork } from '../engine/work.js';
import { type CollectionRecord, type CollectionState, isOpen } from '../job/collection-record.js';
import type { Verdict } from '../job/findings.js';
import type { JobRef } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { Range, RangedStage, Stage } from '../job/stages.js';
import type { WorkEvent } from '../lifecycle/events.js';
import { DocferryError, type Fault, JobClosedError } from '../messages/errors.js';
import { StageRunner } from '../pipeline/stage-runner.js';
import { attempt, type Attempt } from './attempt.js';
import type { JobHost } from './job-host.js';

/** A range comes back this often, so that idle workers can be given a part of it. */
const SLICE_MS = 10_000;
const PROGRESS_EVERY_MS = 1000;
const SLOTS_PER_WORKER = 4;
const MAX_SLOTS = 64;
const TIMEOUTS_BEFORE_SPLIT = 3;

export interface CollectionTarget {
  job: JobRef;
  collectionId: string;
}

export interface CollectionProgress {
  state: CollectionState;
  stage: Stage;
  fault: Fault | null;
  verdict: Verdict | null;
}

/** A stage that has been split, for the workflow to run. */
export interface OpenRanges {
  stage: RangedStage;
  step: number;
  ranges: Range[];
  /** How many ranges to run at once. */
  slots: number;
}

export interface RangeRequest extends CollectionTarget {
  stage: RangedStage;
  step: number;
  range: Range;
}

export interface RangeResult {
  range: Range;
  slots: number;
  /** What blocks the collection. */
  fault: Fault | null;
  /** The range keeps timing out. */
  tooSlow: boolean;
}

export interface CollectionActivities {
  runStage(request: CollectionTarget): Promise<CollectionProgress & { open?: OpenRanges }>;
  runRange(request: RangeRequest): Promise<RangeResult>;
  divideRange(request: RangeRequest & { pieces: number; documents: number }): Promise<Json[]>;
  /** Saves how the ranges of this step have ended, unless the collection has moved on. */
  saveState(request: CollectionTarget & { step: number; events: WorkEvent[] }): Promise<CollectionProgress>;
}

export function collectionActivities(host: JobHost): CollectionActivities {
  const slotsOf = (work: CollectionWork): number =>
    Math.min(MAX_SLOTS, host.config.spec.parallelRanges ?? SLOTS_PER_WORKER * work.workers());

  const runRange = (request: RangeRequest): Promise<RangeResult> =>
    attempt(host, request.job, async (current) => {
      const work = await workOnStep(current, request);
      const info = activityInfo();
      let range = (info.heartbeatDetails as Range | undefined) ?? request.range;
      const started = performance.now();
      let shown = { at: started, done: Promise.resolve() };
      // Figures for `status` must not fail or hold up the work, and must not overtake each other.
      const show = (fault: Fault | null): Promise<void> => {
        const progress = { collection: request.collectionId, step: request.step, range: range.id, tally: range.tally };
        const done = shown.done
          .then(() => current.jobStore.saveProgress({ ...progress, fault }))
          .catch(() => undefined);
        shown = { at: performance.now(), done };
        return done;
      };
      const checkpoint = (reached: Range): void => {
        current.heartbeatWith((range = reached));
        if (performance.now() - shown.at > PROGRESS_EVERY_MS) void show(null);
      };
      const shouldYield = (): boolean => performance.now() - started > SLICE_MS;
      current.heartbeatWith(range);
      let fault: Fault | null = null;
      try {
        if (range.span !== null) {
          checkpoint(await current.engine.runRange({ ...work, checkpoint, shouldYield }, request.stage, range));
        }
      } catch (error) {
        // The records of a closed job are no longer this workflow's to put a fault in.
        if (error instanceof JobClosedError) throw error;
        if (current.signal.aborted) {
          await work.confirm();
          await show(null);
          throw error;
        }
        fault = current.faultOf(error);
        if (fault.passing && !(fault.timedOut && info.attempt >= TIMEOUTS_BEFORE_SPLIT)) {
          void show(fault);
          throw error;
        }
      }
      await show(fault);
      return { range, slots: slotsOf(work), fault: fault?.passing ? null : fault, tooSlow: fault?.passing ?? false };
    });

  return {
    runStage: (request) =>
      attempt(host, request.job, async (current) => {
        const work = await workOn(current, request);
        if (!work || !isOpen(work.collection)) return progressOf(work?.collection);
        const runner = new StageRunner(current, work, work.collection);
        try {
          await runner.run(slotsOf(work));
        } catch (error) {
          const fault = current.faultOf(error);
          if (error instanceof JobClosedError) throw error;
          if (!fault.passing && !current.signal.aborted)
            return runner.block(fault).then(() => progressOf(runner.record));
          // An abort counts the last pages. A transient error shows in `status` until the next attempt saves.
          if (!current.signal.aborted)
            work.report(request.collectionId, { type: 'failed', fault }).catch(() => undefined);
          else if (runner.record.ranges) await work.confirm().then(() => runner.save());
          throw error;
        }
        const { stage, step, ranges } = runner.record;
        const open = ranges && { open: { stage: stage as RangedStage, step, ranges, slots: slotsOf(work) } };
        return { ...progressOf(runner.record), ...open };
      }),

    runRange,

    divideRange: (request) =>
      attempt(host, request.job, async (current) => {
        const { stage, range, pieces, documents } = request;
        return current.engine.subdivide(await workOnStep(current, request), stage, range.span, pieces, documents);
      }),

    saveState: (request) =>
      attempt(host, request.job, async (current) => {
        const work = await workOn(current, request);
        if (work?.collection.step !== request.step || !isOpen(work.collection)) return progressOf(work?.collection);
        const runner = new StageRunner(current, work, work.collection);
        for (const event of request.events) {
          if (event.type === 'failed' && !event.fault.passing) await runner.block(event.fault);
          else runner.note(event);
        }
        await runner.save();
        return progressOf(runner.record);
      }),
  };
}

function progressOf(record: CollectionRecord | undefined): CollectionProgress {
  const { state = 'dropped', stage = 'finish', fault = null, verdict = null } = record ?? {};
  return { state, stage, fault, verdict };
}

/** Null for a collection that has left the source and the store. */
async function workOn(current: Attempt, { collectionId }: CollectionTarget): Promise<CollectionWork | null> {
  const [work, collection] = await Promise.all([current.work(), current.jobStore.collection(collectionId)]);
  return collection && { ...work, collection };
}

async function workOnStep(current: Attempt, request: RangeRequest): Promise<CollectionWork> {
  const work = await workOn(current, request);
  if (work?.collection.step !== request.step || !isOpen(work.collection))
    throw new DocferryError('failed', 'This stage has ended already.');
  return work;
}
