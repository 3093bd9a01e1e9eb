import { mapConcurrently } from '../../batching/concurrency.js';
import type { Flow } from '../../spec/common-spec.js';
import { listDatabases } from '../catalog/collections.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type JobTopology } from '../job/context.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { ListedMapping, NamespaceMapping } from '../mapping/scope.js';
import { isLeftOut } from '../schema/losses.js';

/** Every collection that the job moves or checks now. */
export async function discover(context: JobTopology, catalogs = new CatalogCache(context)): Promise<ListedMapping[]> {
  const covered = await discoverAll(context, catalogs);
  return covered.filter(({ mapping, source }) => !isLeftOut(schemaTargetOf(context, mapping), source));
}

/** The other sources of the mapping's destination that exist now. */
export async function siblingsOf(
  context: JobTopology,
  mapping: NamespaceMapping,
  flows: Flow[],
  catalogs = new CatalogCache(context),
): Promise<NamespaceMapping[]> {
  const others = context.scope.mappingsInto(mapping).filter(({ id }) => id !== mapping.id);
  const sources = await Promise.all(others.map((other) => catalogs.find(other.sourceServer, other.source)));
  // A collection that is copied offline cannot make room later for one that a stream brings into being.
  const mayAppear = ({ task }: NamespaceMapping): boolean =>
    Boolean(flows[task]?.capture && !flows[mapping.task]?.capture);
  return others.filter((other, index) => sources[index] !== null || mayAppear(other));
}

/** Also those that the config gives up. */
export async function discoverAll(context: JobTopology, catalogs: CatalogCache): Promise<ListedMapping[]> {
  const { spec, scope, servers } = context;
  const found = new Map<string, ListedMapping>();
  for (const task of spec.tasks) {
    const { server } = task.source;
    const databases = task.unit === 'SERVER' ? await listDatabases(servers.get(server)) : task.source.databases;
    const included = databases.filter((database) => !scope.excludesDatabase(task, database));
    await mapConcurrently(included, CATALOG_READS_AT_ONCE, async (database) => {
      for (const source of (await catalogs.of(server, database)).values()) {
        if (scope.isForeign(source)) continue;
        for (const mapping of scope.mappingsFrom(server, { database, collection: source.name })) {
          const existing = await catalogs.of(mapping.destinationServer, mapping.destination.database);
          found.set(mapping.id, { mapping, source, destination: existing.get(mapping.destination.collection) ?? null });
        }
      }
    });
  }
  return [...found.values()].sort((a, b) => (labelOf(a) < labelOf(b) ? -1 : 1));
}

function labelOf({ mapping }: ListedMapping): string {
  return [mapping.source.database, mapping.source.collection, mapping.id].join('\0');
}
