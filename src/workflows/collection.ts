import {
  CancellationScope,
  condition,
  continueAsNew,
  isCancellation,
  setCurrentDetails,
  workflowInfo,
} from '@temporalio/workflow';
import type { CollectionProgress, OpenRanges, RangeRequest } from '../activities/index.js';
import { type CollectionRef, isOpen } from '../job/collection-record.js';
import type { JobRef } from '../job/job.js';
import { addTallies, type Range, type Stage } from '../job/stages.js';
import type { Fault } from '../messages/errors.js';
import { activity, failureOf, faultOf } from './activity-calls.js';

/** The type of the failure with which a blocked collection's workflow ends. */
export const BLOCKED = 'Blocked';

/** The first piece of a range that timed out before it reached a checkpoint. */
const CAUTIOUS_DOCUMENTS = 1000;

const TITLES: Record<Stage, string> = {
  prepare: 'Prepare the destination',
  copy: 'Copy',
  retry: 'Retry rejected documents',
  indexes: 'Build indexes',
  compare: 'Compare',
  extras: 'Look for extra documents',
  recheck: 'Check differences again',
  scan: 'Check document sizes',
  finish: 'Check counts and schema',
};

export interface CollectionInput {
  job: JobRef;
  target: CollectionRef;
}

/** Takes one collection through its stages. It fails, with the cause and the remedy, if the collection is blocked. */
export async function collection({ job, target }: CollectionInput): Promise<CollectionProgress> {
  const request = { job, collectionId: target.id };
  let progress: CollectionProgress = { state: 'pending', stage: target.stage, fault: null, verdict: null };
  while (isOpen(progress)) {
    // A small collection goes through all its stages in one activity.
    const title = target.small ? `All stages of ${target.source}` : TITLES[progress.stage];
    const { open, ...reached } = await activity(title).runStage(request);
    progress = reached;
    if (!open) continue;

    const { ranges, fault } = await runRanges(request, open);
    const isDone = !fault && ranges.every(({ span }) => span === null);
    progress = await activity('Save the state').saveState({
      ...request,
      step: open.step,
      events: isDone
        ? [{ type: 'stageDone', tally: addTallies(...ranges.map(({ tally }) => tally)) }]
        : [{ type: 'rangesStopped', ranges }, ...(fault ? [{ type: 'failed', fault } as const] : [])],
    });
    if (!isDone && isOpen(progress))
      return continueAsNew<typeof collection>({ job, target: { ...target, stage: progress.stage } });
  }
  if (progress.state === 'blocked' && progress.fault) throw failureOf(BLOCKED, progress.fault);
  return progress;
}

/** Returns when all ranges are done, or when the running ones have ended after a fault or in a long history. */
async function runRanges(
  collection: Pick<RangeRequest, 'job' | 'collectionId'>,
  { stage, step, ...open }: OpenRanges,
): Promise<{ ranges: Range[]; fault: Fault | null }> {
  const ranges = new Map(open.ranges.map((range) => [range.id, range]));
  const waiting = open.ranges.filter(({ span }) => span !== null);
  let nextId = open.ranges.reduce((highest, { id }) => Math.max(highest, Number(id)), 0) + 1;
  const run = { slots: open.slots, active: 0, fault: null as Fault | null, cancellation: null as Error | null };
  /** What to do about each activity that has ended. Only the loop below acts, and in this order. */
  const ended: (() => void)[] = [];

  const start = <Result>(call: Promise<Result>, then: (result: Result) => void): void => {
    run.active++;
    call.then(
      (result) => ended.push(() => then(result)),
      (error: Error) =>
        ended.push(() => (isCancellation(error) ? (run.cancellation = error) : (run.fault ??= faultOf(error)))),
    );
  };
  const queue = (range: Range): void => {
    ranges.set(range.id, range);
    if (range.span !== null) waiting.push(range);
  };
  const split = (range: Range, pieces: number, documents: number): void => {
    const request = { ...collection, stage, step, range, pieces, documents };
    start(activity(`Split range ${range.id}`).divideRange(request), ([first = range.span, ...rest]) => {
      // The open-ended last piece goes first, so that it can be split again before the queue runs dry.
      for (const span of rest.reverse()) queue({ id: String(nextId++), span, tally: {} });
      queue({ ...range, span: first });
    });
  };
  const runSlice = (before: Range): void => {
    const call = activity(`${TITLES[stage]}: range ${before.id}`).runRange({
      ...collection,
      stage,
      step,
      range: before,
    });
    start(call, ({ range, slots, fault, tooSlow }) => {
      run.slots = slots;
      run.fault ??= fault;
      ranges.set(range.id, range);
      const hasIdleSlots = run.slots > run.active + 1 + waiting.length;
      if (range.span === null || run.fault || !(hasIdleSlots || tooSlow)) return queue(range);
      // Pieces of about one slice each keep every worker busy to the end, however uneven the first split was.
      const documents = (range.tally.read ?? 0) - (before.tally.read ?? 0) || CAUTIOUS_DOCUMENTS;
      split(range, tooSlow ? 2 : run.slots * 2, documents);
    });
  };

  const mayStart = (): boolean =>
    run.active < run.slots && !run.fault && !run.cancellation && !workflowInfo().continueAsNewSuggested;
  for (;;) {
    for (let range; mayStart() && (range = waiting.shift());) runSlice(range);
    const read = addTallies(...[...ranges.values()].map(({ tally }) => tally)).read ?? 0;
    setCurrentDetails(`${TITLES[stage]}: ${read} read, ${run.active} ranges running, ${waiting.length} waiting`);
    if (run.active === 0) break;
    // A cancelled workflow ends only after its activities have.
    await CancellationScope.nonCancellable(() => condition(() => ended.length > 0));
    for (const act of ended.splice(0)) {
      run.active--;
      act();
    }
  }
  if (run.cancellation) throw run.cancellation;
  return { ranges: [...ranges.values()], fault: run.fault };
}
