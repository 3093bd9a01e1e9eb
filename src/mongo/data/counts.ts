import type { Route } from '../route.js';
import type { Collection } from './collection.js';
import { unexpiredFilters } from './expiry.js';
import { measurementViews } from './time-series.js';

export interface Counts {
  source: number;
  destination: number;
}

/** Exact counts, and what is wrong with them if all documents are thought to have arrived. */
export async function checkCounts(route: Route, absent = 0): Promise<Counts & { problem: string | null }> {
  const sides = route.details.kind === 'timeseries' ? measurementViews(route) : route;
  const counts = await countBoth(sides);
  if (agree(route, counts, absent)) return { ...counts, problem: null };
  const unexpired = await unexpiredFilters(route);
  const alive =
    unexpired &&
    (await countBoth({
      source: sides.source.where(unexpired.source),
      destination: sides.destination.where(unexpired.destination),
    }));
  if (alive && agree(route, alive, absent)) return { ...counts, problem: null };
  return { ...counts, problem: `The source has ${counts.source} documents and the destination ${counts.destination}.` };
}

/** Whether counts that cost nothing to read agree. If not, that proves nothing. */
export async function estimatesAgree(route: Route, absent: number): Promise<boolean> {
  if (route.source.filtered || route.destination.filtered) return false;
  const [source, destination] = await Promise.all([route.source.estimatedCount(), route.destination.estimatedCount()]);
  return agree(route, { source, destination }, absent);
}

async function countBoth(sides: { source: Collection; destination: Collection }): Promise<Counts> {
  const [source, destination] = await Promise.all([sides.source.count(), sides.destination.count()]);
  return { source, destination };
}

function agree(
  { details, record, rewritesKeys, context }: Route,
  { source, destination }: Counts,
  absent: number,
): boolean {
  const least = source - absent;
  // Rewritten keys cannot be traced back, so the count is all that can show an extra document.
  if (rewritesKeys && details.siblings.length === 0)
    return destination >= least && destination <= least + details.foreignDocuments;
  if (details.ownership === 'shared') return destination >= least;
  const foreign = record.tallies.extras?.foreign ?? 0;
  const mayHoldMore = details.ownership === 'adopted' && context.kind === 'migrate';
  return mayHoldMore ? destination >= least && destination <= least + foreign : destination === least + foreign;
}
