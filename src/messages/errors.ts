export const EXIT_CODES = {
  done: 0,
  failed: 1,
  usage: 2,
  refused: 3,
  differences: 4,
  aborted: 5,
  interrupted: 130,
} as const;

export type ExitCode = (typeof EXIT_CODES)[keyof typeof EXIT_CODES];

/** `usage` covers a bad config too. Each kind names its exit code. */
export type ErrorKind = 'failed' | 'usage' | 'refused' | 'aborted' | 'interrupted';

/** An error meant for the user. Neither text may hold credentials or document bodies. */
export class DocferryError extends Error {
  override readonly name = 'DocferryError';

  constructor(
    readonly kind: ErrorKind,
    message: string,
    readonly remedy: string | null = null,
  ) {
    super(message);
  }

  get exitCode(): ExitCode {
    return EXIT_CODES[this.kind];
  }
}

/** The records under this name are about another config, so no copy of them may stand in either. */
export class OtherConfigError extends DocferryError {
  constructor(message: string, remedy: string) {
    super('usage', message, remedy);
  }
}

/** A fault that goes away by itself, so the step is retried without limit. */
export class TransientError extends Error {
  override readonly name = 'TransientError';
}

/** The stored job has ended, or another workflow owns it. The `watch` activity soon ends this one. */
export class JobClosedError extends TransientError {}

/** The type of its failure in Temporal, by which a client knows that there is no retry to tell of. */
export const JOB_CLOSED = 'JobClosed';

/** The fault for one of docferry's own errors; null for any other. */
export function ownFault(error: unknown): Fault | null {
  if (error instanceof TransientError) return { passing: true, timedOut: false, message: error.message, remedy: null };
  if (error instanceof DocferryError)
    return { passing: false, timedOut: false, message: error.message, remedy: error.remedy };
  return null;
}

/** An error after classification, safe to store and to show. */
export interface Fault {
  /** True for network, election, throttling and timeout faults. Anything else needs a person. */
  passing: boolean;
  /** The step was too slow, so a smaller range may succeed. */
  timedOut: boolean;
  message: string;
  remedy: string | null;
}
