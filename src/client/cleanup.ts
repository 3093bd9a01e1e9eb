import { mapConcurrently } from '../model/concurrency.js';
import { DocferryError } from '../model/errors.js';
import type { JobKind } from '../model/job.js';
import type { LoadedConfig } from '../model/spec.js';
import { commandFor, RECORDED_KINDS, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import { addressedJob } from './running-jobs.js';
import type { Selected } from './selection.js';

const RELEASES_AT_ONCE = 8;

export interface Cleaned {
  name: string;
  /** The jobs whose records were removed. */
  jobs: JobKind[];
  /** False when a completed job's servers were out of reach, so that a write block there may still stand. */
  released: boolean;
}

/** Undoes what the jobs have set on the servers, then removes their records. It touches no data. */
export async function cleanUp(operation: Operation, selected: Selected): Promise<Cleaned> {
  const { name } = selected;
  const running = await addressedJob(operation, name);
  if (running) {
    const { job } = running.link;
    throw new DocferryError(
      'refused',
      `${titleOf(job)} is running.`,
      `Let it finish, or end it: ${commandFor('abort', job)}.`,
    );
  }
  const { config } = await selected.load();
  const jobs: JobKind[] = [];
  let released = true;
  for (const kind of RECORDED_KINDS) {
    const records = await operation.openRecords(config, kind);
    const job = await operation.until(records.job());
    if (job) {
      jobs.push(kind);
      // A completed job has lowered what it raised. The old source is often switched off by now.
      const mayBeGone = job.state === 'completed';
      if (released || !mayBeGone) released = (await release(operation, config, kind, mayBeGone)) && released;
    }
    // Also without a job's record: an interrupted cleanup may have removed that and left the rest.
    await operation.until(records.store.erase(records.jobId));
  }
  operation.state.forget(name);
  return { name, jobs, released };
}

async function release(
  operation: Operation,
  config: LoadedConfig,
  kind: JobKind,
  mayBeGone: boolean,
): Promise<boolean> {
  const opened = await operation.engine(config, kind).catch((error: unknown) => {
    if (!(mayBeGone && error instanceof DocferryError && error.kind === 'refused')) throw error;
    operation.warn(`${error.message}\nIf a cut-over blocked writes there, that block still stands.`);
  });
  if (!opened) return false;
  const { engine, ledger } = opened;
  const collections = await operation.until(ledger.collections());
  await operation.until(mapConcurrently(collections, RELEASES_AT_ONCE, (record) => engine.release(record)));
  await operation.until(engine.release(null));
  return true;
}
