import { Gatherer } from '../../batching/gatherer.js';
import { encode } from '../../bson/build.js';
import { BsonType, elementsOf, fieldAt, fieldOf, RawValue, textOf } from '../../bson/elements.js';
import { digestOf } from '../../store/digest.js';
import { allOf, emptyIfMissing } from '../connection/cursor.js';
import { Code, unless, unlessRefused } from '../connection/errors.js';
import { BUCKETS_PREFIX, bucketsOf, nameOf, type Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import { readShardIndexes, type UnevenIndex, whyNotBuilt } from './shard-indexes.js';

export type CollectionKind = 'collection' | 'capped' | 'clustered' | 'timeseries' | 'view';

export interface CollectionInfo {
  name: string;
  kind: CollectionKind;
  /** As BSON, so that validators and pipelines keep their order and types. */
  options: Buffer;
  uuid: string | null;
  /** Its paths, where the listing shows that it is sharded. */
  shardKey?: string[];
}

export interface Schema extends CollectionInfo {
  /** Without the index on `_id`, which comes with the collection. */
  indexes: Buffer[];
  /** The names of those that are still being built. */
  unfinished: string[];
  /** On a sharded cluster. `indexes` has these too, as far as their definitions can be read. */
  uneven?: UnevenIndex[];
}

interface Size {
  documents: number;
  bytes: number;
}

type Listing = Gatherer<string, CollectionInfo | null>;

const listings = new WeakMap<Server, Map<string, Listing>>();
const ALL_AT_ONCE = 10_000;
const NO_OPTIONS = encode({});

export async function listDatabases(server: Server): Promise<string[]> {
  const { databases } = await server.command<{ databases: { name: string }[] }>('admin', {
    listDatabases: 1,
    nameOnly: true,
  });
  return databases.map(({ name }) => name);
}

export async function listCollections(server: Server, database: string, names?: string[]): Promise<CollectionInfo[]> {
  const filter = names && { name: names.length === 1 ? names[0] : { $in: names } };
  const listed = await allOf(
    emptyIfMissing(server.cursor(database, () => ({ listCollections: 1, filter, cursor: {} }))),
    ALL_AT_ONCE,
  );
  const infos = listed
    .map(infoOf)
    .map((info) => (server.capabilities.rationedCatalog ? { ...info, options: NO_OPTIONS, uuid: null } : info));
  for (const info of infos.filter(({ kind }) => kind === 'timeseries')) {
    // A time series has its identity in its buckets.
    const buckets = BUCKETS_PREFIX + info.name;
    const candidates = names ? await listCollections(server, database, [buckets]) : infos;
    info.uuid ??= candidates.find((candidate) => candidate.name === buckets)?.uuid ?? null;
  }
  return infos;
}

/** Collections of one database that are asked for at the same moment share a listing. */
export function readInfo(server: Server, { database, collection }: Namespace): Promise<CollectionInfo | null> {
  const listEach = async (names: string[]): Promise<(CollectionInfo | null)[]> => {
    const listed = await listCollections(server, database, [...new Set(names)]);
    return names.map((name) => listed.find((info) => info.name === name) ?? null);
  };
  const byDatabase = listings.get(server) ?? new Map<string, Listing>();
  const most = server.capabilities.limitsRequests ? 1 : undefined;
  const listing = byDatabase.get(database) ?? new Gatherer(listEach, most);
  listings.set(server, byDatabase.set(database, listing));
  return listing.ask(collection);
}

export async function withIndexes(server: Server, database: string, info: CollectionInfo): Promise<Schema> {
  const listed = info.kind === 'view' ? null : await listBuilds(server, { database, collection: info.name });
  return { ...info, indexes: [], unfinished: [], ...listed };
}

/** Without the one on `_id`. Null if there is no such collection. */
export async function listIndexes(server: Server, namespace: Namespace): Promise<Buffer[] | null> {
  return (await listBuilds(server, namespace))?.indexes ?? null;
}

type Builds = Pick<Schema, 'indexes' | 'unfinished' | 'uneven'>;

async function listBuilds(server: Server, namespace: Namespace): Promise<Builds | null> {
  const first = await listOnce(server, namespace);
  if (first && server.capabilities.topology === 'sharded cluster') return acrossShards(server, namespace, first);
  if (!server.capabilities.buildsOnlyInStats || !first?.indexes.length) return first;
  const { indexBuilds = [] } = await server.command<{ indexBuilds?: string[] }>(namespace.database, {
    collStats: namespace.collection,
  });
  // A build may have failed or begun in between, so an index is finished only if both listings have it.
  const second = await listOnce(server, namespace);
  const finished = first.indexes.map(indexName).filter((name) => !indexBuilds.includes(name));
  return second && { ...second, unfinished: second.indexes.map(indexName).filter((name) => !finished.includes(name)) };
}

async function acrossShards(server: Server, namespace: Namespace, listed: Builds): Promise<Builds> {
  const byName = new Map(listed.indexes.map((index) => [indexName(index), index]));
  const { uneven, unfinished } = await readShardIndexes(server, namespace, byName);
  const unlisted = uneven.flatMap(({ name, definition }) => (definition && !byName.has(name) ? [definition] : []));
  return {
    indexes: [...listed.indexes, ...unlisted.filter((index) => !isBuiltIn(index))],
    unfinished: [...new Set([...listed.unfinished, ...unfinished])],
    uneven: uneven.filter(({ name }) => name !== '_id_'),
  };
}

async function listOnce(server: Server, { database, collection }: Namespace): Promise<Builds | null> {
  const includeBuildUUIDs = server.capabilities.listsIndexBuilds || undefined;
  const cursor = server.cursor(database, () => ({ listIndexes: collection, includeBuildUUIDs, cursor: {} }));
  const listed = await unless([Code.namespaceNotFound], allOf(cursor));
  // Every collection there has an index on `_id`, so an empty list is another way to say that it is missing.
  if (!listed || (listed.length === 0 && server.capabilities.rationedCatalog)) return null;
  // An unfinished one comes as `{ spec, buildUUID }`.
  const building = (entry: Buffer): Buffer | undefined =>
    fieldOf(entry, 'buildUUID') ? fieldOf(entry, 'spec')?.bytes : undefined;
  return {
    indexes: listed
      .map((entry) => building(entry) ?? entry)
      .filter((index) => !isBuiltIn(index))
      .map((index) => server.indexSpelling?.read(index) ?? index),
    unfinished: listed.flatMap((entry) => building(entry) ?? []).map(indexName),
  };
}

export async function readSchema(server: Server, namespace: Namespace): Promise<Schema | null> {
  if (server.capabilities.rationedCatalog) {
    // Listings of collections are rationed there, and would show no options.
    const listed = await listBuilds(server, namespace);
    return listed && { name: namespace.collection, kind: 'collection', options: NO_OPTIONS, uuid: null, ...listed };
  }
  const info = await readInfo(server, namespace);
  return info && withIndexes(server, namespace.database, info);
}

/** The value of a command's `collectionUUID`, with which a server of 6.0 or later refuses any other collection. */
export function pinTo(
  server: Server,
  uuid: string | null | undefined,
  kind: CollectionKind | null,
): RawValue | undefined {
  const canPin = server.capabilities.schemaEvents && kind !== 'timeseries';
  // A binary value: length 16, subtype 4 (UUID), then the bytes.
  return uuid && canPin ? new RawValue(BsonType.binary, Buffer.from(`1000000004${uuid}`, 'hex')) : undefined;
}

export function indexName(index: Buffer): string {
  const name = fieldOf(index, 'name');
  return name ? textOf(name) : '';
}

/** The indexes of a source that can move. A build may yet fail, so an index is one of them only once it is finished. */
export function movableIndexes({ indexes, unfinished, uneven = [] }: Schema): Buffer[] {
  const held = [...unfinished, ...uneven.filter(whyNotBuilt).map(({ name }) => name)];
  return indexes.filter((index) => !held.includes(indexName(index)));
}

/** The indexes that a destination has. One that some shard lacks, or has in another form, does not count. */
export function indexesOnAllShards({ indexes, uneven = [] }: Schema): Buffer[] {
  return indexes.filter((index) => !uneven.some(({ name }) => name === indexName(index)));
}

export function schemaDigest(schema: Schema | null): string {
  const indexes = schema ? movableIndexes(schema).sort((a, b) => a.compare(b)) : [];
  const lost = (schema?.uneven ?? []).filter(whyNotBuilt).map(({ name }) => Buffer.from(name));
  return digestOf(Buffer.concat([schema?.options ?? Buffer.alloc(0), ...indexes, ...lost]), 16);
}

/** From metadata, so it costs the same for any size. */
export async function readSize(
  server: Server,
  database: string,
  { name, kind }: Pick<CollectionInfo, 'name' | 'kind'>,
): Promise<Size> {
  if (kind === 'view') return { documents: 0, bytes: 0 };
  const quick = kind === 'timeseries' ? null : await readSizeAlone(server, { database, collection: name });
  if (quick) return quick;
  const { collection } = kind === 'timeseries' ? bucketsOf({ database, collection: name }) : { collection: name };
  type Stats = { count?: number; size?: number; timeseries?: { bucketCount?: number } };
  const unknowable = [Code.unauthorized, Code.namespaceNotFound];
  const stats = await unless(unknowable, server.command<Stats>(database, { collStats: name }));
  const documents =
    stats?.count ??
    stats?.timeseries?.bucketCount ??
    (await unless(unknowable, server.command<{ n: number }>(database, { count: collection })))?.n ??
    0;
  // Without the right to see statistics, a guess is enough to split by.
  return { documents: Math.max(0, Number(documents)), bytes: Math.max(0, Number(stats?.size ?? documents * 1024)) };
}

/** A single mongod has both figures at hand, where `collStats` gathers hundreds more from its storage engine. */
async function readSizeAlone(server: Server, namespace: Namespace): Promise<Size | null> {
  if (!['replica set', 'standalone'].includes(server.capabilities.topology)) return null;
  const command = { dataSize: nameOf(namespace), estimate: true };
  const reply = await unlessRefused(server.command<{ numObjects: number; size: number }>(namespace.database, command));
  return reply && { documents: Math.max(0, Number(reply.numObjects)), bytes: Math.max(0, Number(reply.size)) };
}

/** A platform may keep the name that the index on `_id` was created with. */
function isBuiltIn(index: Buffer): boolean {
  const onKeyAlone = elementsOf(fieldOf(index, 'key')?.bytes ?? NO_OPTIONS).every(({ name }) => name === '_id');
  return (
    indexName(index) === '_id_' || (indexName(index) === '_id_1' && onKeyAlone) || fieldOf(index, 'clustered') !== null
  );
}

function infoOf(listed: Buffer): CollectionInfo {
  const options = fieldOf(listed, 'options')?.bytes ?? encode({});
  const uuid = fieldAt(listed, 'info', 'uuid')?.bytes.toString('hex', 5) ?? null;
  const key = fieldAt(listed, 'info', 'shardKey');
  const shardKey = key?.type === BsonType.document ? elementsOf(key.bytes).map(({ name }) => name) : [];
  return { name: indexName(listed), kind: kindOf(listed, options), options, uuid, ...(shardKey[0] && { shardKey }) };
}

function kindOf(listed: Buffer, options: Buffer): CollectionKind {
  const type = fieldOf(listed, 'type');
  const typeName = type ? textOf(type) : 'collection';
  if (typeName === 'view' || typeName === 'timeseries') return typeName;
  if (fieldOf(options, 'clusteredIndex')) return 'clustered';
  return fieldOf(options, 'capped')?.bytes.some((byte) => byte !== 0) ? 'capped' : 'collection';
}

/** A view or a time series cannot take the place of any other kind, nor give its own to one. */
export function kindsClash(a: CollectionKind, b: CollectionKind): boolean {
  return a !== b && [a, b].some((kind) => kind === 'view' || kind === 'timeseries');
}
