/** Gives a destination its source's search and vector indexes, or names each as a loss. */
import { setTimeout as sleep } from 'node:timers/promises';
import { textAt } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import { movesData } from '../../job/job.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { TransientError } from '../../messages/errors.js';
import type { TaskSpec } from '../../spec/mongo-spec.js';
import { listCollections } from '../catalog/collections.js';
import { listSearchIndexes, type SearchIndex, type SearchListing } from '../catalog/search-indexes.js';
import { FollowedSchema } from './followed.js';
import { reportOf, retryOf } from './losses.js';
import { SEARCH_WAIT, SearchBuilder, type SearchPair } from './search-builder.js';
import { compareSearchIndexes, SearchEquality, sharedNote } from './search-comparison.js';

/** A stale index often catches up by itself. After this long it is a loss. */
const STALE_PATIENCE_MS = 60_000;
const SHARED_LISTING = "it lists a view's together with its collection's, and each was taken to be the collection's";

export interface SearchState extends CheckResult {
  /** For `Details.searchUnknown`. */
  unknown: string | null;
}

/** No search index is unique. */
export function movesSearchIndexes({ indexCreation }: Pick<TaskSpec, 'indexCreation'>): boolean {
  return indexCreation === 'ALL_INDEXES' || indexCreation === 'ONLY_NON_UNIQUE_INDEXES';
}

/** Does what the job may, waits until each index answers queries, and says what still differs. No event reports them. */
export async function followSearchIndexes(pair: SearchPair, work: Work): Promise<SearchState> {
  const { details } = pair;
  const listed = movesSearchIndexes(pair.task)
    ? await listSearchIndexes(pair.source.server, details.source, details.kind)
    : 'unsupported';
  if (!Array.isArray(listed))
    return { problems: [], notes: [], unknown: listed === 'unsupported' ? null : listed.unknown };
  const followed = new FollowedSchema(pair);
  const mayWrite = (movesData(pair.job) || pair.repairs) && details.destinationKind !== null;
  // On a view that filters, a collection's index would find less and still compare equal. So these stay off the view.
  const shared = listed.filter(({ owner }) => owner === 'shared');
  const wanted = listed.filter((index) => !shared.includes(index));
  const doubt = {
    notes: shared.length > 0 ? [sharedNote(shared)] : [],
    unknown: shared.length > 0 ? SHARED_LISTING : null,
  };
  if (mayWrite && shared.length > 0) await followed.addOfViewsCollection(shared.map(({ name }) => name));
  if (wanted.length === 0 && !(pair.streamed && (await followed.hasAnySearchIndex())))
    return { problems: [], ...doubt };

  const builder = new SearchBuilder(pair, work, followed);
  if (mayWrite) await builder.bringInLine(listed);
  const { problems, notes } = await awaitBuilds(pair, work, { wanted, builder, followed });
  return { problems, notes: [...doubt.notes, ...notes], unknown: doubt.unknown };
}

async function awaitBuilds(
  pair: SearchPair,
  work: Work,
  { wanted, builder, followed }: { wanted: SearchIndex[]; builder: SearchBuilder; followed: FollowedSchema },
): Promise<CheckResult> {
  const { id, details, source, destination, migrationStore } = pair;
  // A comparison is a job of its own, and has built nothing.
  const migrated = new FollowedSchema({ id, details, source, destination, jobStore: migrationStore });
  const isOurs = async (it: SearchIndex): Promise<boolean> =>
    (await followed.hasSearchIndex(it)) || migrated.hasSearchIndex(it);
  const known = { equality: new SearchEquality(migrationStore), refusals: builder.refusals, isOurs };
  for (const began = performance.now(); ; await sleep(SEARCH_WAIT.pollMs, undefined, { signal: work.signal })) {
    const actual = await builder.list();
    const { losses, building, stale, notes } = await compareSearchIndexes(pair.schemaTarget, wanted, actual, known);
    const isOverdue = (await followed.staleFor(stale.length > 0)) > STALE_PATIENCE_MS;
    if (building.length === 0 && (stale.length === 0 || isOverdue)) {
      const report = reportOf([...losses, ...stale.map(({ loss }) => loss)], retryOf(pair));
      return { ...report, notes: [...report.notes, ...notes, ...(await ownerNotes(pair, wanted, actual, isOurs))] };
    }
    if (performance.now() - began > SEARCH_WAIT.patienceMs) {
      const [name, state] = building[0]
        ? [building[0], 'is still being built']
        : [stale[0]?.name, 'is STALE, and may yet catch up'];
      throw new TransientError(`The search index ${name} of ${pair.names.destination} ${state} at the destination.`);
    }
  }
}

/** An index that someone else has made may be a view's, although the destination lists it for the collection. */
async function ownerNotes(
  { destination, details }: SearchPair,
  wanted: SearchIndex[],
  actual: SearchListing,
  isOurs: (index: SearchIndex) => Promise<boolean>,
): Promise<string[]> {
  const names: string[] = [];
  for (const index of Array.isArray(actual) && details.destinationKind !== 'view' ? actual : []) {
    const isWanted = wanted.some(({ name }) => name === index.name);
    if (isWanted && index.owner === 'unstated' && !(await isOurs(index))) names.push(index.name);
  }
  const { database, collection } = details.destination;
  const all = names.length > 0 ? await listCollections(destination.server, database) : [];
  if (!all.some(({ options }) => textAt(options, 'viewOn') === collection)) return [];
  return [
    `The destination does not say whether these search indexes, which docferry did not build, are the collection's or a view's: ${names.join(', ')}.`,
  ];
}
