import { type RetryRequest, unknownNamespacesIn } from '../job/signals.js';
import { DocferryError } from '../messages/errors.js';
import type { JobChoice } from './controls.js';
import { follow, type Following, isStalled, type Status } from './follow.js';
import { commandFor, titleOf } from './job-names.js';
import { jobInput } from './job-requests.js';
import { followToRest, runJob } from './launch.js';
import type { Operation } from './operation.js';
import { ownJob } from './running-jobs.js';
import type { Selected } from './selection.js';
import { afterSignalWorker, notRunning, noWorker, signalWorkerOf, withSignalWorker } from './signal-worker.js';
import { endedStatus, neverStarted, runningStatus } from './status.js';

/** By then an online job's status shows the work that a retry has opened. */
const RETRY_SHOWS_MS = 3000;

const RECOPY_PATIENCE_MS = 15_000;

export interface RetryOptions extends JobChoice, Following {
  /** Namespaces to compare and repair; `*` is all. */
  recopy?: string[];
}

/** With a worker elsewhere this returns at once, unless it recopies. Otherwise it does the work, as `run` would. */
export async function retry(operation: Operation, selected: Selected, options: RetryOptions): Promise<Status> {
  const { job, recopy = [] } = options;
  const running = await ownJob(operation, selected, job);
  if (!running) return retryEnded(operation, selected, options);
  const { workflow } = running;
  const worker = await signalWorkerOf(operation, selected, running);
  const before = await runningStatus(operation, selected, running, 'controls' in worker ? worker.controls : null);
  refuseUnknownNamespaces(before, recopy);
  await operation.until(workflow.signal('retry', { recopy } satisfies RetryRequest));
  if ('obstacle' in worker) {
    operation.warn(`${noWorker(worker.obstacle)} The request waits in Temporal, and takes effect when a worker runs.`);
    return before;
  }
  // From the first answer of a worker, which may take a while to load.
  let answeredAt: number | undefined;
  const waited = (): number => performance.now() - (answeredAt ??= performance.now());
  const isSettled = ({ online, phase, backlog }: Status): boolean =>
    waited() > RETRY_SHOWS_MS &&
    online &&
    (phase === 'blocked' || (phase === 'streaming' && (backlog === 0 || waited() > RECOPY_PATIENCE_MS)));
  const isEnough = (status: Status): boolean => isStalled(status) || status.paused || isSettled(status);
  if ('config' in worker) {
    return withSignalWorker(operation, worker, async () =>
      afterSignalWorker(await followToRest(operation, worker.config, workflow, options, isEnough), worker),
    );
  }
  // A short recopy is waited for, so that the command can say how much it has saved.
  const status =
    recopy.length === 0
      ? { ...before, stalled: false }
      : await follow(operation, workflow, options, (it) => isEnough(it) || waited() > RECOPY_PATIENCE_MS);
  if (status.running)
    operation.say(`The workers are trying again. To follow them: ${commandFor('status', workflow.job)} --watch`);
  return status;
}

async function retryEnded(operation: Operation, selected: Selected, options: RetryOptions): Promise<Status> {
  const status = await endedStatus(operation, selected, options.job, { decides: true });
  const { kind, phase, verdict, online } = status;
  if (phase !== 'completed' || (kind !== 'migrate' && kind !== 'rollback')) throw notRunning(status);
  if (options.recopy?.length) {
    const remedy = status.wasCutOver
      ? `To list what differs, which writes nothing: docferry compare ${status.name}.`
      : `To repair the destination: docferry compare ${status.name} --repair.`;
    throw new DocferryError('refused', `${titleOf(status)} has ended, and --recopy steers a running one.`, remedy);
  }
  if (online || (verdict !== 'differences' && !status.changedSinceVerdict?.length && !status.verdictLimits?.length)) {
    operation.say(`${titleOf(status)} is complete, so there is nothing to retry.`);
    return status;
  }
  const configured = await selected.load();
  const record = await operation.until((await operation.openRecords(configured.config, kind)).job());
  if (!record) throw neverStarted(status);
  // Permission to delete was given for what was extra then.
  const input = jobInput(configured.config, kind, { ...record.options, deleteExtra: false }, record.flows);
  return runJob(operation, configured, input, options);
}

function refuseUnknownNamespaces({ collections }: Status, recopy: string[]): void {
  const refusal = unknownNamespacesIn(recopy, collections);
  if (!refusal) return;
  throw new DocferryError('usage', refusal, "Give namespaces as docferry status lists them, or '*' for all.");
}
