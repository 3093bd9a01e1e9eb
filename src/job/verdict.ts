import type { FindingCounts } from './findings.js';
import { FINDING_KINDS } from './findings.js';
import type { JobRecord } from './job.js';

/**
 * - `verified`: every document was compared, and all are equal.
 * - `counted`: exact counts agree, but documents were not compared.
 * - `sampled`: a sample, or what a tracked run had left, was compared, and it is equal.
 * - `within-limit`: `guardrail` found nothing.
 * - `differences`: there are findings or `problems`.
 */
export type Verdict = 'verified' | 'counted' | 'sampled' | 'within-limit' | 'differences';

export function verdictOf(
  job: Pick<JobRecord, 'kind' | 'options'>,
  findings: FindingCounts,
  problems: string[],
  isPartial = false,
): Verdict {
  const clean = problems.length === 0 && FINDING_KINDS.every((kind) => findings[kind] === 0);
  return clean ? cleanVerdict(job, isPartial) : 'differences';
}

/** The verdict of a collection in which the job found nothing wrong. `isPartial`: part of it was not compared. */
export function cleanVerdict(job: Pick<JobRecord, 'kind' | 'options'>, isPartial = false): Verdict {
  if (job.kind === 'guardrail') return 'within-limit';
  if (job.options.samplePercent !== null) return 'sampled';
  if (!job.options.verify) return 'counted';
  return isPartial ? 'sampled' : 'verified';
}
