import type { Work } from '../../engine/work.js';
import { listOf } from '../../messages/wording.js';
import { unexpiredFilters } from '../compare/expiry.js';
import type { Position } from '../connection/position.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { positionsOf } from './closing-check.js';
import { findLaterWrites } from './later-writes.js';

/** The collections that were written to after these positions. Deletes that may be TTL's work do not count. */
export async function writtenAfterBlock(
  context: EngineContext,
  { job, signal }: Work,
  blockedAt: Record<string, Position>,
): Promise<string[]> {
  // The count of write commands, which stands in for the events of the others, includes those that the block refused.
  const pairs = (await context.jobStore.collections())
    .filter(({ state }) => state === 'streaming')
    .map((record) => collectionPair(context, job, record))
    .filter(({ eventless }) => !eventless);
  const written = new Set<string>();
  const ignore = (): void => undefined;
  await findLaterWrites(
    pairs,
    'source',
    { since: { at: Date.now(), positions: blockedAt, limits: [] }, positions: await positionsOf(context), signal },
    {
      keys: async (pair, _keys, onlyDeletes) => {
        if (!onlyDeletes || !(await unexpiredFilters(pair))) written.add(pair.names.source);
      },
      counted: ignore,
      unknown: ignore,
      shardsChanged: ignore,
      noOplog: ignore,
    },
  );
  return [...written];
}

export function afterBlockInWords(collections: string[]): string {
  const what = collections.length > 0 ? listOf(collections) : 'The source';
  return `${what} was written to after the write block was set. A block does not stop a login with the role root or restore, or with the privilege bypassWriteBlockingMode, so further writes would be lost. Stop the application that uses such a login, or give it a login without those rights, and cut over again.`;
}
