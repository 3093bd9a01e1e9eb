/**
 * Turns what an earlier release has stored into today's records, as they are read. What an earlier release did not
 * record about the servers, such as a collection's UUID, stays absent, and the closing check finds it out.
 */
import type { JobRecord } from '../job/job.js';

export function upgradedJob(job: JobRecord): JobRecord {
  if (job.state !== 'completed' || job.verdictMoment) return job;
  // Format 1 had no closing check, so the job's end is taken as the moment of its verdict.
  return { ...job, verdictMoment: { at: job.finishedAt ?? job.startedAt, positions: {}, limits: [], inferred: true } };
}
