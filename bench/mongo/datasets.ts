import { createRequire } from 'node:module';
import { BSON, type Db } from 'mongodb';
import { type CollectionFingerprint, fingerprint } from '../../test/support/oracle.js';
import { Random } from '../../test/support/random.js';
import type { Bench } from '../scenario.js';
import { keyBytes, type KeyKind, keyOf, makeDocument } from './documents.js';
import { settle, sharedSource } from './servers.js';

/** The driver's internal way to send documents that are already bytes. */
const { DocumentSequence } = createRequire(import.meta.url)('mongodb/lib/cmap/commands.js') as {
  DocumentSequence: new (field: string) => { push(document: null, bytes: Buffer): void };
};

const BATCH_BYTES = 8 * 1024 * 1024;
/** Bodies repeat only after this many bytes, which is far more than any compressor on the way looks back. */
const POOL_BYTES = 4 * 1024 * 1024;

export interface Shape {
  /** In each collection. */
  documents: number;
  documentBytes: number;
  collections?: number;
  keys?: KeyKind;
  /** Gives each collection one secondary index. */
  indexed?: boolean;
}

export interface Dataset {
  database: string;
  expected: Record<string, CollectionFingerprint>;
}

export function collectionName(index: number): string {
  return `orders${index}`;
}

/** The benchmarks' main work at `factor` times its size: a million nested documents of 1 KB. */
export function orders(bench: Bench, factor = 1): Shape {
  return { documents: bench.scaled(1_000_000 * factor), documentBytes: 1000 };
}

export function describe({ documents, documentBytes: bytes, collections = 1, keys }: Shape): string {
  const size = bytes < 1000 ? `${bytes} bytes` : bytes < 1e6 ? `${bytes / 1000} KB` : `${bytes / 1e6} MB`;
  const each = `${documents.toLocaleString('en-US')} documents of ${size}${keys === 'uuid' ? ' with UUID keys' : ''}`;
  return collections === 1 ? each : `${collections} collections of ${each}`;
}

/** A database on the shared source, seeded once for all scenarios. Nothing may change it. */
export function sharedDataset(bench: Bench, shape: Shape, secured = false): Promise<Dataset> {
  const { documents, documentBytes, collections = 1, keys = 'object-id', indexed = false } = shape;
  const database = ['data', collections, documents, documentBytes, keys, Number(indexed)].join('_');
  return bench.shared(`${database}, secured: ${secured}`, async () => {
    const source = await sharedSource(bench, secured);
    const db = source.client.db(database);
    await seed(db, shape);
    await settle(source);
    return { database, expected: await fingerprint(db) };
  });
}

/** Equal shapes give equal bytes. */
export async function seed(db: Db, shape: Shape): Promise<void> {
  const { documents, documentBytes, collections = 1, keys = 'object-id' } = shape;
  const random = new Random(documentBytes);
  const poolSize = Math.min(documents * collections, Math.ceil(POOL_BYTES / documentBytes));
  const pool = Array.from({ length: poolSize }, () =>
    BSON.serialize(makeDocument(keyOf(keys, 0), documentBytes, random)),
  );
  const keyOffset = Buffer.from(pool[0]!).indexOf(keyBytes(keys, 0));
  const batchSize = Math.ceil(BATCH_BYTES / documentBytes);

  for (let collection = 0; collection < collections; collection++) {
    const name = collectionName(collection);
    for (let first = 0; first < documents; first += batchSize) {
      const count = Math.min(batchSize, documents - first);
      const batch = Buffer.allocUnsafe(count * documentBytes);
      for (let index = 0; index < count; index++) {
        batch.set(pool[(collection * documents + first + index) % poolSize]!, index * documentBytes);
        batch.set(keyBytes(keys, first + index), index * documentBytes + keyOffset);
      }
      await insertRaw(db, name, batch, count);
    }
    if (shape.indexed) await db.collection(name).createIndex({ status: 1, placedAt: -1 });
  }
}

async function insertRaw(db: Db, collection: string, batch: Buffer, count: number): Promise<void> {
  const documents = new DocumentSequence('documents');
  documents.push(null, batch);
  const reply = await db.command({ insert: collection, documents, ordered: false, writeConcern: { w: 1 } });
  if (reply.n !== count) throw new Error(`Seeding wrote ${reply.n} of ${count}: ${reply.writeErrors?.[0]?.errmsg}`);
}
