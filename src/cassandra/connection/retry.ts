import { setTimeout as sleep } from 'node:timers/promises';
import { ownFault } from '../../messages/errors.js';
import { classifyError } from './errors.js';

const RETRY_DELAYS_MS = [100, 500, 2000];

/** Tries again after a transient error, a few times. The request must be safe to repeat. */
export async function repeated<Result>(
  request: (failures: number) => Promise<Result>,
  isTransient = (error: unknown): boolean => classifyError(error).passing,
): Promise<Result> {
  for (let failures = 0; ; failures++) {
    try {
      return await request(failures);
    } catch (error) {
      const delay = RETRY_DELAYS_MS[failures];
      if (delay === undefined || ownFault(error) || !isTransient(error)) throw error;
      await sleep(delay);
    }
  }
}
