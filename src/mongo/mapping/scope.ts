import type { EncodableFields } from '../../bson/build.js';
import { BsonType, RawValue } from '../../bson/elements.js';
import type { Flow } from '../../spec/common-spec.js';
import type { Endpoint, MongoSpec, NamePattern, TaskSpec } from '../../spec/mongo-spec.js';
import { firstAddressOf } from '../../spec/mongo-spec.js';
import { digestOf } from '../../store/digest.js';
import type { CollectionInfo } from '../catalog/collections.js';
import { nameOf, type Namespace } from '../connection/namespace.js';
import { markerOf } from './scratch-names.js';

export const SYSTEM_DATABASES = ['admin', 'config', 'local', '_docferry'];
/** Atlas keeps such databases on every cluster, and never stops writing to them. */
export const INTERNAL_DATABASE = /^__mdb_internal_/;
/** Queryable Encryption keeps these for each encrypted collection, whose name is in theirs. */
const ENCRYPTION_STATE = /^enxcol_\.(.+)\.(?:esc|ecc|ecoc|ecoc\.compact)$/s;
/** The server's own collections, apart from stored functions, and its scratch ones for `$out`, renames and conversions. */
const INTERNAL_COLLECTION = /^(system\.(?!js$)|tmp\.agg_out\.|tmp\w{5}\.(renameCollection|convertToCapped|rename)\b)/;

/** One source collection and where it goes. */
export type NamespaceMapping = {
  id: string;
  task: number;
  sourceServer: string;
  source: Namespace;
  destinationServer: string;
  destination: Namespace;
};

/** What a rollback may carry back, of all that its reversed tasks would cover. */
export interface ScopeLimit {
  covers(mapping: NamespaceMapping): boolean;
  coversDatabase(task: TaskSpec, database: string): boolean;
  /** Of other people's collections, which stay theirs under any name. */
  foreignUuids: Set<string>;
}

/** Which collections the tasks cover, from names alone. */
export class Scope {
  limit: ScopeLimit | null = null;
  private readonly patterns = new Map<NamePattern, RegExp>();

  constructor(private readonly spec: MongoSpec) {}

  /** When two tasks give the same mapping, the first one has it. */
  mappingsFrom(server: string, source: Namespace): NamespaceMapping[] {
    if (this.isBookkeeping(server, source)) return [];
    const mappings = this.spec.tasks.flatMap((task, index) =>
      task.source.server === server && !this.excludes(task, source)
        ? translate(task.source, task.destination, source).map((destination) =>
            mappingOf(index, task, source, destination),
          )
        : [],
    );
    return distinct(mappings.filter((mapping) => this.limit?.covers(mapping) ?? true));
  }

  isForeign({ uuid }: CollectionInfo): boolean {
    return uuid !== null && (this.limit?.foreignUuids.has(uuid) ?? false);
  }

  /** Every mapping that would write to the same place, whether or not its source exists. */
  mappingsInto({ destinationServer, destination }: NamespaceMapping): NamespaceMapping[] {
    const writesThere = (mapping: NamespaceMapping): boolean =>
      this.sameServer(mapping.destinationServer, destinationServer) &&
      nameOf(mapping.destination) === nameOf(destination);
    const candidates = this.spec.tasks.flatMap((task) =>
      translate(named(task.destination, task.source), task.source, destination).flatMap((source) =>
        this.mappingsFrom(task.source.server, source),
      ),
    );
    return distinct(candidates.filter(writesThere));
  }

  excludesDatabase(task: TaskSpec, database: string): boolean {
    const isInternal = SYSTEM_DATABASES.includes(database) || INTERNAL_DATABASE.test(database);
    const isBeyondLimit = this.limit?.coversDatabase(task, database) === false;
    return task.unit === 'SERVER' && (isInternal || isBeyondLimit || this.matches(task.excludedDatabases, database));
  }

  /** The store's own collection is never data, nor is what a rehearsal has made. */
  isBookkeeping(server: string, { database, collection }: Namespace): boolean {
    const { status, changeLog } = this.spec.store;
    return (
      database === '_docferry' ||
      markerOf({ database, collection }) !== null ||
      [status, changeLog].some(
        (it) =>
          it !== null && this.sameServer(it.server, server) && it.database === database && it.collection === collection,
      )
    );
  }

