/** How a job's records end. */
import { isDeepStrictEqual } from 'node:util';
import { mapConcurrently } from '../batching/concurrency.js';
import type { Engine } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { type CollectionRecord, isOpen } from '../job/collection-record.js';
import { hasEnded, type VerdictMoment } from '../job/job.js';
import { next } from '../lifecycle/next.js';
import { JobClosedError } from '../messages/errors.js';
import type { JobStore } from '../store/job-store.js';

const RECORDS_AT_ONCE = 8;

interface Opened {
  engine: Engine;
  jobStore: JobStore;
}

export async function completeJob({ engine, jobStore }: Opened, work: Work, moment: VerdictMoment): Promise<void> {
  const { job } = work;
  const streaming = (await jobStore.collections()).filter(({ state }) => state === 'streaming');
  await mapConcurrently(streaming, RECORDS_AT_ONCE, (record) => judgeStreamed(jobStore, work, record));
  await engine.conclude?.(work);
  const stored = await jobStore.updateJob((it) =>
    it.state === 'running' && it.generation === job.generation && it.driver === job.driver
      ? { ...it, state: 'completed', finishedAt: Date.now(), fault: null, verdictMoment: moment }
      : it,
  );
  if (stored?.state !== 'completed') throw new JobClosedError(`${job.name} was ended or taken over meanwhile.`);
}

async function judgeStreamed(jobStore: JobStore, work: Work, record: CollectionRecord): Promise<void> {
  const event = { type: 'cutOver', findings: await jobStore.findingsOf(record.id).count() } as const;
  // The application is waiting, and most records do not change.
  if (!isDeepStrictEqual(record, next(work.job, record, event, Date.now()))) await work.report(record.id, event);
}

export async function abortJob({ engine, jobStore }: Opened): Promise<void> {
  const unfinished = (await jobStore.collections()).filter(isOpen);
  await mapConcurrently(unfinished, RECORDS_AT_ONCE, (record) => engine.release(record));
  await engine.release(null);
  await jobStore.updateJob((job) => (hasEnded(job) ? job : { ...job, state: 'aborted', finishedAt: Date.now() }));
}
