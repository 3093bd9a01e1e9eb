import { EXIT_CODES, type ExitCode, type Fault } from '../messages/errors.js';
import type { Balance } from './balance.js';
import type { FindingCounts, Verdict } from './findings.js';
import type { JobKind, JobRecord, JobRef } from './job.js';
import type { JobScope, NameList } from './scope.js';
import type { Stage, Tally } from './stages.js';

export type Phase =
  'planning' | 'copying' | 'verifying' | 'streaming' | 'cutting-over' | 'blocked' | 'completed' | 'aborted';

export interface CollectionStatus extends FindingCounts {
  source: string;
  destination: string;
  phase: Phase;
  stage: Stage;
  copied: number;
  /** The part of `copied` that the destination held already, so that it was not written. Absent if none. */
  unchanged?: number;
  copiedBytes: number;
  /** Documents that `compare` or `guardrail` has read. */
  checked: number;
  repaired: number;
  estimatedDocuments: number;
  /** Changed keys that wait to be applied. */
  backlog: number;
  verdict: Verdict | null;
  /** The figures behind the verdict. Absent for a view, and while the collection is streamed. */
  balance?: Balance;
  problems: string[];
  notes: string[];
  /** What blocks the collection, or the transient error that is being retried. */
  fault: Fault | null;
  /** From start to finish, or until now. */
  durationMs: number;
  /** While it is at work: the time spent in its stage, and the documents that the stage has read. */
  stageMs?: number;
  stageRead?: number;
}

/** Something that a server keeps docferry waiting for. */
export interface Wait {
  /** Its label in the config. */
  server: string;
  seconds: number;
  /** A sentence that names the server and the cause. */
  message: string;
  /** Null where the server is merely at work. */
  remedy: string | null;
}

/** A wait is named once it has lasted this long. */
export const NAMED_AFTER_SECONDS = 4;

export function waitInWords({ message, remedy }: Wait): string {
  return remedy ? `${message} ${remedy}` : message;
}

export interface CutoverOutcome {
  requestId: string | null;
  accepted: boolean;
  /** Why not, with the remedy. */
  reasons: string[];
}

/** What the workflow knows at once, and the store only a moment later or not at all. */
export interface ControlState {
  paused: boolean;
  docsPerSecond: number | null;
  /** Nothing can move until someone fixes a fault and retries. */
  stalled: boolean;
  cutoverRequested: boolean;
  cuttingOver: boolean;
  lastCutover: CutoverOutcome | null;
  /** A sentence for each of the latest signals that were ignored. */
  ignoredSignals?: string[];
}

export interface JobStatus extends ControlState {
  name: string;
  kind: JobKind;
  engine?: JobRecord['engine'];
  online: boolean;
  phase: Phase;
  /** The age of the oldest change that has not arrived. Null for offline jobs, and while it is not known. */
  lagSeconds: number | null;
  backlog: number;
  /** Changed keys reconciled so far. */
  changesApplied: number;
  /** While streaming, every document is compared again and again: how long ago the least recent was, at most. Once the job has ended, as of its end. */
  oldestComparisonSeconds?: number;
  canCutOver: boolean;
  /** What blocks the cut-over, one sentence each. */
  cutoverBlockers: string[];
  /** The worst of the collections' verdicts, or `differences` for `problems`, once the job is completed. */
  verdict: Verdict | null;
  /** Differences that belong to no collection, such as a user's, a sentence each. */
  problems?: string[];
  /** With the verdict: the collections that an exclusion left out, and those that only the destination has. */
  excluded?: NameList;
  onlyAtDestination?: NameList;
  /** What the verdict could not know, a sentence each. */
  verdictLimits?: string[];
  /** What has happened on the servers since the verdict that it does not cover, a sentence each. */
  changedSinceVerdict?: string[];
  /** Documents that this job saved for `undo` before it deleted or overwrote them. Absent if it was not allowed to. */
  saved?: number;
  /** Of a comparison with `--repair`. */
  repair?: { deletesExtra: boolean };
  /** The migration has been cut over, so a repair needs permission to overwrite the live destination. */
  wasCutOver?: true;
  /** After an abort that could not be recorded: a write block may remain at the source. A note says how to lift it. */
  writesMayBeBlocked?: true;
  /** Abridged, since heartbeats carry it. A report has all of it. */
  scope?: JobScope;
  samplePercent: number | null;
  fault: Fault | null;
  /** What has been waited for longer than a few seconds. */
  waits?: Wait[];
  /** Things the user must know, such as how to lift a write block. */
  notes: string[];
  /** All collections' counters by stage, for engines with a summary of their own. */
  tallies: Partial<Record<Stage, Tally>>;
  /** Milliseconds since the epoch. */
  startedAt: number | null;
  finishedAt: number | null;
  observedAt: number;
  /** How long ago `observedAt` was when this status was handed out. */
  ageSeconds?: number;
  /** The figures are overdue. The lag then includes their age, and the job is not ready. */
  stale?: boolean;
  collections: CollectionStatus[];
}

