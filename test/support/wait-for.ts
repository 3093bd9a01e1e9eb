import { setTimeout as sleep } from 'node:timers/promises';

export interface WaitOptions {
  timeoutMs?: number;
  intervalMs?: number;
  /** Names the awaited thing in the error. The default is the condition's source text. */
  what?: string;
}

/** Polls until the condition gives a truthy value, and returns that. A condition that throws counts as not yet. */
export async function waitFor<Value>(
  condition: () => Value | Promise<Value>,
  { timeoutMs = 60_000, intervalMs = 50, what = condition.toString() }: WaitOptions = {},
): Promise<Exclude<NonNullable<Value>, false>> {
  const deadline = performance.now() + timeoutMs;
  for (;;) {
    let cause: unknown;
    try {
      const value = await condition();
      if (value) return value as Exclude<NonNullable<Value>, false>;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) throw new Error(`Waited ${timeoutMs} ms in vain for ${what}`, { cause });
    await sleep(intervalMs);
  }
}
