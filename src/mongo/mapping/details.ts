import type { CollectionPlan, CollectionRecord } from '../../job/collection-record.js';
import type { CollectionKind } from '../catalog/collections.js';
import type { ShardKey } from '../catalog/sharding.js';
import type { Position } from '../connection/position.js';
import type { NamespaceMapping } from './scope.js';

/**
 * - `owned`: the destination was empty and has one source, so all that is in it is ours.
 * - `shared`: it holds, or may come to hold, documents of others.
 * - `adopted`: it holds an earlier copy that we were told to bring up to date, by a rollback, a stream without a copy,
 *   or `existingDocuments`.
 */
export type Ownership = 'owned' | 'shared' | 'adopted';

/**
 * - `unrelated`: none of the documents that the destination held had a key of the source.
 * - `source-keys`: some had, or nothing shows that they had not.
 * - `own-copy`: an earlier job of this migration had filled the collection, and had found nobody else there.
 */
export type ExistingEvidence = 'unrelated' | 'source-keys' | 'own-copy';

/** The `details` of a MongoDB collection's record. */
export type Details = NamespaceMapping & {
  kind: CollectionKind;
  /** The source's; null for views, old servers and a source that is gone. */
  uuid: string | null;
  ownership: Ownership;
  /** Other sources of the same destination. */
  siblings: NamespaceMapping[];
  /** What was at the destination before us. It is never changed or dropped. */
  foreignOptions: string[];
  foreignIndexes: string[];
  foreignDocuments: number;
  /** Each side's collation, which orders and equates its keys; null for none. */
  collations: { source: string | null; destination: string | null };
  destinationKind: CollectionKind | null;
  validated: boolean;
  /** No read of the source may show an earlier state. */
  notBefore: Position | null;
  /** The collection appeared at the source while streaming, so it is copied whatever the flags say. */
  appeared: boolean;
  /** The source's schema as it was last followed. */
  schemaDigest: string | null;
  /** The source was dropped or replaced, and the destination has yet to follow. */
  mustDrop: boolean;
  /** Null where the destination takes nothing more than `create`. */
  layout: Layout | null;
  // Records of format 1 lack what follows.
  /** Null before the destination exists, and where its server has no UUIDs. */
  destinationUuid?: string | null;
  /** The options that the destination had before us, also where the source has the same. */
  preparedOptions?: string[];
  /** The destination was provisioned before us, with a shard key and throughput of the user's choice. */
  preparedLayout?: boolean;
  /** The source has no such collection any more, while the destination still has. */
  sourceGone?: boolean;
  /** Where each side was when it was last read whole. Whatever was written later needs another look. */
  verifiedAt?: { source: VerifiedPosition; destination: VerifiedPosition | null } | null;
  /** The destination's buckets hold measurements that the source has not, so to overwrite one may be to delete. */
  extraMeasurements?: boolean;
  /** Every write since the copy began has left a receipt, where the collection needs them. */
  receipts?: boolean;
  /** The names of the source's indexes that the destination was given, as last followed. */
  movedIndexes?: string[];
  refusals?: Refusal[];
  /** The parts of the source's schema that the destination lacks, as their names in `acceptLoss` end. */
  lostParts?: string[];
  /** Why the source's search indexes could not be listed, as of the last look. It completes "…, because". */
  searchUnknown?: string | null;
  /** In a rollback: the migration's destination never had all of the schema, so it is no model for the old source. */
  lesserSource?: boolean;
  // Records of format 2 also lack what follows.
  /** Absent if the destination was empty. */
  existing?: ExistingEvidence;
};

/** A part of the schema that the destination was asked for, and would not take. */
export type Refusal = {
  /** How its name in `acceptLoss` ends: `index:NAME`, or a feature's name. */
  part: string;
  reason: string;
  /** Of the definition that was refused. */
  digest: string;
};

/** A moment in one collection's life on one server. */
export type VerifiedPosition = {
  /** Null where the server has no cluster time. */
  position: Position | null;
  /** How many write commands the server has counted on it. Taken only where no change stream shows them. */
  counter: string | null;
  /** A cluster's shards, as read after `position`. Records of earlier releases lack it. */
  shards?: { names: string; changedAt: Position | null } | null;
};

/** How a provisioned collection is set up, or will be. It is kept in the record, since catalog reads may be rationed. */
export type Layout = {
  /** Of a compound key, the first path. */
  shardKey: string | null;
  /** The other paths of a compound key. */
  furtherShardKeys?: string[];
  /** The whole key, on a MongoDB cluster. */
  shardPattern?: ShardKey;
  maxDocumentBytes: number;
  /** The unique indexes that it has, once it can take no more; null while it can. */
  fixedUniques: string[] | null;
  /** RU/s after the copy and during it; null where none are provisioned. */
  throughput: number | null;
  copyThroughput: number | null;
  autoscale: boolean;
  /** The throughput is the database's. */
  shared: boolean;
};

export type Side = 'source' | 'destination';

export type MongoPlan = CollectionPlan<Details>;
export type MongoRecord = CollectionRecord<Details>;

export function withDetails(record: MongoRecord, changes: Partial<Details>): MongoRecord {
  return { ...record, details: { ...record.details, ...changes } };
}