/**
 * A status as Temporal carries it, in the `watch` activity's heartbeats and as the workflow's result. Past
 * `MAX_LISTED_COLLECTIONS` the list is cut short; `store/status-packing.ts` restores it from `packedCollections`.
 */
export interface PackedStatus extends JobStatus {
  collectionsOmitted: number;
  packedCollections?: string;
}

export const MAX_LISTED_COLLECTIONS = 250;

export const NO_CONTROLS: ControlState = {
  paused: false,
  docsPerSecond: null,
  stalled: false,
  cutoverRequested: false,
  cuttingOver: false,
  lastCutover: null,
};

/** A job that has not listed its collections yet. */
export function planningStatus({ name, kind }: JobRef, online: boolean): JobStatus {
  return {
    ...NO_CONTROLS,
    name,
    kind,
    online,
    phase: 'planning',
    lagSeconds: null,
    backlog: 0,
    changesApplied: 0,
    canCutOver: false,
    cutoverBlockers: online ? ['The migration is still planning.'] : [],
    verdict: null,
    samplePercent: null,
    fault: null,
    notes: [],
    tallies: {},
    startedAt: null,
    finishedAt: null,
    observedAt: Date.now(),
    collections: [],
  };
}

export function withControls<Status extends JobStatus>(status: Status, given: ControlState): Status {
  // They may come within another status.
  const { paused, docsPerSecond, stalled, cutoverRequested, cuttingOver, lastCutover, ignoredSignals } = given;
  const controls = { paused, docsPerSecond, stalled, cutoverRequested, cuttingOver, lastCutover, ignoredSignals };
  const notes = [...new Set([...status.notes, ...(ignoredSignals ?? [])])];
  const controlled = { ...status, ...controls, notes, canCutOver: status.canCutOver && !paused };
  if (status.phase === 'completed' || status.phase === 'aborted') return controlled;
  if (controls.cuttingOver) return { ...controlled, phase: 'cutting-over' };
  return controls.stalled ? { ...controlled, phase: 'blocked' } : controlled;
}

/** Longer than any pause between two looks at the store, and the heartbeat that follows. */
export const FRESH_SECONDS = 8;
const STALE_BLOCKER = 'The status is out of date, so it is not known whether changes arrive.';

/** The status as it must be read at a later time. It may be aged again. */
export function asOf<Status extends JobStatus>(status: Status, now: number, freshSeconds = FRESH_SECONDS): Status {
  const ageSeconds = Math.max(status.ageSeconds ?? 0, Math.round((now - status.observedAt) / 100) / 10);
  const isTimeless = ['planning', 'completed', 'aborted'].includes(status.phase);
  if (isTimeless || !(status.stale || ageSeconds > freshSeconds)) return { ...status, ageSeconds, stale: false };
  // A change may have been waiting ever since the last look.
  const unseen = ageSeconds - (status.stale ? (status.ageSeconds ?? 0) : 0);
  return {
    ...status,
    ageSeconds,
    stale: true,
    lagSeconds: status.lagSeconds === null ? null : Math.round((status.lagSeconds + unseen) * 10) / 10,
    ...(status.oldestComparisonSeconds === undefined
      ? {}
      : { oldestComparisonSeconds: Math.round(status.oldestComparisonSeconds + unseen) }),
    canCutOver: false,
    cutoverBlockers: status.online ? [...new Set([...status.cutoverBlockers, STALE_BLOCKER])] : [],
  };
}

export function withChangesSince<Status extends JobStatus>(
  status: Status,
  { changes, unknown }: { changes: string[]; unknown: string[] },
): Status {
  const verdictLimits = [...new Set([...(status.verdictLimits ?? []), ...unknown])];
  return { ...status, changedSinceVerdict: changes, verdictLimits };
}

/** The exit code of a job that has ended or stalled. */
export function exitCodeOf(status: JobStatus): ExitCode {
  if (status.phase === 'aborted') return EXIT_CODES.aborted;
  if (status.phase !== 'completed') return EXIT_CODES.failed;
  const differs = status.verdict === 'differences' || Boolean(status.changedSinceVerdict?.length);
  return differs ? EXIT_CODES.differences : EXIT_CODES.done;
}

/** A point of the report's chart. Counts are totals since the start. */
export interface ThroughputSample {
  at: number;
  copied: number;
  copiedBytes: number;
  checked: number;
  changesApplied: number;
  /** At that moment. Absent where it was not known. */
  lagSeconds?: number;
}
