import type { JobStatus } from '../job/status.js';
import { DocferryError } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import type { Status } from './follow.js';
import { takeOver } from './handover.js';
import { prepareHosting, whileHosting } from './hosting.js';
import { runCommandFor, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import { assertServes, type RunningJob, runningJobs } from './running-jobs.js';
import type { Selected } from './selection.js';
import { outOfReach } from './status.js';

/** Who will act on a signal: a worker that polls, one in this process, or for the moment nobody. */
export type SignalWorker =
  { controls: JobStatus } | { config: LoadedConfig; taskQueue: string } | { obstacle: DocferryError };

export async function signalWorkerOf(
  operation: Operation,
  selected: Selected,
  running: RunningJob,
): Promise<SignalWorker> {
  const controls = await operation.until(running.workflow.insist(running.snapshot));
  if (controls) return { controls };
  try {
    const { config } = await selected.load();
    await assertServes(operation, config, await runningJobs(operation, selected.name));
    await takeOver(operation, config, running);
    return { config, taskQueue: running.workflow.taskQueue };
  } catch (error) {
    return { obstacle: outOfReach(error) };
  }
}

export async function withSignalWorker<Result>(
  operation: Operation,
  worker: SignalWorker,
  work: () => Promise<Result>,
): Promise<Result> {
  if (!('config' in worker)) return work();
  operation.say('No worker is polling, so this command runs one for as long as it needs it.');
  return whileHosting(
    operation,
    await prepareHosting(operation, worker.config, { taskQueue: worker.taskQueue }),
    1,
    work,
  );
}

/** A worker that this command hosts ends with it. */
export function afterSignalWorker(status: Status, worker: SignalWorker): Status {
  return 'config' in worker ? { ...status, workerPolling: false } : status;
}

export function noWorker(obstacle: DocferryError): string {
  return `No worker is polling, and this command cannot run one: ${obstacle.message}`;
}

export function notRunning(status: Status): DocferryError {
  if (status.phase === 'completed')
    return new DocferryError('refused', `${titleOf(status)} is complete, so there is nothing to steer.`);
  if (status.phase === 'aborted') {
    return new DocferryError(
      'refused',
      `${titleOf(status)} was aborted.`,
      `${runCommandFor(status)} --restart begins it again.`,
    );
  }
  return new DocferryError(
    'refused',
    `${titleOf(status)} is not running in this Temporal.`,
    `If it runs from another folder, give the command there, or name that folder's --state-dir. Otherwise ${runCommandFor(status)} carries on with it here.`,
  );
}
