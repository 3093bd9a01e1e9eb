/**
 * Carries on a job whose workflow a release before 0.3.0 began. This code cannot replay that history, so the checkpoints
 * go from there to the store, and a new workflow picks the job up.
 */
import { isDeepStrictEqual } from 'node:util';
import type { JobInput } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { Range } from '../job/stages.js';
import type { LoadedConfig } from '../spec/config.js';
import type { JobStore } from '../store/job-store.js';
import type { History } from '../temporal/history.js';
import type { JobHandle } from './job-handle.js';
import { titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import type { RunningJob } from './running-jobs.js';

const RECHECK_MS = 2000;
const RANGE_ACTIVITIES = ['copyRange', 'checkRange'];

/** Does nothing for a workflow of this release. While a worker of the earlier one answers, it says so and waits. */
export async function takeOver(operation: Operation, config: LoadedConfig, running: RunningJob): Promise<void> {
  const { workflow } = running;
  if (running.snapshot.isReplayable) return;
  const read = (): Promise<History> => operation.until(workflow.history());
  // Nobody has worked on it yet, so either release can.
  if (!(await read()).hasRun || (await operation.until(workflow.describe()))?.isReplayable !== false) return;
  for (let isFirst = true; await operation.until(workflow.probe()); isFirst = false) {
    if (isFirst) operation.warn(await earlierWorkersInWords(workflow));
    await operation.sleep(RECHECK_MS);
    const now = await operation.until(workflow.describe());
    if (!now?.running || now.isReplayable) return;
  }

  const [history, jobStore] = await Promise.all([read(), operation.openRecords(config, workflow.job.kind)]);
  const job = await operation.until(jobStore.job());
  const hasBegun = history.isContinued || history.activities.some(({ name, isDone }) => name === 'begin' && isDone);
  const isElsewhere = job?.driver !== undefined && job.driver !== running.snapshot.firstRunId;
  if (hasBegun && (!job || isElsewhere)) return operation.until(workflow.terminate('Carried on from elsewhere'));
  if (job) await operation.until(saveCheckpoints(workflow, jobStore, history));
  const input = history.input as JobInput;
  await operation.until(workflow.replace({ ...input, restart: input.restart && !hasBegun }));
  for (const { name, args, wasSeen } of history.signals)
    if (!wasSeen || name === 'abort') await operation.until(workflow.signal(name, ...args));
  operation.say(`${titleOf(workflow.job)} was begun by an earlier release, and carries on in a new workflow.`);
}

async function earlierWorkersInWords(workflow: JobHandle): Promise<string> {
  const workers = (await workflow.earlierWorkers()).map(({ name }) => name).join(', ') || 'name unknown';
  return `A worker of an earlier release of docferry (${workers}) is working on ${workflow.job.name}. Stop that worker. This command waits until then, and carries the job on.`;
}

async function saveCheckpoints(workflow: JobHandle, jobStore: JobStore, parent: History): Promise<void> {
  for (const id of parent.children) {
    const history = await workflow.history(id);
    await saveCheckpoints(workflow, jobStore, history);
    const open = openRangesIn(history);
    const job = open && (await jobStore.job());
    if (!open || !job) continue;
    const event = { type: 'rangesStopped', ranges: open.ranges } as const;
    await jobStore.saveState(job, open.collectionId, [event], (stored) => stored?.step === open.step);
  }
}

/** The ranges as that `collection` workflow had them. Null if it was in no ranged stage, or they cannot be told. */
export function openRangesIn({
  activities,
}: Pick<History, 'activities'>): { collectionId: string; step: number; ranges: Range[] } | null {
  type Opening = { open: { step: number; ranges: Range[] } | null };
  const first = activities.findLastIndex(({ name, isDone }) => name === 'advance' && isDone);
  const open = (activities[first]?.result as Opening | undefined)?.open;
  if (!open) return null;
  const ranges = new Map(open.ranges.map((range) => [range.id, range]));
  let nextId = open.ranges.reduce((highest, { id }) => Math.max(highest, Number(id)), 0) + 1;
  for (const { name, args, result, heartbeat } of activities.slice(first + 1)) {
    if (name !== 'splitRange' && !RANGE_ACTIVITIES.includes(name)) continue;
    const { range } = args[0] as { range: Range };
    // Starting the stage again is slower, while a wrong guess would leave documents out.
    if (!isDeepStrictEqual(ranges.get(range.id), range)) return null;
    if (name !== 'splitRange') {
      ranges.set(
        range.id,
        (result as { range: Range } | undefined)?.range ?? (heartbeat as Range | undefined) ?? range,
      );
      continue;
    }
    const [head = range.span, ...rest] = (result ?? []) as Json[];
    for (const span of rest.reverse()) ranges.set(String(nextId), { id: String(nextId++), span, tally: {} });
    ranges.set(range.id, { ...range, span: head });
  }
  const { collectionId } = activities[first]?.args[0] as { collectionId: string };
  return { collectionId, step: open.step, ranges: [...ranges.values()] };
}
