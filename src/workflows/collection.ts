import {
  CancellationScope,
  condition,
  continueAsNew,
  isCancellation,
  setCurrentDetails,
  workflowInfo,
} from '@temporalio/workflow';
import type { OpenStage, RangeRequest } from '../activities/index.js';
import type { CollectionRef, CollectionState } from '../job/collection-record.js';
import type { JobRef } from '../job/job.js';
import type { Range, Tally } from '../job/stages.js';
import { addTallies } from '../job/stages.js';
import type { Fault } from '../messages/errors.js';
import { activity, briefActivity, faultOf, plainText } from './activity-calls.js';

/** The first piece of a range that timed out before it reached a checkpoint. */
const CAUTIOUS_DOCUMENTS = 1000;

export interface CollectionInput {
  job: JobRef;
  collection: CollectionRef;
}

export interface CollectionResult {
  state: CollectionState;
  fault: Fault | null;
}

/** Takes one collection through its stages. A small one does all of them within the first `advance`. */
export async function collection(input: CollectionInput): Promise<CollectionResult> {
  const target = { job: input.job, collectionId: input.collection.id };
  const summary = `Advance ${input.collection.source}`;
  let tried = input.collection.brief ? await briefActivity(summary).advance(target).catch(unlessCancelled) : null;
  let closed: { step: number; tally: Tally } | undefined;
  for (;;) {
    const advanced = tried ?? (await activity(summary).advance({ ...target, closed }));
    tried = null;
    if (!advanced.open) return { state: advanced.state, fault: advanced.fault };
    const { ranges, fault } = await runRanges(input, advanced.open);
    if (fault || ranges.some(({ span }) => span !== null)) {
      await activity('Keep the checkpoints').park({ ...target, step: advanced.open.step, ranges, fault });
      return fault ? { state: 'blocked', fault } : continueAsNew<typeof collection>(input);
    }
    closed = { step: advanced.open.step, tally: addTallies(...ranges.map(({ tally }) => tally)) };
  }
}

/** Whatever ended the brief try, the ordinary activity meets it again, with retries that the Web UI shows. */
function unlessCancelled(error: unknown): null {
  if (isCancellation(error)) throw error;
  return null;
}

/** Returns when all ranges are done, or have drained because of a fault or a long history. */
async function runRanges(input: CollectionInput, open: OpenStage): Promise<{ ranges: Range[]; fault: Fault | null }> {
  const ranges = new Map(open.ranges.map((range) => [range.id, range]));
  const waiting = open.ranges.filter(({ span }) => span !== null);
  let nextId = open.ranges.reduce((highest, { id }) => Math.max(highest, Number(id)), 0) + 1;
  const run = { slots: open.slots, active: 0, fault: null as Fault | null, cancellation: null as Error | null };

  const requestFor = (range: Range): RangeRequest => ({
    job: input.job,
    collectionId: input.collection.id,
    stage: open.stage,
    step: open.step,
    range,
  });
  const queue = (range: Range): void => {
    ranges.set(range.id, range);
    if (range.span !== null) waiting.push(range);
  };

  const runSlice = async (before: Range): Promise<void> => {
    const activities = activity(`${open.stage} ${input.collection.source}, range ${before.id}`);
    const request = requestFor(before);
    const { range, slots, fault, tooSlow } = await (open.stage === 'copy'
      ? activities.copyRange(request)
      : activities.checkRange(request));
    run.slots = slots;
    run.fault ??= fault;
    ranges.set(range.id, range);
    const idleSlots = run.slots - run.active - waiting.length;
    if (range.span === null || run.fault || (idleSlots <= 0 && !tooSlow)) return queue(range);
    // Pieces of about one slice each keep every worker busy to the end, however uneven the first split was.
    const documents = (range.tally.read ?? 0) - (before.tally.read ?? 0) || CAUTIOUS_DOCUMENTS;
    const pieces = tooSlow ? 2 : run.slots * 2;
    const [first = range.span, ...rest] = await activity(`Split range ${range.id}`).splitRange({
      ...requestFor(range),
      pieces,
      documents,
    });
    // The open-ended last piece goes first, so that it can be split again before the queue runs dry.
    for (const span of rest.reverse()) queue({ id: String(nextId++), span, tally: {} });
    queue({ ...range, span: first });
  };

  const mustStop = (): boolean =>
    run.fault !== null || run.cancellation !== null || workflowInfo().continueAsNewSuggested;
  const canStart = (): boolean => waiting.length > 0 && run.active < run.slots && !mustStop();

  await untilDrained(
    () => canStart() || run.active === 0,
    () => {
      for (let range; canStart() && (range = waiting.shift());) {
        run.active++;
        void runSlice(range)
          .catch((error: Error) => {
            if (isCancellation(error)) run.cancellation = error;
            else run.fault ??= faultOf(error);
          })
          .finally(() => run.active--);
      }
      const read = addTallies(...[...ranges.values()].map(({ tally }) => tally)).read ?? 0;
      setCurrentDetails(
        plainText(`${open.stage}: ${read} read, ${run.active} ranges running, ${waiting.length} waiting`),
      );
      return run.active === 0;
    },
  );
  if (run.cancellation) throw run.cancellation;
  return { ranges: [...ranges.values()], fault: run.fault };
}

/** The waiting itself is not cancelled, so that a cancelled workflow ends only after its activities have. */
async function untilDrained(mayProceed: () => boolean, proceed: () => boolean): Promise<void> {
  while (!proceed()) await CancellationScope.nonCancellable(() => condition(mayProceed));
}
