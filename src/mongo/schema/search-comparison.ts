/** What a destination's search indexes lack of the source's. */
import type { Loss } from '../../engine/losses.js';
import type { JobStore } from '../../store/job-store.js';
import { definitionDigest } from '../catalog/search-definition.js';
import type { SearchIndex, SearchListing } from '../catalog/search-indexes.js';
import type { SchemaTarget } from '../job/schema-target.js';
import { lossNamed } from './losses.js';

const NOT_BUILT = 'It is not built, and queries that use it find nothing or fail.';

interface Known {
  equality: Pick<SearchEquality, 'holds'>;
  /** The server's reasons, by the index's name. */
  refusals?: Map<string, string>;
  /** Whether docferry has built it on this very collection or view. Left out by a plan, which cannot tell. */
  isOurs?: (index: SearchIndex) => Promise<boolean>;
}

interface Comparison {
  losses: Loss[];
  building: string[];
  /** Each is a loss unless it catches up. */
  stale: { name: string; loss: Loss }[];
  notes: string[];
}

export async function compareSearchIndexes(
  target: SchemaTarget,
  source: SearchIndex[],
  destination: SearchListing,
  { equality, refusals, isOurs }: Known,
): Promise<Comparison> {
  const found: Comparison = { losses: [], building: [], stale: [], notes: [] };
  for (const index of source) {
    const { name } = index;
    const noun = `the ${index.type === 'vectorSearch' ? 'vector' : 'search'} index ${name}`;
    const lossOf = (what: string, then: string): Loss => lossNamed(target, `searchIndex:${name}`, what, then);
    const lose = (what: string, then = NOT_BUILT): void => void found.losses.push(lossOf(what, then));
    const actual = Array.isArray(destination) ? destination.find((it) => it.name === name) : undefined;
    const isSame = actual !== undefined && (await equality.holds(index, actual));
    if (destination === 'unsupported') lose(`The destination has no MongoDB Search, so it cannot hold ${noun}.`);
    else if (!Array.isArray(destination))
      lose(`The destination cannot be given ${noun}, because ${destination.unknown}.`);
    // A request that was sent twice may be refused the second time.
    else if (refusals?.has(name) && !isSame) lose(`The destination refused ${noun}: ${refusals.get(name)}.`);
    else if (!actual) lose(`The destination lacks ${noun}.`);
    else if (!isSame) lose(`The destination defines ${noun} in another way.`, "The destination's own index stays.");
    else if (actual.owner === 'shared' && isOurs && !(await isOurs(actual)))
      lose(`The destination does not say whether ${noun} is this view's or its collection's.`, 'It stays where it is.');
    // One that has failed at the source answers no query there either.
    else if (index.status === 'FAILED') continue;
    else if (actual.status === 'FAILED') lose(`At the destination ${noun} is FAILED.`, 'Queries that use it fail.');
    else if (actual.status === 'STALE')
      found.stale.push({
        name,
        loss: lossOf(`At the destination ${noun} is STALE.`, 'Queries may miss recent writes.'),
      });
    else if (actual.synonymStatus === 'FAILED' && index.synonymStatus !== 'FAILED')
      lose(`At the destination the synonyms of ${noun} are FAILED.`, 'Queries that use them fail.');
    else if (actual.isReady === false || !['', 'READY', 'FAILED'].includes(actual.synonymStatus))
      found.building.push(name);
    else if (actual.isReady === null)
      found.notes.push(`The destination lists no status for ${noun}, so whether it is ready cannot be seen.`);
  }
  return found;
}

/** For a view whose listing is its collection's too. */
export function sharedNote(shared: SearchIndex[]): string {
  const names = shared.map(({ name }) => name).join(', ');
  return `The source does not say whether these search indexes are this view's or its collection's: ${names}. None is built on the view. If one is the view's, move it there by hand.`;
}

/**
 * Whether two search indexes are defined alike. No list of defaults is complete, so what a destination has listed for a
 * definition of ours equals it too. That is kept with the migration, where a comparison or rollback finds it.
 */
export class SearchEquality {
  constructor(private readonly migrationStore: Pick<JobStore, 'read' | 'write'>) {}

  async holds(a: SearchIndex, b: SearchIndex): Promise<boolean> {
    if (a.type !== b.type) return false;
    return (
      definitionDigest(a) === definitionDigest(b) || (await this.migrationStore.read('followed', idOf(a, b))) !== null
    );
  }

  async learn(sent: SearchIndex, listed: SearchIndex): Promise<void> {
    if (!(await this.holds(sent, listed)))
      await this.migrationStore.write('followed', idOf(sent, listed), { equal: true });
  }
}

function idOf(a: SearchIndex, b: SearchIndex): string {
  return ['search', ...[a, b].map(definitionDigest).sort()].join('-');
}