  private excludes(task: TaskSpec, { database, collection }: Namespace): boolean {
    const names = [collection, ...(ENCRYPTION_STATE.exec(collection)?.slice(1) ?? [])];
    return (
      this.excludesDatabase(task, database) ||
      INTERNAL_COLLECTION.test(collection) ||
      (task.unit !== 'COLLECTION' && names.some((name) => this.matches(task.excludedCollections, name)))
    );
  }

  private matches(patterns: NamePattern[], name: string): boolean {
    return patterns.some((pattern) => {
      if (!this.patterns.has(pattern)) this.patterns.set(pattern, new RegExp(pattern.source, pattern.flags));
      return this.patterns.get(pattern)?.test(name);
    });
  }

  private sameServer(a: string, b: string): boolean {
    return a === b || firstAddressOf(this.spec.servers[a]) === firstAddressOf(this.spec.servers[b]);
  }
}

/** The endpoint with the names that it takes over from another spelt out. */
export function named<Block extends Endpoint>(endpoint: Block, fallback: Endpoint): Block {
  return {
    ...endpoint,
    databases: endpoint.databases.length > 0 ? endpoint.databases : fallback.databases,
    collections: endpoint.collections.length > 0 ? endpoint.collections : fallback.collections,
  };
}

export function translate(from: Endpoint, to: Endpoint, { database, collection }: Namespace): Namespace[] {
  const counterparts = (froms: string[], tos: string[], name: string): string[] =>
    froms.length === 0 ? [name] : froms.flatMap((it, index) => (it === name ? [tos[index] ?? name] : []));
  return counterparts(from.databases, to.databases, database).flatMap((toDatabase) =>
    counterparts(from.collections, to.collections, collection).map((toCollection) => ({
      database: toDatabase,
      collection: toCollection,
    })),
  );
}

export function mappingId(
  sourceServer: string,
  source: Namespace,
  destinationServer: string,
  destination: Namespace,
): string {
  return digestOf(JSON.stringify([sourceServer, nameOf(source), destinationServer, nameOf(destination)]), 16);
}

function mappingOf(index: number, task: TaskSpec, source: Namespace, destination: Namespace): NamespaceMapping {
  const [sourceServer, destinationServer] = [task.source.server, task.destination.server];
  const id = mappingId(sourceServer, source, destinationServer, destination);
  return { id, task: index, sourceServer, source, destinationServer, destination };
}

function distinct(mappings: NamespaceMapping[]): NamespaceMapping[] {
  return mappings.filter((mapping, index) => mappings.findIndex(({ id }) => id === mapping.id) === index);
}

export interface ListedMapping {
  mapping: NamespaceMapping;
  source: CollectionInfo;
  destination: CollectionInfo | null;
}

const USER_DATABASES = {
  $exists: true,
  $nin: [...SYSTEM_DATABASES, new RawValue(BsonType.regex, Buffer.from(`${INTERNAL_DATABASE.source}\0\0`))],
};

export function capturedSources(spec: MongoSpec, flows: Flow[]): string[] {
  return [...new Set(spec.tasks.filter((_, index) => flows[index]?.capture).map(({ source }) => source.server))];
}

/** The one database that a source's stream must watch, which takes fewer rights; null for the whole deployment. */
export function watchedDatabase(spec: MongoSpec, source: string, flows: Flow[]): string | null {
  const tasks = capturedTasks(spec, source, flows);
  const databases = new Set(tasks.flatMap((task) => task.source.databases));
  return databases.size === 1 && tasks.every(({ unit }) => unit !== 'SERVER') ? ([...databases][0] ?? null) : null;
}

/** Lets the server drop most events that are out of scope. Exclusions are applied by the reader. */
export function eventFilter(spec: MongoSpec, source: string, flows: Flow[]): EncodableFields {
  const clauses = capturedTasks(spec, source, flows).flatMap(({ unit, source: { databases, collections } }) =>
    ['ns', 'to'].map((field) => ({
      [`${field}.db`]: unit === 'SERVER' ? USER_DATABASES : { $in: databases },
      [`${field}.coll`]: unit === 'COLLECTION' ? { $in: collections } : undefined,
    })),
  );
  return { $or: [...clauses, { operationType: 'invalidate' }] };
}

function capturedTasks(spec: MongoSpec, source: string, flows: Flow[]): TaskSpec[] {
  return spec.tasks.filter((task, index) => flows[index]?.capture && task.source.server === source);
}
