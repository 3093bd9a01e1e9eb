export interface Hello {
  ismaster?: boolean;
  isWritablePrimary?: boolean;
  setName?: string;
  msg?: string;
  maxWireVersion?: number;
  maxWriteBatchSize?: number;
  maxBsonObjectSize?: number;
  localTime?: Date;
  topologyVersion?: { processId?: { toString(): string } };
  /** What a platform other than MongoDB says of itself. */
  internal?: Record<string, unknown>;
}

/** What a server can do. The engine asks this table, and never which product or version it talks to. */
export interface Capabilities {
  /** For people: the full name, and the one for the middle of a sentence. */
  product: string;
  brand: string;
  topology: 'standalone' | 'replica set' | 'sharded cluster' | 'managed service';
  /** A collection may allow more; see `Layout`. */
  maxDocumentBytes: number;
  /** What that limit counts. */
  sizeMeasure: 'BSON' | 'JSON';
  maxWriteBatch: number;
  /** A retryable write with an older transaction number is refused. */
  fence: boolean;
  /** Reads can wait for a cluster time, and a change stream can start at one. */
  clusterTime: boolean;
  /** A read may state its concern, and gets a default that the deployment has chosen if it does not. */
  readConcerns: boolean;
  /** Majority reads can be switched off. */
  optionalMajorityReads: boolean;
  /** Updates may be pipelines. */
  pipelineUpdates: boolean;
  /** Change streams report schema changes, `drop` checks a UUID, and writes can be blocked. */
  schemaEvents: boolean;
  /** `listIndexes` can tell unfinished builds from finished ones. */
  listsIndexBuilds: boolean;
  /** `listIndexes` shows an unfinished build like any index, and only `collStats` tells them apart. */
  buildsOnlyInStats: boolean;
  /** An index build waits for other members, and can be told for how many. */
  commitQuorum: boolean;
  /** Documents of a capped collection can be deleted. */
  cappedDeletes: boolean;
  /** The newest format of time series buckets that it reads. */
  bucketVersion: number;
  /** It keeps a time series without a `system.buckets` collection. */
  hidesBuckets: boolean;
  /** A replacement whose `_id` is equal but of another type succeeds, and leaves the stored `_id`. */
  keepsStoredKey: boolean;
  /** `hint`, `min` and `max` work. */
  indexBounds: boolean;
  /** No index gives the order of `_id`: a read sorts all that it matches, whatever its limit. */
  sortsEveryRead: boolean;
  /** Counts from metadata are statistics, which may miss any number of writes. */
  staleCounts: boolean;
  /** A sort that outgrows memory goes to disk without being asked. */
  spillsSorts: boolean;
  /** `$sample` gives random documents. */
  randomSamples: boolean;
  /** A read may be served by a replica that lacks the latest writes, our own included. */
  readsMayLag?: boolean;
  /** Every read costs money, and none may take long. */
  chargesReads: boolean;
  /** Requests may be charged for, rationed or broken off midway, so neither joining them nor sending more at once pays. */
  limitsRequests: boolean;
  /** Listings of collections are rationed, and show neither options nor UUIDs. */
  rationedCatalog: boolean;
  /** It may know `$listSearchIndexes`. Whether it has search is found by asking. */
  searchCommands?: boolean;
  /** It takes every option and index that MongoDB does. */
  holdsAnySchema: boolean;
  validators: boolean;
  /** A document without a value for the shard key is refused. */
  requiresShardKeyValue: boolean;
  /** The most data that can share one value of the shard key. */
  maxBytesPerShardKeyValue: number;
  /** `connectionStatus` lists what the user may do. */
  listsPrivileges: boolean;
  /** Field order and number types are known to survive. */
  keepsBytes: boolean;
}

/** The limits that a handshake states. */
export function limitsOf(hello: Hello): Pick<Capabilities, 'maxDocumentBytes' | 'maxWriteBatch'> {
  return {
    maxDocumentBytes: hello.maxBsonObjectSize ?? 16 * 1024 * 1024,
    maxWriteBatch: hello.maxWriteBatchSize ?? 1000,
  };
}
