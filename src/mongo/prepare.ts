import { isSmall } from '../model/collection.js';
import { movesData } from '../model/job.js';
import { spareUnmigrated } from './cosmos/feed-barrier.js';
import { provision } from './cosmos/provision.js';
import type { Details, Route } from './route.js';
import { withIndexes } from './schema/catalog.js';
import { followSchema } from './schema/follow.js';
import type { IndexForm } from './schema/indexes.js';
import { followIndexes } from './schema/indexes.js';
import { collationOf, createDestination } from './schema/options.js';

/** Creates the destination, and returns what is known of it then. */
export async function prepare(route: Route, signal: AbortSignal): Promise<Details> {
  if (!movesData(route.job) && !route.repairs) return route.details;
  await spareUnmigrated(route);
  const { layout } = route.details;
  if (layout) return { ...route.details, ...(await provision(route, layout, signal)) };
  const { source, destination, created } = await createDestination(route);
  if (source && created && indexesGoFirst(route)) {
    // A collection that was just created is known without reading it back.
    const schema = await withIndexes(route.source.server, route.details.source.database, source);
    await followIndexes(route, schema, { ...source, indexes: [] }, { form: earlyForm(route), alter: true });
  } else if (indexesGoFirst(route)) {
    await buildIndexes(route);
  }
  const collations = { source: collationOf(source), destination: collationOf(destination) };
  return { ...route.details, collations, destinationKind: destination?.kind ?? null };
}

/** An index on an empty collection needs no build, whose fixed cost would exceed a small collection's copy. */
export function indexesGoFirst({ job, record, details }: Route): boolean {
  return movesData(job) && isSmall(record) && details.ownership === 'owned' && !details.layout;
}

export async function buildIndexes(route: Route): Promise<void> {
  await followSchema(route, earlyForm(route));
}

/** TTL waits until the data is verified, and while streaming uniqueness waits for the cut-over. */
function earlyForm({ streamed }: Route): IndexForm {
  return streamed ? 'relaxed' : 'unexpiring';
}
