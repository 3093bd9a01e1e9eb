import type { RawValue } from '../../bson/elements.js';
import type { Provisioning } from '../../spec/mongo-spec.js';
import type { JobPartitions } from '../../store/job-partitions.js';
import type { CollectionInfo, CollectionKind } from '../catalog/collections.js';
import type { ShardKey } from '../catalog/sharding.js';
import type { Namespace } from '../connection/namespace.js';
import type { Details, Layout } from '../mapping/details.js';

/** Creates destinations where that takes more than `create`. */
export interface Provisioner {
  /** The keys of a task's destination that take effect here. */
  readonly keys: readonly (keyof Provisioning)[];
  /** Its `shardKey` is what every write is addressed by. Null if `create` is all that this collection takes. */
  layoutOf(
    namespace: Namespace,
    provisioning: Provisioning,
    exists: boolean,
    source?: SourceShape,
  ): Promise<Layout | null>;
  /** Reads back how the destination is set up, and returns what the record must learn. It may be repeated. */
  create(request: CreateRequest): Promise<Partial<Details>>;
  /** How a destination differs from what was ordered. A write recreates a collection, without any of that. */
  check?(details: Details, provisioning: Provisioning): Promise<string[]>;
  /** Where `createIndexes` only starts a build: how many percent of it are done, or null if none is under way. */
  indexBuildProgress?(namespace: Namespace): Promise<number | null>;
}

export interface SourceShape {
  kind: CollectionKind;
  /** Only with `mirrorSharding`, where null means that the source has none. Its first path is also in `provisioning`. */
  mirroredKey?: ShardKey | null;
}

export interface CreateRequest {
  details: Details;
  layout: Layout;
  provisioning: Provisioning;
  sourceKind: CollectionKind;
  uniqueIndexes: Buffer[];
  /** Builds the source's own index for the shard key, if it has one, so that the server makes none in its way. */
  buildShardKeyIndex(key: ShardKey): Promise<void>;
  /** Values of a mirrored key that cut the source into even chunks for so many shards, in order. */
  splitPoints(shards: number): Promise<RawValue[][]>;
  /** Creates it as in MongoDB, with the options that fit, unless it exists. */
  createCollection(): Promise<CollectionInfo | null>;
  jobStore: JobPartitions;
  signal: AbortSignal;
}
