import { setTimeout as sleep } from 'node:timers/promises';
import { TransientError } from '../../messages/errors.js';
import type { CollectionPair } from '../job/collection-pair.js';

/** After this long the wait becomes a passing fault, which `status` shows. */
const PATIENCE_MS = 15_000;
const POLL_MS = { first: 100, longest: 3000 };

/** For a destination whose `createIndexes` only starts a build. */
export async function outwaitIndexBuilds(
  { provisioner, details }: Pick<CollectionPair, 'details' | 'provisioner'>,
  signal: AbortSignal,
): Promise<void> {
  const began = performance.now();
  for (let restMs = POLL_MS.first; ; restMs = Math.min(POLL_MS.longest, 2 * restMs)) {
    const percent = (await provisioner?.indexBuildProgress?.(details.destination)) ?? null;
    if (percent === null) return;
    if (performance.now() - began > PATIENCE_MS) {
      throw new TransientError(`Its indexes are still being built at the destination: ${percent}% done.`);
    }
    await sleep(restMs, undefined, { signal });
  }
}
