import { mapConcurrently } from '../batching/concurrency.js';
import { hasEnded, type JobKind, type JobRef } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { changedSettings, type LoadedConfig } from '../spec/config.js';
import { hasWorkers } from '../store/throttle.js';
import { UndoLog } from '../store/undo-log.js';
import { assertOwnRecord } from './config-identity.js';
import { commandFor, RECORDED_KINDS, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import { runningJobs, withoutStale } from './running-jobs.js';
import type { Selected } from './selection.js';

const RELEASES_AT_ONCE = 8;

export interface Cleaned {
  name: string;
  /** The jobs whose records were removed. */
  jobs: JobKind[];
  /** False when a completed job's servers were out of reach, so that a write block there may still be in place. */
  released: boolean;
  /** How many documents were removed that had been saved for `undo`, if any. */
  savedDocuments?: number;
}

export interface CleanupOptions {
  /** Remove the records under this name although another config has made them. */
  otherConfig?: boolean;
}

/** Undoes what the jobs have set on the servers, then removes their records. It touches no data. */
export async function cleanUp(
  operation: Operation,
  selected: Selected,
  { otherConfig = false }: CleanupOptions,
): Promise<Cleaned> {
  const { name } = selected;
  const open = (await operation.mayBeRunning(name)) ? await runningJobs(operation, name) : [];
  const refuse = (job: JobRef, where = ''): never => {
    throw new DocferryError(
      'refused',
      `${titleOf(job)} is running${where}.`,
      `Let it finish, or end it: ${commandFor('abort', job)}.`,
    );
  };
  const configured = await selected
    .load()
    .catch((error: unknown) => (open[0] ? refuse(open[0].workflow.job) : Promise.reject(error as Error)));
  const { config } = configured;
  const jobStore = await operation.openRecords(config, 'migrate');
  const stored = await operation.until(jobStore.jobsOf(name));
  for (const record of otherConfig ? [] : Object.values(stored)) assertOwnRecord(operation, configured, record);
  for (const { workflow, snapshot } of await withoutStale(operation, open, stored)) {
    const record = stored[workflow.job.kind];
    if (!(record && hasEnded(record) && snapshot.underWay)) refuse(workflow.job);
    await operation.until(workflow.terminate('Its job has ended'));
  }
  for (const record of Object.values(stored).filter((it) => !hasEnded(it))) {
    if (await operation.until(hasWorkers(jobStore.sibling(record)))) refuse(record, ' from another state folder');
  }
  const undoLog = new UndoLog(jobStore.store, name);
  const counts = await operation.until(
    undoLog.batches().then((all) => Promise.all(all.map(({ id }) => undoLog.count(id)))),
  );
  const jobs: JobKind[] = [];
  let released = true;
  for (const kind of RECORDED_KINDS) {
    const records = await operation.openRecords(config, kind);
    const job = await operation.until(records.job());
    if (job) {
      jobs.push(kind);
      // A completed job has lowered what it raised. The old source is often switched off by now.
      const mayBeGone = job.state === 'completed';
      // Another config's servers are not this one's to change.
      if (changedSettings(job.fingerprint, config.fingerprint).some((setting) => setting.startsWith('servers.')))
        released = false;
      else if (released || !mayBeGone) released = (await release(operation, config, kind, mayBeGone)) && released;
    }
    // Also without a job's record: an interrupted cleanup may have removed that and left the rest.
    await operation.until(records.store.erase(records.jobId));
  }
  await operation.until(undoLog.erase());
  operation.state.forget(name);
  const savedDocuments = counts.reduce((sum, count) => sum + count, 0);
  return { name, jobs, released, ...(savedDocuments > 0 && { savedDocuments }) };
}

async function release(
  operation: Operation,
  config: LoadedConfig,
  kind: JobKind,
  mayBeGone: boolean,
): Promise<boolean> {
  const opened = await operation.engine(config, kind).catch((error: unknown) => {
    if (!(mayBeGone && error instanceof DocferryError && error.kind === 'refused')) throw error;
    operation.warn(`${error.message}\nIf a cut-over blocked writes there, that block is still in place.`);
  });
  if (!opened) return false;
  const { engine, jobStore } = opened;
  const collections = await operation.until(jobStore.collections());
  await operation.until(mapConcurrently(collections, RELEASES_AT_ONCE, (record) => engine.release(record)));
  await operation.until(engine.release(null));
  return true;
}
