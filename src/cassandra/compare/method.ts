/** What it takes to prove that a table has arrived, and that the target holds nothing else. */
import type { CollectionWork } from '../../engine/work.js';
import { isKey } from '../catalog/tables.js';
import type { Details, EngineContext, TableRecord, Verification } from '../job/context.js';
import { loadTablePair, type TablePair } from '../job/table-pair.js';
import { filtersTokens, isSampled } from '../job/token-ranges.js';
import { isOneToOne } from '../read/originals.js';
import { holdsOthersRows } from './occupancy.js';
import { fellowsOf } from './owners.js';

/** Without verification, equal counts serve only where every row of the origin has become one lasting, new row. */
export async function chooseVerification(context: EngineContext, work: CollectionWork<Details>): Promise<Verification> {
  const { job, collection } = work;
  const { existingDocuments, filter, ttl } = context.spec;
  if (job.options.verify || collection.repair) return { by: 'values', at: Date.now(), existingDocuments };
  const { details, durations, tallies } = collection;
  const { read = 0, written = 0, uncounted = 0, skipped = 0, error = 0 } = tallies.copy ?? {};
  const isFirstCopy = details.wasEmpty && !details.run?.previous && durations.finish === undefined;
  const isWhole =
    read === written && uncounted + skipped + error === 0 && filter.where === null && ttl.from !== 'server';
  const pair = isFirstCopy && isWhole ? await loadTablePair(context, collection) : null;
  const suffices = pair && !pair.mapping.exploded && (await mayCountsAgree(context, work, pair));
  return { by: suffices ? 'counts' : 'keys', at: Date.now(), existingDocuments };
}

/**
 * Whether a count of the target that equals `expectedRows` would rule out extra rows. It would not where a row that has
 * expired, or two that have become one, could make up for one of them.
 */
export async function mayCountsAgree(
  context: EngineContext,
  work: CollectionWork<Details>,
  { mapping, keepsTokens }: TablePair,
): Promise<boolean> {
  const { collection } = work;
  const { origin, target, keepsKeys, columnSources } = mapping;
  return (
    keepsKeys &&
    columnSources.every((source) => !isKey(source.target) || isOneToOne(source)) &&
    (!origin.allowsShortKeys || target.allowsShortKeys) &&
    !collection.tallies.compare?.mayVanish &&
    (keepsTokens || !(filtersTokens(context) || isSampled(work))) &&
    !(collection.details.othersAtStart && holdsOthersRows(context, collection.details)) &&
    (await fellowsOf(context, collection)).length === 0
  );
}

/** How many rows of the target the origin's account for. */
export function expectedRows({ details, tallies }: TableRecord): number {
  return (details.verification?.by === 'counts' ? tallies.extras?.atOrigin : tallies.compare?.present) ?? 0;
}
