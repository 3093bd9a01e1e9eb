/** How a collection is spread over the shards of a MongoDB cluster. A router's listing of collections does not say. */
import { deserialize } from 'bson';
import type { EncodableFields } from '../../bson/build.js';
import { BsonType, elementsOf, fieldOf, type RawValue } from '../../bson/elements.js';
import { allOf } from '../connection/cursor.js';
import { Code, codeOf, unlessRefused } from '../connection/errors.js';
import { bucketsOf, nameOf, type Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { CollectionKind } from './collections.js';

/** Reading it takes the role clusterMonitor, or read on the database config. */
export const SHARDING_CATALOG: Namespace = { database: 'config', collection: 'collections' };

export type ShardKey = {
  /** In order, and as `shardCollection` takes them. */
  fields: { path: string; hashed: boolean }[];
  unique: boolean;
};

export interface Sharding {
  /** Null if the login may not read it. */
  key: ShardKey | null;
  /** The key's paths in what is stored, which for a time series is its buckets. */
  storedPaths: string[];
}

interface CatalogEntry {
  unique?: boolean;
  /** Up to 4.4, the entry of a dropped collection stays. */
  dropped?: boolean;
  /** From 8.0, a collection without a shard key may have an entry too. */
  unsplittable?: boolean;
  timeseriesFields?: { timeField: string; metaField?: string };
}

/** Null unless it is sharded. */
export async function readSharding(
  server: Server,
  namespace: Namespace,
  kind: CollectionKind | null,
): Promise<Sharding | null> {
  if (server.capabilities.topology !== 'sharded cluster' || kind === 'view') return null;
  const entries = await entriesOf(server, kind === 'timeseries' ? bucketsOf(namespace) : namespace);
  if (entries) return entries[0] ? shardingIn(entries[0]) : null;
  return (await maybeSharded(server, namespace)) ? { key: null, storedPaths: [] } : null;
}

/** The keys at which one chunk ends and the next begins, in order. None if the login may not read them. */
export async function readChunkBorders(server: Server, stored: Namespace): Promise<RawValue[]> {
  const [entry] = (await entriesOf(server, stored)) ?? [];
  const uuid = entry && fieldOf(entry, 'uuid');
  if (!uuid) return [];
  // Up to 4.4, a chunk names its collection.
  const chunks = await findInCatalog(server, {
    find: 'chunks',
    filter: { $or: [{ uuid }, { ns: nameOf(stored) }] },
    sort: { min: 1 },
  });
  return chunks?.slice(1).flatMap((chunk) => fieldOf(chunk, 'min') ?? []) ?? [];
}

function entriesOf(server: Server, stored: Namespace): Promise<Buffer[] | null> {
  return findInCatalog(server, { find: SHARDING_CATALOG.collection, filter: { _id: nameOf(stored) } });
}

/** Null if the login may not read it. */
function findInCatalog(server: Server, find: EncodableFields): Promise<Buffer[] | null> {
  const command = { ...find, readConcern: { level: 'majority' } };
  return unlessRefused(allOf(server.cursor(SHARDING_CATALOG.database, () => command)));
}

/** Where the router will not say, it may be. */
async function maybeSharded(server: Server, { database, collection }: Namespace): Promise<boolean> {
  const stats = server
    .command<{ sharded?: boolean }>(database, { collStats: collection })
    .catch((error: Error) => (codeOf(error) === Code.namespaceNotFound ? { sharded: false } : Promise.reject(error)));
  return (await unlessRefused(stats))?.sharded ?? true;
}

function shardingIn(entry: Buffer): Sharding | null {
  const { unique, dropped, unsplittable, timeseriesFields } = deserialize(entry) as CatalogEntry;
  const pattern = fieldOf(entry, 'key');
  if (dropped || unsplittable || !pattern) return null;
  const stored = elementsOf(pattern.bytes);
  const fields = stored.map(({ name, value }) => ({
    path: timeseriesFields ? measurementPath(name, timeseriesFields) : name,
    hashed: value.type === BsonType.string,
  }));
  return { key: { fields, unique: Boolean(unique) }, storedPaths: stored.map(({ name }) => name) };
}

function measurementPath(
  bucketPath: string,
  { timeField, metaField = '' }: { timeField: string; metaField?: string },
): string {
  return bucketPath.startsWith('meta') ? metaField + bucketPath.slice('meta'.length) : timeField;
}

/** As people write it: `{ region: 1, customer: "hashed" }`. */
export function shardKeyText({ fields, unique }: ShardKey): string {
  const pattern = fields.map(({ path, hashed }) => `${path}: ${hashed ? '"hashed"' : 1}`).join(', ');
  return `{ ${pattern} }${unique ? ' (unique)' : ''}`;
}
