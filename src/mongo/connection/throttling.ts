import { setTimeout as sleep } from 'node:timers/promises';
import { Code, codeOf, textOfError } from './errors.js';

/** After this long, throttling becomes a passing fault, which `status` shows. */
export const PATIENCE_MS = 30_000;
const FIRST_GUESS_MS = 25;
const LAST_GUESS_MS = 1000;

export function isThrottle(error: unknown): boolean {
  return codeOf(error) === Code.throttled;
}

/** The delay stands only in the text, and the oldest form of it has none. */
export function retryAfterMs(serverText: string): number {
  return Number(/RetryAfterMs=(\d+)/.exec(serverText)?.[1] ?? 0);
}

/** At least what the server asks for, longer with each refusal in a row, and spread so that clients fall out of step. */
export function backOffMs(serverText: string, refusals: number): number {
  const own = Math.min(LAST_GUESS_MS, FIRST_GUESS_MS * 1.5 ** refusals);
  return retryAfterMs(serverText) + own * Math.random();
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
