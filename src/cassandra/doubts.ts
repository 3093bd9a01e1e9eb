/** What speaks against a table's good verdict while the table is still the same one. Checking it again settles that. */
import { columnsDroppedSince } from './catalog/identity.js';
import { refutationsFor } from './compare/refutations.js';
import type { EngineContext, Identities, TableRecord } from './job/context.js';
import { droppedIndexes } from './schema/indexes.js';

/** Reads the store once, for any number of tables. The doubts are a sentence each. */
export async function doubtsReader(
  context: EngineContext,
): Promise<(record: TableRecord, now: Identities) => Promise<string[]>> {
  const migration = context.kind === 'migrate' ? await context.jobStore.job() : null;
  const refutations = migration ? await refutationsFor(context, migration) : [];
  return async ({ id, source, destination, details, state, verdict, finishedAt }, now) => {
    if (state !== 'completed' || verdict === 'differences') return [];
    const droppedAt = (side: keyof Identities, title: string): string[] =>
      columnsDroppedSince(details.identities?.[side] ?? null, now[side]).map(
        (name) => `The column ${name} of ${title} has been dropped at the ${side}.`,
      );
    const indexes = await droppedIndexes(context, details);
    const isRefuted = refutations.some(({ table, at }) => table === id && at > (finishedAt ?? Infinity));
    return [
      ...droppedAt('origin', source),
      ...droppedAt('target', destination),
      ...indexes.map((name) => `The index ${name} of ${destination} has been dropped at the target.`),
      ...(isRefuted ? [`A later comparison has found differences between ${source} and its copy.`] : []),
    ];
  };
}
