import type { JobKind } from '../job/job.js';
import type { SIGNALS } from '../job/signals.js';
import type { ControlState } from '../job/status.js';
import type { LoadedConfig } from '../spec/config.js';
import type { Status } from './follow.js';
import type { Operation } from './operation.js';
import { ownJob, type RunningJob } from './running-jobs.js';
import type { Selected } from './selection.js';
import { afterSignalWorker, notRunning, noWorker, signalWorkerOf, withSignalWorker } from './signal-worker.js';
import { endedStatus, outOfReach, runningStatus } from './status.js';

const RECORD_PATIENCE_MS = 10_000;
const RECORD_POLL_MS = 100;

export interface JobChoice {
  /** By default the one that runs: a rollback, else the migration, else a comparison or guardrail scan. */
  job?: JobKind;
}

/** Pauses, resumes or throttles. */
export async function control(
  operation: Operation,
  selected: Selected,
  { job }: JobChoice,
  [signal, ...args]: [keyof typeof SIGNALS, ...unknown[]],
): Promise<Status> {
  const running = await ownJob(operation, selected, job);
  if (!running) throw notRunning(await endedStatus(operation, selected, job));
  const { workflow } = running;
  const worker = await signalWorkerOf(operation, selected, running);
  if (!(await operation.until(workflow.signal(signal, ...args))))
    throw notRunning(await endedStatus(operation, selected, workflow.job.kind));
  if ('obstacle' in worker) {
    operation.warn(`${noWorker(worker.obstacle)} The request waits in Temporal, and takes effect when a worker runs.`);
    return runningStatus(operation, selected, running, null);
  }
  return withSignalWorker(operation, worker, async () => {
    const controls =
      (await operation.until(workflow.ask())) ?? (await operation.until(workflow.insist(running.snapshot)));
    // The signal may have let the job finish, and its worker with it.
    if (!controls && !(await operation.until(workflow.describe()))?.running)
      return endedStatus(operation, selected, workflow.job.kind);
    if (controls && 'config' in worker) await untilRecorded(operation, worker.config, running, controls);
    const status = await runningStatus(operation, selected, running, controls);
    operation.state.keepStatus(status);
    return afterSignalWorker(status, worker);
  });
}

/** Once the store has the controls, `status` shows them without a worker, and the next worker heeds them from its first batch. */
async function untilRecorded(
  operation: Operation,
  config: LoadedConfig,
  { workflow }: RunningJob,
  wanted: ControlState,
): Promise<void> {
  const recorded = async (): Promise<void> => {
    const jobStore = await operation.openRecords(config, workflow.job.kind);
    for (;;) {
      const controls = await jobStore.controls();
      if (controls?.paused === wanted.paused && controls.docsPerSecond === wanted.docsPerSecond) return;
      await operation.sleep(RECORD_POLL_MS);
    }
  };
  await Promise.race([recorded(), operation.sleep(RECORD_PATIENCE_MS)]).catch(outOfReach);
}
