/** An undo changes documents behind the back of every job that has compared them. */
import { mapConcurrently } from '../batching/concurrency.js';
import type { CollectionRecord } from '../job/collection-record.js';
import { isStreamed, type JobRecord } from '../job/job.js';
import { VERDICT_WITHDRAWN } from '../lifecycle/next.js';
import type { JobStore } from '../store/job-store.js';

const RECORDS_AT_ONCE = 8;

/**
 * Withdraws every job's verdicts about these namespaces. Returns the streamed collections among them by job, since an
 * audit finds such writes only where the destination has a change stream.
 */
export async function withdrawVerdicts(
  store: JobStore,
  name: string,
  namespaces: string[],
): Promise<{ job: JobRecord; streamed: CollectionRecord[] }[]> {
  const jobs = Object.values(await store.jobsOf(name)).filter(({ kind }) => kind !== 'guardrail');
  return mapConcurrently(jobs, 1, async (job) => {
    const jobStore = store.sibling(job);
    const affected = (await jobStore.collections()).filter(
      ({ state, source, destination }) =>
        state !== 'dropped' && [source, destination].some((it) => namespaces.includes(it)),
    );
    await mapConcurrently(affected, RECORDS_AT_ONCE, ({ id }) => jobStore.saveState(job, id, [{ type: 'undone' }]));
    // A collection that was dropped and is now back has no record to carry the news.
    if (affected.length === 0 && job.state === 'completed') {
      await jobStore.updateJob((stored) => {
        const moment = stored.verdictMoment;
        if (!moment) return stored;
        const problems = [...new Set([...(moment.problems ?? []), VERDICT_WITHDRAWN])];
        return { ...stored, verdictMoment: { ...moment, problems } };
      });
    }
    return { job, streamed: affected.filter((record) => job.state === 'running' && isStreamed(job, record)) };
  });
}
