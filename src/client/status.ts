import type { JobKind, JobRef } from '../job/job.js';
import type { JobRecords } from '../job/rules.js';
import { type JobStatus, planningStatus, withChangesSince } from '../job/status.js';
import { DocferryError, OtherConfigError } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import { readJobView } from '../store/job-status.js';
import { assertVerdictApplies } from './config-identity.js';
import { ended, figuresOf, live, type Status } from './follow.js';
import { commandFor, JOB_NOUNS, RECORDED_KINDS, runCommandFor } from './job-names.js';
import type { Operation } from './operation.js';
import { handleOf, type RunningJob } from './running-jobs.js';
import type { Selected } from './selection.js';
import { checkedStatus } from './since-verdict.js';

const SERVERS_NOT_ASKED = 'What has happened on the servers since is not known, because they were not asked.';

/** While a worker answers this needs no credentials. Otherwise the store is newer than the last heartbeat. */
export async function runningStatus(
  operation: Operation,
  selected: Selected,
  { workflow, snapshot }: RunningJob,
  controls: JobStatus | null,
): Promise<Status> {
  let status: JobStatus | null = null;
  try {
    if (controls) status = figuresOf(snapshot, controls);
    else if (snapshot.underWay) status = await storedStatus(operation, selected, [workflow.job.kind]);
  } catch (error) {
    operation.say(`This is the last known status, since the store was not read: ${outOfReach(error).message}`);
  }
  return live(
    status ??
      newest([snapshot.status, operation.state.keptStatus(workflow.job)]) ??
      planningStatus(workflow.job, snapshot.online ?? false),
    controls,
  );
}

export interface Reading {
  /** An exit code will rest on it, so an edited config will not do. */
  decides?: boolean;
}

/** The status of a job that does not run: without `kind`, the first that has a record. */
export async function endedStatus(
  operation: Operation,
  selected: Selected,
  kind?: JobKind,
  reading: Reading = {},
): Promise<Status> {
  const kinds = kind ? [kind] : RECORDED_KINDS;
  let status: JobStatus | null;
  try {
    status = await storedStatus(operation, selected, kinds, reading);
  } catch (error) {
    const obstacle = outOfReach(error);
    const [copy] = await copiedStatuses(operation, selected.name, kinds);
    if (!copy) throw obstacle;
    operation.say(`This is the last known status, since the store was not read: ${obstacle.message}`);
    status = withChangesSince(copy, {
      changes: copy.changedSinceVerdict ?? [],
      unknown: copy.phase === 'completed' ? [SERVERS_NOT_ASKED] : [],
    });
  }
  if (!status) throw neverStarted({ name: selected.name, kind: kind ?? 'migrate' });
  return ended(withUnrecordedAbort(operation, status));
}

/** The workflow ends on an abort even while the store is down, whose record then stays open. */
function withUnrecordedAbort(operation: Operation, status: JobStatus): JobStatus {
  const kept = operation.state.keptStatus(status);
  if (kept?.phase !== 'aborted' || kept.startedAt !== status.startedAt || status.finishedAt !== null) return status;
  const note = `An abort was given here that could not be recorded. To finish it: ${commandFor('abort', status)}`;
  return status.phase === 'aborted' ? status : { ...status, notes: [note, ...status.notes] };
}

/** What Temporal and the state folder hold, for each of `kinds` that they know. */
export async function copiedStatuses(
  operation: Operation,
  name: string,
  kinds: readonly JobKind[],
): Promise<JobStatus[]> {
  const fromTemporal = async (job: JobRef): Promise<JobStatus | null> => {
    if (!(await operation.mayBeRunning(name))) return null;
    const workflow = await handleOf(operation, job);
    const snapshot = await workflow.describe();
    return snapshot?.running === false ? workflow.result(operation.signal) : (snapshot?.status ?? null);
  };
  const copies = kinds.map(async (kind) =>
    newest([await fromTemporal({ name, kind }).catch(() => null), operation.state.keptStatus({ name, kind })]),
  );
  return (await operation.until(Promise.all(copies))).flatMap((status) => status ?? []);
}

/** Passes on an interruption, and the news that the records are another config's. Any other error only means that another source must do. */
export function outOfReach(error: unknown): DocferryError {
  if (!(error instanceof DocferryError))
    return new DocferryError('refused', error instanceof Error ? error.message : String(error));
  if (error.kind === 'interrupted' || error instanceof OtherConfigError) throw error;
  return error;
}

export function neverStarted(job: JobRef): DocferryError {
  return new DocferryError(
    'usage',
    `There is no record of a ${JOB_NOUNS[job.kind]} of ${job.name}: it was never started, or it was cleaned up.`,
    `${runCommandFor(job)} starts it.`,
  );
}

async function storedStatus(
  operation: Operation,
  selected: Selected,
  kinds: readonly JobKind[],
  { decides = false }: Reading = {},
): Promise<JobStatus | null> {
  const configured = await selected.load();
  for (const kind of kinds) {
    const view = await operation.until(readJobView(await operation.openRecords(configured.config, kind)));
    if (!view) continue;
    assertVerdictApplies(operation, configured, view.job, { exact: decides });
    return checkedStatus(operation, configured.config, view.job, view.status);
  }
  return null;
}

function newest(statuses: (JobStatus | null)[]): JobStatus | null {
  return statuses.reduce(
    (best, status) => (status && status.observedAt >= (best?.observedAt ?? 0) ? status : best),
    null,
  );
}

export async function storedJobs(operation: Operation, config: LoadedConfig): Promise<JobRecords> {
  return operation.until((await operation.openRecords(config, 'migrate')).jobsOf(config.spec.name));
}
