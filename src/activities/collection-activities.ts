import { activityInfo } from '@temporalio/activity';
import type { CollectionWork } from '../engine/work.js';
import type { CollectionState } from '../job/collection-record.js';
import type { JobRef } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { Range, RangedStage, Tally } from '../job/stages.js';
import type { Fault } from '../messages/errors.js';
import { JobClosedError } from '../messages/errors.js';
import { DocferryError } from '../messages/errors.js';
import type { Attempt } from './attempt.js';
import { attempt } from './attempt.js';
import { CollectionSteps } from './collection-steps.js';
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

export interface AdvanceRequest extends CollectionTarget {
  /** The stage whose ranges have all finished. */
  closed?: { step: number; tally: Tally };
}

export interface OpenStage {
  stage: RangedStage;
  step: number;
  ranges: Range[];
  /** How many ranges to run at once. */
  slots: number;
}

export type Advance = { open: OpenStage } | { open: null; state: CollectionState; fault: Fault | null };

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
  advance(request: AdvanceRequest): Promise<Advance>;
  copyRange(request: RangeRequest): Promise<RangeResult>;
  checkRange(request: RangeRequest): Promise<RangeResult>;
  splitRange(request: RangeRequest & { pieces: number; documents: number }): Promise<Json[]>;
  /** Hands the ranges to the store: before the workflow continues as new, or with the fault that blocks it. */
  park(request: CollectionTarget & { step: number; ranges: Range[]; fault: Fault | null }): Promise<void>;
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
        current.report((range = reached));
        if (performance.now() - shown.at > PROGRESS_EVERY_MS) void show(null);
      };
      const shouldYield = (): boolean => performance.now() - started > SLICE_MS;
      current.report(range);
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
    advance: (request) =>
      attempt(host, request.job, async (current) => {
        const work = await workOn(current, request);
        if (!work) return { open: null, state: 'dropped', fault: null };
        const steps = new CollectionSteps(current, work, work.collection);
        if (request.closed?.step === steps.record.step) steps.close(request.closed.tally);
        try {
          if (steps.open) await steps.advance(slotsOf(work));
        } catch (error) {
          const fault = current.faultOf(error);
          if (error instanceof JobClosedError) throw error;
          if (current.signal.aborted) {
            await steps.saveCheckpoint().catch(() => undefined);
            throw error;
          }
          if (fault.passing) {
            steps.showFault(fault).catch(() => undefined);
            throw error;
          }
          await steps.block(fault);
        }
        const { state, fault, stage, step, ranges } = steps.record;
        if (!steps.open || !ranges) return { open: null, state, fault };
        return { open: { stage: stage as RangedStage, step, ranges, slots: slotsOf(work) } };
      }),

    copyRange: runRange,
    checkRange: runRange,

    splitRange: (request) =>
      attempt(host, request.job, async (current) => {
        const { stage, range, pieces, documents } = request;
        return current.engine.subdivide(await workOnStep(current, request), stage, range.span, pieces, documents);
      }),

    park: (request) =>
      attempt(host, request.job, async (current) => {
        const work = await workOn(current, request);
        if (work?.collection.step !== request.step) return;
        const steps = new CollectionSteps(current, work, work.collection);
        steps.park(request.ranges);
        await (request.fault ? steps.block(request.fault) : steps.save());
      }),
  };
}

/** Null for a collection that has left the source and the store. */
async function workOn(current: Attempt, { collectionId }: CollectionTarget): Promise<CollectionWork | null> {
  const [work, collection] = await Promise.all([current.work(), current.jobStore.collection(collectionId)]);
  return collection && { ...work, collection };
}

async function workOnStep(current: Attempt, request: RangeRequest): Promise<CollectionWork> {
  const work = await workOn(current, request);
  if (work?.collection.step !== request.step) throw new DocferryError('failed', 'This stage has ended already.');
  return work;
}
