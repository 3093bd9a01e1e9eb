import { setTimeout as sleep } from 'node:timers/promises';
import { classifyMongoError, Code, codeOf, DeadlineError, isUnsent, textOfError } from './errors.js';

/** Any other transient error that lasts this long fails the activity, and so shows in `status`. */
const FAULT_PATIENCE_MS = 10_000;
/** After this long, throttling becomes a transient error, which `status` shows. */
export const PATIENCE_MS = 30_000;
const MOST_STREAM_SETBACKS = 12;
const FIRST_GUESS_MS = 25;
const LAST_GUESS_MS = 1000;

/** Errors that one loop has given up on, so that no loop around it begins again. */
const givenUp = new WeakSet<object>();

export function isThrottle(error: unknown): boolean {
  return codeOf(error) === Code.throttled;
}

/** The delay is only in the text, and the oldest form of it has none. */
export function retryAfterMs(serverText: string): number {
  return Number(/RetryAfterMs=(\d+)/.exec(serverText)?.[1] ?? 0);
}

/** At least what the server asks for, longer with each refusal in a row, and spread so that clients fall out of step. */
export function backOffMs(serverText: string, refusals: number): number {
  const own = Math.min(LAST_GUESS_MS, FIRST_GUESS_MS * 1.5 ** refusals);
  return retryAfterMs(serverText) + own * Math.random();
}

/**
 * Repeats a request after a lost connection, an election, a timeout or a throttle. `send` is told how often it has
 * failed. Only for requests that may take effect twice.
 */
export async function retrying<Reply>(
  send: (setbacks: number) => Promise<Reply>,
  signal?: AbortSignal,
): Promise<Reply> {
  let firstFailedAt: number | undefined;
  for (let setbacks = 0; ; setbacks++) {
    try {
      return await send(setbacks);
    } catch (error) {
      if (!isWorthRepeating(error)) throw error;
      const waitMs = backOffMs(textOfError(error), setbacks);
      const lasted = performance.now() - (firstFailedAt ??= performance.now());
      if (lasted + waitMs > (isThrottle(error) ? PATIENCE_MS : FAULT_PATIENCE_MS)) {
        givenUp.add(error as Error);
        throw error;
      }
      await sleep(waitMs, undefined, { signal });
    }
  }
}

/** The back-off of a stream, which is opened again after a transient error. Progress resets it. */
export class StreamBackOff {
  private setbacks = 0;

  progressed(): void {
    this.setbacks = 0;
  }

  /** Throws the error unless the stream should be opened again. */
  async waitAfter(error: unknown, signal: AbortSignal): Promise<void> {
    if (!isWorthRepeating(error) || this.setbacks >= MOST_STREAM_SETBACKS) throw error;
    await sleep(backOffMs(textOfError(error), this.setbacks++), undefined, { signal });
  }
}

/** Finding no server and missing a deadline have taken their time already, and a fenced-off write stays so. */
export function isWorthRepeating(error: unknown): boolean {
  if (!(error instanceof Error) || givenUp.has(error)) return false;
  if (isUnsent(error) || error instanceof DeadlineError || codeOf(error) === Code.transactionTooOld) return false;
  return classifyMongoError(error).passing;
}

/** Repeats a request while it is throttled. Only for requests that may be sent twice, and late. */
export async function patiently<Reply>(
  send: () => Promise<Reply>,
  { patienceMs = PATIENCE_MS, signal }: { patienceMs?: number; signal?: AbortSignal } = {},
): Promise<Reply> {
  const deadline = performance.now() + patienceMs;
  for (let refusals = 0; ; refusals++) {
    signal?.throwIfAborted();
    try {
      return await send();
    } catch (error) {
      const waitMs = backOffMs(textOfError(error), refusals);
      if (!isThrottle(error) || performance.now() + waitMs > deadline) throw error;
      await sleep(waitMs, undefined, { signal });
    }
  }
}
