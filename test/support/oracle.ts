/** Judges a migration by what the servers say. It shares no code with docferry's own comparison. */
import { deepStrictEqual } from 'node:assert';
import { createHash } from 'node:crypto';
import { BSON, type CollectionInfo, type Db, type Document } from 'mongodb';

export { waitFor } from './wait-for.js';

/** The order of keys has a meaning inside these fields, and none elsewhere in options and index descriptions. */
const ORDERED_FIELDS = new Set(['key', 'pipeline', 'validator', 'partialFilterExpression']);

export interface OracleOptions {
  /** Only these collections. */
  collections?: string[];
  /** False leaves indexes out. */
  indexes?: boolean;
}

export interface CollectionFingerprint {
  type: string;
  options: Document;
  indexes: Record<string, Document>;
  count: number | null;
  /** The server's MD5 of the documents' bytes in `_id` order; for a capped collection, in insertion order. */
  hash: string | null;
}

/** Throws, showing the difference, unless both hold the same collections, options, indexes and document bytes. */
export async function assertIdentical(source: Db, destination: Db, options: OracleOptions = {}): Promise<void> {
  const [expected, actual] = await Promise.all([fingerprint(source, options), fingerprint(destination, options)]);
  if (Object.keys(expected).length === 0) throw new Error(`${source.databaseName} is empty, which proves nothing`);
  deepStrictEqual(actual, expected);
}

export async function fingerprint(db: Db, options: OracleOptions = {}): Promise<Record<string, CollectionFingerprint>> {
  const listed = (await db.listCollections({}, { nameOnly: false }).toArray()).filter(
    ({ name }) => !name.startsWith('system.') && (options.collections?.includes(name) ?? true),
  );
  const stored = listed.filter(({ type }) => type === 'collection');
  const hashes = await hashesOf(db, stored);

  const result: Record<string, CollectionFingerprint> = {};
  for (const { name, type = 'collection', options: collectionOptions = {} } of listed) {
    const collection = db.collection(name);
    const indexes = type === 'view' || options.indexes === false ? [] : await collection.listIndexes().toArray();
    result[name] = {
      type,
      options: comparable(collectionOptions),
      indexes: Object.fromEntries(indexes.map(({ v, ns, ...index }) => [index.name, comparable(index)])),
      count: type === 'view' ? null : await collection.countDocuments(),
      hash: type === 'timeseries' ? await hashMeasurements(db, name) : (hashes[name] ?? null),
    };
  }
  return result;
}

/** A router has no `dbHash`, and that of 8.0 ignores a capped collection's order. There the same sum is made here. */
async function hashesOf(db: Db, stored: CollectionInfo[]): Promise<Record<string, string>> {
  if (stored.length === 0) return {};
  const isRouter = (await db.command({ isMaster: 1 })).msg === 'isdbgrid';
  const hashes = isRouter
    ? {}
    : (await db.command({ dbHash: 1, collections: stored.map(({ name }) => name) })).collections;
  for (const { name, options } of stored.filter((it) => isRouter || it.options?.capped)) {
    const hash = createHash('md5');
    const documents = db.collection(name).find({}, { raw: true, sort: options?.capped ? { $natural: 1 } : { _id: 1 } });
    for await (const document of documents) hash.update(document as unknown as Buffer);
    hashes[name] = hash.digest('hex');
  }
  return hashes;
}

/** Each build of the server puts the version of its own ICU library into a collation. */
function comparable({ collation, ...description }: Document): Document {
  return Object.fromEntries(
    Object.entries({ ...description, ...(collation && { collation: { ...collation, version: null } }) }).map(
      ([key, value]) => [key, ORDERED_FIELDS.has(key) ? BSON.EJSON.stringify(value) : value],
    ),
  );
}

/** Equal measurements can lie in different buckets, and a bucket decides their field order. */
async function hashMeasurements(db: Db, name: string): Promise<string> {
  const documents = await db.collection(name).find({}, { promoteValues: false }).toArray();
  const lines = documents.map((document) => {
    const fields = Object.entries(document).sort(([left], [right]) => (left < right ? -1 : 1));
    return BSON.EJSON.stringify(fields, { relaxed: false });
  });
  return createHash('md5').update(lines.sort().join('\n')).digest('hex');
}
