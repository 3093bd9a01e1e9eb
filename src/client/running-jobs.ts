import type { JobKind, JobRef } from '../job/job.js';
import type { JobRecords } from '../job/rules.js';
import { DocferryError } from '../messages/errors.js';
import { changedSettings, type Fingerprint, type LoadedConfig } from '../spec/config.js';
import { assertOwnRecord } from './config-identity.js';
import { differsInAddress } from './edited-seeds.js';
import type { JobHandle, WorkflowSnapshot } from './job-handle.js';
import { commandFor, JOB_KINDS, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import type { Selected } from './selection.js';

export interface RunningJob {
  workflow: JobHandle;
  snapshot: WorkflowSnapshot;
}

export async function handleOf(operation: Operation, job: JobRef): Promise<JobHandle> {
  const temporal = await operation.temporal();
  const { JobHandle } = await import('./job-handle.js');
  return new JobHandle(temporal, job);
}

/** In the order of `JOB_KINDS`. */
export async function runningJobs(operation: Operation, name: string, kinds = JOB_KINDS): Promise<RunningJob[]> {
  const look = async (kind: JobKind): Promise<RunningJob[]> => {
    const workflow = await handleOf(operation, { name, kind });
    const snapshot = await operation.until(workflow.describe());
    return snapshot?.running ? [{ workflow, snapshot }] : [];
  };
  return (await Promise.all(kinds.map(look))).flat();
}

/** The job that a command addresses: the one named, else the first that runs. */
export async function addressedJob(operation: Operation, name: string, kind?: JobKind): Promise<RunningJob | null> {
  if (!(await operation.mayBeRunning(name))) return null;
  return (await runningJobs(operation, name, kind && [kind]))[0] ?? null;
}

/** Ends the workflows whose jobs have been carried on from another state folder or Temporal, and gives the rest. */
export async function withoutStale(
  operation: Operation,
  jobs: RunningJob[],
  records: JobRecords,
): Promise<RunningJob[]> {
  const isStale = ({ workflow, snapshot }: RunningJob): boolean => {
    const driver = records[workflow.job.kind]?.driver;
    return snapshot.underWay && driver !== undefined && snapshot.firstRunId !== null && driver !== snapshot.firstRunId;
  };
  for (const { workflow } of jobs.filter(isStale))
    await operation.until(workflow.terminate('Carried on from elsewhere'));
  return jobs.filter((job) => !isStale(job));
}

/** Like `addressedJob`. Given a config, it refuses a workflow that another config of the same name has started. */
export async function ownJob(operation: Operation, selected: Selected, kind?: JobKind): Promise<RunningJob | null> {
  const running = await addressedJob(operation, selected.name, kind);
  const { fingerprint, configOrigin } = running?.snapshot ?? {};
  if (fingerprint) selected.runsWith = fingerprint;
  if (selected.given && fingerprint) {
    if (differsInAddress(fingerprint, selected.given.config)) selected.given = await selected.load();
    assertOwnRecord(operation, selected.given, {
      name: selected.name,
      fingerprint,
      configOrigin: configOrigin ?? undefined,
    });
  }
  return running;
}

/** The fingerprint that a running job started with. Null only while one that was started by hand is planning. */
export async function fingerprintOf(
  operation: Operation,
  config: LoadedConfig,
  { workflow, snapshot }: RunningJob,
): Promise<Fingerprint | null> {
  if (snapshot.fingerprint || !snapshot.underWay) return snapshot.fingerprint;
  const jobStore = await operation.openRecords(config, workflow.job.kind);
  return (await operation.until(jobStore.job()))?.fingerprint ?? null;
}

/** All jobs of a migration share one task queue, so a worker must match each that runs. */
export async function assertServes(operation: Operation, config: LoadedConfig, jobs: RunningJob[]): Promise<void> {
  for (const running of jobs) {
    const changed = changedSettings(
      (await fingerprintOf(operation, config, running)) ?? config.fingerprint,
      config.fingerprint,
    );
    if (changed.length === 0) continue;
    throw new DocferryError(
      'usage',
      `${titleOf(running.workflow.job)} runs with a config that differs from this one in ${changed.join(', ')}, so this process takes no work.`,
      `Use the config that it started with, or end it first: ${commandFor('abort', running.workflow.job)}.`,
    );
  }
}
