import { LATE, within } from '../batching/time-limit.js';
import type { JobKind } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { abortJob } from '../pipeline/job-end.js';
import type { LoadedConfig } from '../spec/config.js';
import { assertVerdictApplies } from './config-identity.js';
import type { JobChoice } from './controls.js';
import { follow, type Status } from './follow.js';
import { JOB_KINDS } from './job-names.js';
import type { Operation } from './operation.js';
import { ownJob, type RunningJob, withoutStale } from './running-jobs.js';
import type { Selected } from './selection.js';
import { notRunning, noWorker, signalWorkerOf, withSignalWorker } from './signal-worker.js';
import { endedStatus, outOfReach, storedJobs } from './status.js';

const STORE_PATIENCE_MS = 3000;

export async function abort(operation: Operation, selected: Selected, { job }: JobChoice): Promise<Status> {
  const running = await ownJob(operation, selected, job);
  if (!running) return abortInStore(operation, selected, job);
  const { workflow } = running;
  const worker = await signalWorkerOf(operation, selected, running);
  if ('config' in worker && (await isStale(operation, worker.config, running)))
    return abortInStore(operation, selected, workflow.job.kind);
  await operation.until(workflow.signal('abort'));
  if ('obstacle' in worker) {
    throw new DocferryError(
      'failed',
      `The abort waits in Temporal, and takes effect when a worker runs. ${noWorker(worker.obstacle)}`,
      worker.obstacle.remedy,
    );
  }
  if ('config' in worker) await closeRecord(operation, worker.config, workflow.job.kind);
  const status = await withSignalWorker(operation, worker, () => follow(operation, workflow, {}, () => false));
  if (status.phase === 'aborted') return status;
  throw notRunning(status);
}

/** The worker of this command would go on copying until its workflow had cancelled that. The workflow makes up for a failure. */
async function closeRecord(operation: Operation, config: LoadedConfig, kind: JobKind): Promise<void> {
  const close = async (): Promise<void> => {
    const opened = await operation.engine(config, kind);
    if ((await opened.jobStore.job())?.state === 'running') await abortJob(opened);
  };
  await operation.until(within(STORE_PATIENCE_MS, close())).catch(outOfReach);
}

/** For a job that no workflow here owns. Workers of any other state folder stop when they see that it has ended. */
async function abortInStore(operation: Operation, selected: Selected, kind?: JobKind): Promise<Status> {
  const configured = await selected.load().catch((error: unknown) => void outOfReach(error));
  const records = configured
    ? await storedJobs(operation, configured.config).catch((error: unknown) => void outOfReach(error))
    : undefined;
  const open = (kind ? [kind] : JOB_KINDS).map((it) => records?.[it]).find((record) => record?.state === 'running');
  if (configured && open) {
    assertVerdictApplies(operation, configured, open, { exact: true });
    await operation.until(abortJob(await operation.engine(configured.config, open.kind)));
  }
  const status = await endedStatus(operation, selected, open?.kind ?? kind);
  if (status.phase === 'aborted') return status;
  throw notRunning(status);
}

/** A store that is out of reach must not keep an abort from being signalled. */
async function isStale(operation: Operation, config: LoadedConfig, running: RunningJob): Promise<boolean> {
  const records = await within(STORE_PATIENCE_MS, storedJobs(operation, config)).catch(
    (error: unknown) => void outOfReach(error),
  );
  return records !== undefined && records !== LATE && (await withoutStale(operation, [running], records)).length === 0;
}
