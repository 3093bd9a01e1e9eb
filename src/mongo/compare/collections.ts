/** The balance of whole collections: those that an exclusion leaves out, and those that only the destination has. */
import { mapConcurrently } from '../../batching/concurrency.js';
import type { VerdictMoment } from '../../job/job.js';
import { nameListOf } from '../../job/scope.js';
import { type CollectionInfo, listDatabases } from '../catalog/collections.js';
import { nameOf, type Namespace } from '../connection/namespace.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext } from '../job/context.js';
import { isSameDestination } from '../job/destination-identity.js';
import type { MongoRecord } from '../mapping/details.js';
import { type NamespaceMapping, Scope } from '../mapping/scope.js';
import { taskAt } from '../mapping/tasks.js';
import { CollectionReader } from '../read/collection-reader.js';

type Context = Pick<EngineContext, 'jobStore' | 'kind' | 'migrationStore' | 'scope' | 'servers' | 'spec'>;

export type CollectionsBalance = Pick<VerdictMoment, 'excluded' | 'onlyAtDestination'> & { problems: string[] };

interface Unmatched {
  /** By which a source would lead here, if there were one. */
  origins: NamespaceMapping[];
  mapping: NamespaceMapping;
  info: CollectionInfo;
}

export async function balanceCollections(context: Context): Promise<CollectionsBalance> {
  const catalogs = new CatalogCache(context);
  const [excluded, { others, problems }] = await Promise.all([
    excludedNames(context, catalogs),
    sortOutUnmatched(context, catalogs),
  ]);
  const names = [...others, ...(await copiesOf(excluded, context, catalogs))];
  return { excluded: nameListOf(excluded), onlyAtDestination: nameListOf(names), problems };
}

/** What an earlier job copied before the exclusion was added is still at the destination. */
async function copiesOf(excluded: string[], context: Context, catalogs: CatalogCache): Promise<string[]> {
  const earlier =
    excluded.length > 0 && context.kind !== 'rollback' ? await context.migrationStore.replacedCollections() : [];
  const names: string[] = [];
  for (const { source, destination, details } of earlier) {
    if (!excluded.includes(source) || !context.servers.has(details.destinationServer)) continue;
    const present = await catalogs.find(details.destinationServer, details.destination);
    if (present && isSameDestination(details, present)) names.push(destination);
  }
  return names;
}

/** An excluded database is not read, since the login may have no right to. */
async function excludedNames({ spec, scope, servers }: Context, catalogs: CatalogCache): Promise<string[]> {
  const tasks = spec.tasks.map((task) => ({ ...task, excludedDatabases: [], excludedCollections: [] }));
  const whole = new Scope({ ...spec, tasks });
  const names = new Set<string>();
  for (const [index, task] of spec.tasks.entries()) {
    if (task.excludedDatabases.length + task.excludedCollections.length === 0) continue;
    const { server } = task.source;
    const databases = task.unit === 'SERVER' ? await listDatabases(servers.get(server)) : task.source.databases;
    await mapConcurrently(databases, CATALOG_READS_AT_ONCE, async (database) => {
      if (
        whole.excludesDatabase(tasks[index] ?? task, database) ||
        scope.limit?.coversDatabase(task, database) === false
      )
        return;
      const isNamed = spec.tasks.some(({ source }) => source.server === server && source.databases.includes(database));
      if (!isNamed && scope.excludesDatabase(task, database)) return void names.add(`${database}.*`);
      for (const collection of (await catalogs.of(server, database)).keys()) {
        const isMovedIn = (it: Scope): boolean => it.mappingsFrom(server, { database, collection }).length > 0;
        if (isMovedIn(whole) && !isMovedIn(scope)) names.add(`${database}.${collection}`);
      }
    });
  }
  return [...names].sort();
}

async function sortOutUnmatched(
  context: Context,
  catalogs: CatalogCache,
): Promise<{ others: string[]; problems: string[] }> {
  const { spec, servers, jobStore, migrationStore } = context;
  const [listed, migrated, replaced] = await Promise.all([
    jobStore.collections(),
    context.kind === 'migrate' ? [] : migrationStore.collections(),
    context.kind === 'rollback' ? [] : migrationStore.replacedCollections(),
  ]);
  const records = listed.filter(({ state }) => state !== 'dropped');
  const earlier = new Map([...replaced, ...migrated].map(({ id, details }) => [id, details]));
  const overlapping = new Set(
    records.filter(({ details }) => details.existing === 'source-keys').map(({ task }) => task),
  );
  const result = { others: [] as string[], problems: [] as string[] };
  for (const { origins, mapping, info } of await unmatchedCollections(context, catalogs, records, replaced)) {
    const { existingDocuments } = taskAt(spec, mapping.task);
    const wasCopied = origins.some(({ id }) => isSameDestination(earlier.get(id) ?? null, info));
    const mayBeCopy = existingDocuments ? existingDocuments === 'earlier-copy' : overlapping.has(mapping.task);
    const documents = new CollectionReader(servers.get(mapping.destinationServer), mapping.destination);
    const name = nameOf(mapping.destination);
    if (
      !(wasCopied || mayBeCopy) ||
      context.kind === 'rollback' ||
      info.kind === 'view' ||
      (await documents.isEmpty())
    ) {
      result.others.push(name);
    } else if (wasCopied) {
      result.problems.push(
        `${name} was copied earlier, and the source no longer has it. Drop it at the destination. To keep it, rename it there.`,
      );
    } else {
      result.problems.push(
        `${name} exists only at the destination, and may be left over from an earlier copy. Drop it there. If it is someone else's, set "existingDocuments": "others" in the task.`,
      );
    }
  }
  return result;
}

/** Those of the destination's collections that a task covers, and that have no source. */
async function unmatchedCollections(
  { scope }: Context,
  catalogs: CatalogCache,
  records: MongoRecord[],
  replaced: MongoRecord[],
): Promise<Unmatched[]> {
  const known = new Set(records.map(({ id }) => id));
  const onePerDatabase = new Map(
    [...replaced, ...records].map(({ details }) => [
      JSON.stringify([details.destinationServer, details.destination.database]),
      details,
    ]),
  );
  const hasSource = async ({ id, sourceServer, source }: NamespaceMapping): Promise<boolean> =>
    known.has(id) || (await catalogs.find(sourceServer, source)) !== null;
  const inDatabase = async (sample: NamespaceMapping): Promise<Unmatched[]> => {
    const at = (collection: string): Namespace => ({ ...sample.destination, collection });
    const originsOf = (name: string): NamespaceMapping[] => scope.mappingsInto({ ...sample, destination: at(name) });
    // A replaced job may have had other servers or databases.
    if (originsOf(sample.destination.collection).every((it) => it.destinationServer !== sample.destinationServer))
      return [];
    const unmatched: Unmatched[] = [];
    for (const info of (await catalogs.of(sample.destinationServer, sample.destination.database)).values()) {
      const origins = originsOf(info.name);
      const [mapping] = origins;
      if (mapping && !(await Promise.all(origins.map(hasSource))).includes(true))
        unmatched.push({ origins, mapping, info });
    }
    return unmatched;
  };
  return (await mapConcurrently([...onePerDatabase.values()], CATALOG_READS_AT_ONCE, inDatabase)).flat();
}
