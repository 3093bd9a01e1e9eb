import type { Flow } from '../spec/common-spec.js';
import type { PackedStatus } from './status.js';

/** Every argument is optional, so that each signal can be sent bare from the Temporal CLI and Web UI. */
export interface CutoverRequest {
  /** Comes back in `lastCutover`. */
  requestId?: string;
  /** Bounds the whole wait. Without it the copy may take any time, and the source has 30 s to fall quiet. */
  timeoutSeconds?: number;
  blockWrites?: boolean;
  /** What others have written to the destination stays there, and ends as findings in place of a refusal. */
  keepDestinationWrites?: boolean;
}

export interface RetryRequest {
  /** Source namespaces to compare and repair; `*` is all. This also recovers from lost change history. */
  recopy?: string[];
  /** Switches on parts of an online migration that were off, such as applying. Nothing is switched off. */
  flows?: Flow[];
}

/** Why a recopy of these namespaces is refused. Null if each is one of the collections, on either side. */
export function unknownNamespacesIn(
  recopy: string[],
  collections: { source: string; destination: string }[],
): string | null {
  const known = new Set(['*', ...collections.flatMap(({ source, destination }) => [source, destination])]);
  const unknown = recopy.filter((namespace) => !known.has(namespace));
  return unknown.length > 0 ? `--recopy names what is not part of this migration: ${unknown.join(', ')}.` : null;
}

/** Zero or null lifts the limit. */
export type ThrottleRequest = number | { docsPerSecond: number | null } | null;

export const SIGNALS = {
  cutover: 'cutover',
  abort: 'abort',
  pause: 'pause',
  resume: 'resume',
  retry: 'retry',
  throttle: 'throttle',
} as const;

/** Gives a `PackedStatus`, which reflects every signal sent before it. Its counts can be minutes old. */
export const STATUS_QUERY = 'status';

/** From the `watch` activity, with a `ProgressReport`. */
export const PROGRESS_SIGNAL = 'progress';
/** From the activity that applies changes, with the `CollectionRef`s to which those have given new work. */
export const REOPENED_SIGNAL = 'reopened';

export interface ProgressReport {
  status: PackedStatus;
  /** How old the status may become before the next report is overdue. */
  freshSeconds: number;
}

/** The answer to the update `retry`. */
export interface RetryOutcome {
  /** The first 100 collections that are tried again. */
  reopened: string[];
  refusal: string | null;
}

/** Past its timeout, a cut-over has this long to give its own reason, or to finish the checks under way. */
export const TIMEOUT_GRACE_MS = 3000;
/** However much there is to check, a longer write block takes `--timeout`. */
export const LONGEST_BLOCK_MS = 300_000;

/** In the memo of each `migration` workflow that this code can replay. Those of releases before 0.3.0 have none. */
export const HISTORY_FORMAT = 3;

export const MIGRATION_WORKFLOW = 'migration';

/** The `migration` workflow's pending activity whose heartbeat is a fresh `PackedStatus`. */
export const WATCH_ACTIVITY = 'watch';

/** The type of the failure with which `failUnlessVerified` ends a workflow. Its one detail is the `PackedStatus`. */
export const NOT_VERIFIED = 'NotVerified';
