import type { Fault } from '../messages/errors.js';
import type { Flow } from '../spec/common-spec.js';
import type { Fingerprint, MigrationSpec } from '../spec/config.js';
import type { JobScope, NameList } from './scope.js';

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
  /** Lets a repair write to a destination that has been cut over to. */
  overwriteLiveDestination?: true;
  /** Lets a rollback run without proof that the migration completed. */
  overwriteSource?: true;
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
  /** The first run of the workflow that owns the job. Any other, say in an old state folder, may not work on it. */
  driver?: string;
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
  /** The workflow fails unless it ends verified, for those who read only its result. */
  failUnlessVerified?: boolean;
  /** A digest of where the config came from, which tells an edited config from another one of the same name. */
  configOrigin?: string;
}

/** Facts that tell one deployment from another, by server label. Only those that both readings have are compared. */
export type Deployments = Record<string, Record<string, string>>;

/** The moment that a verdict is about. */
export interface VerdictMoment {
  at: number;
  /** Each server's position then, by label, in the engine's encoding. */
  positions: Record<string, string>;
  /** What the servers or their roles did not let docferry know, a sentence each. */
  limits: string[];
  /** Differences that belong to no collection, such as a user's. With one, the verdict is `differences`. */
  problems?: string[];
  /** The source's collections that an exclusion left out. `db.*` is a whole database. */
  excluded?: NameList;
  /** Collections without a source that are taken for someone else's. */
  onlyAtDestination?: NameList;
  /** No closing check was made at this moment, so it has no positions. */
  inferred?: true;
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
  /** What the last look at the users and roles has found. */
  accountNotes?: string[];
  configOrigin?: string;
  deployments?: Deployments;
  /** By server label: the hosts that it began with, then each other list that has led to the same deployment. */
  seedLists?: Record<string, string[]>;
  scope?: JobScope;
  /** Of the last closing check that passed. It stays when a completed job is checked again. */
  verdictMoment?: VerdictMoment;
  /** `retry --recopy` has been given or an unaudited drop followed, so something may have been saved for undo. */
  recopied?: true;
  /** When an earlier migration of this name, which `--restart` has replaced, was cut over. */
  earlierCutoverAt?: number;
}

export function hasEnded({ state }: JobRecord): boolean {
  return state === 'completed' || state === 'aborted';
}

/** When the destination of this migration went live; null if it never did. */
export function cutoverTimeOf(migration: JobRecord): number | null {
  const isCutOver = migration.state === 'completed' && isOnline(migration.flows);
  return isCutOver ? migration.finishedAt : (migration.earlierCutoverAt ?? null);
}

/** The workflow id, which also names the job's records in the store. */
export function jobId({ name, kind }: JobRef): string {
  return kind === 'migrate' ? name : `${name}:${kind}`;
}

export function taskQueueOf(name: string): string {
  return `docferry-${name}`;
}

/** For a check that must not set an interrupted migration going. No name has a colon. */
export function checkQueueOf(name: string): string {
  return `${taskQueueOf(name)}:checks`;
}

export function isOnline(flows: Flow[]): boolean {
  return flows.some((flow) => flow.capture || flow.apply);
}

/** Whether the job's purpose is to move data, as opposed to checking it. */
export function movesData({ kind }: Pick<JobRef, 'kind'>): boolean {
  return kind === 'migrate' || kind === 'rollback';
}

/** Whether the job follows the changes of a collection in this task. */
export function isStreamed(job: Pick<JobRecord, 'kind' | 'flows'>, { task }: { task: number }): boolean {
  return movesData(job) && (job.flows[task]?.capture ?? false);
}

/** The side that a job writes to. A rollback's is what the user knows as the source. */
export function writtenSideOf({ kind }: JobRef): string {
  return kind === 'rollback' ? 'the old source' : 'the destination';
}
