import type { JobRecord } from './job.js';

export type FindingKind = 'rejected' | 'missing' | 'different' | 'extra' | 'oversized';

export const FINDING_KINDS: readonly FindingKind[] = ['rejected', 'missing', 'different', 'extra', 'oversized'];

/** `ignored` is the part of `rejected` that the conflict policy passed over. */
export type FindingCounts = Record<FindingKind | 'ignored', number>;

export const NO_FINDINGS: FindingCounts = { rejected: 0, ignored: 0, missing: 0, different: 0, extra: 0, oversized: 0 };

export function holdsUpCutover(counts: FindingCounts, problems: string[]): boolean {
  return problems.length > 0 || counts.rejected - counts.ignored + counts.missing + counts.different + counts.extra > 0;
}

/** One document that needs the user's attention. It holds the key and never a value. */
export interface Finding {
  kind: FindingKind;
  /** The key for people: Extended JSON, or CQL literals. */
  key: string;
  /** The key in the engine's own encoding. */
  rawKey: string;
  reason?: string;
  /** For `different`: how, and the paths of the fields. */
  variant?: 'value' | 'field-order' | 'number-type';
  paths?: string[];
  /** For `oversized`. */
  bytes?: number;
  /** A conflict that the config says to pass over. It does not hold up a cut-over. */
  ignored?: boolean;
  /**
   * - `foreign-write`: the destination's history shows that someone else wrote it.
   * - `uncaptured`: the write that was rejected followed no captured change, so trying it again may overwrite nothing.
   * - `existing`: an extra document that may have been at the destination before the job.
   * - `newer-write`: a repair has written the row, and a newer write or deletion at the target has won.
   */
  cause?: 'foreign-write' | 'uncaptured' | 'existing' | 'newer-write';
  /** While streaming: when the document was first seen to differ. No change that happened later explains it. */
  seenAt?: number;
}

export const DOCUMENT_FINDINGS: FindingKind[] = ['rejected', 'missing', 'different', 'extra'];

export function rejectionsAmong(findings: Finding[]): number {
  return findings.filter(({ kind }) => kind === 'rejected').length;
}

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
