import type { Fault } from './errors.js';
import type { Fingerprint, Flow, MigrationSpec } from './spec.js';

/** A migration has up to four jobs, each one `migration` workflow with its own records in the store. */
export type JobKind = 'migrate' | 'compare' | 'guardrail' | 'rollback';

export interface JobOptions {
  /** Compare every document after the copy. Without it, exact counts decide. */
  verify: boolean;
  repair: boolean;
  deleteExtra: boolean;
  samplePercent: number | null;
  /** For `guardrail`; null takes the destination's limit. */
  sizeLimitBytes: number | null;
}

export const DEFAULT_JOB_OPTIONS: JobOptions = {
  verify: true,
  repair: false,
  deleteExtra: false,
  samplePercent: null,
  sizeLimitBytes: null,
};

/** All that an activity needs to find its job. Workers hold the config. */
export interface JobRef {
  name: string;
  kind: JobKind;
}

/** The argument of the `migration` workflow. */
export interface JobInput extends JobRef {
  engine?: MigrationSpec['engine'];
  fingerprint: Fingerprint;
  options: JobOptions;
  /** One per task. */
  flows: Flow[];
  /** Forget the job's earlier records first. Data is never removed. */
  restart: boolean;
}

export type JobState = 'planning' | 'running' | 'completed' | 'aborted' | 'failed';

export interface JobRecord extends JobRef {
  engine?: MigrationSpec['engine'];
  /** New with each start from scratch. */
  generation: string;
  fingerprint: Fingerprint;
  options: JobOptions;
  flows: Flow[];
  state: JobState;
  /** Times are milliseconds since the epoch. */
  startedAt: number;
  finishedAt: number | null;
  /** Why the job failed. */
  fault: Fault | null;
  /** What `plan` said would not move, or would change on the way. */
  notes: string[];
}

/** The workflow id, which also names the job's records in the store. */
export function jobId({ name, kind }: JobRef): string {
  return kind === 'migrate' ? name : `${name}:${kind}`;
}

export function taskQueueOf(name: string): string {
  return `docferry-${name}`;
}

export function isOnline(flows: Flow[]): boolean {
  return flows.some((flow) => flow.capture || flow.apply);
}

/** Whether the job's purpose is to move data, as opposed to checking it. */
export function movesData({ kind }: JobRef): boolean {
  return kind === 'migrate' || kind === 'rollback';
}

/** Whether the job follows the changes of a collection in this task. */
export function isStreamed(job: JobRecord, { task }: { task: number }): boolean {
  return movesData(job) && (job.flows[task]?.capture ?? false);
}
