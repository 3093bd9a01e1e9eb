/** What speaks against a table's good verdict while the table is still the same one. Checking it again settles that. */
import { changedSettings } from '../spec/config.js';
import { columnsDroppedSince } from './catalog/identity.js';
import type { EngineContext, Identities, TableRecord } from './job/context.js';
import { droppedIndexes } from './schema/indexes.js';

/** The settings in which a comparison may differ from its migration, and still expect the same values. */
const NO_BEARING = ['writetime', 'ttl', 'trackRun'];

/** Reads the store once, for any number of tables. The doubts are a sentence each. */
export async function doubtsReader(
  context: EngineContext,
): Promise<(record: TableRecord, now: Identities) => Promise<string[]>> {
  const differing = await tablesFoundDifferent(context);
  return async ({ id, source, destination, details, state, verdict, finishedAt }, now) => {
    if (state !== 'completed' || verdict === 'differences') return [];
    const droppedAt = (side: keyof Identities, title: string): string[] =>
      columnsDroppedSince(details.identities?.[side] ?? null, now[side]).map(
        (name) => `The column ${name} of ${title} has been dropped at the ${side}.`,
      );
    const indexes = await droppedIndexes(context, details);
    const isRefuted = differing.some((each) => each.id === id && (each.startedAt ?? 0) > (finishedAt ?? Infinity));
    return [
      ...droppedAt('origin', source),
      ...droppedAt('target', destination),
      ...indexes.map((name) => `The index ${name} of ${destination} has been dropped at the target.`),
      ...(isRefuted ? [`A later comparison has found differences between ${source} and its copy.`] : []),
    ];
  };
}

/** The records of the migration's latest comparison. */
async function tablesFoundDifferent({ jobStore, kind, spec }: EngineContext): Promise<TableRecord[]> {
  if (kind !== 'migrate') return [];
  const compared = jobStore.sibling({ name: spec.name, kind: 'compare' });
  const [migration, comparison] = await Promise.all([jobStore.job(), compared.job()]);
  if (!migration || !comparison) return [];
  const changed = changedSettings(migration.fingerprint, comparison.fingerprint);
  if (!changed.every((setting) => NO_BEARING.includes(setting))) return [];
  return (await compared.collections()).filter(({ verdict }) => verdict === 'differences');
}
