/** What no source settles about the service. `true` is always the outcome that is harder on a client. */
export const lenient = {
  /** hello reports 4 MB messages and 2 MB documents, not 48 MB and 16 MB. */
  smallMessages: false,
  /** getLastRequestStatistics describes the account's last request, not the connection's. */
  statisticsPerAccount: false,
  /** Extension commands and index builds fail with code 2, not 13, 26, 48 or 67, and the former also in an outage. */
  vagueErrorCodes: false,
  /** Extension commands put their text in `errMsg`. */
  spellsErrMsg: false,
  rejectsAnalyticalStorageTtl: false,
  /** A database with shared throughput takes 25 collections, each with a shard key. */
  limitsSharedDatabases: false,
  /** A throttled ordered batch also writes the item after the one it names. */
  orderedWritesPastError: false,
  /** A throttled unordered batch names only half of the items it left out. `n` stays true. */
  incompleteWriteErrors: false,
  /** Every third throttled batch fails as a whole, although part of it was written. */
  topLevelBatchThrottle: false,
  /** Server-side retry reports code 50 as one write error, not at top level. */
  timeoutAsWriteError: false,
  /** Duplicate-key errors have no `keyPattern` or `keyValue`. vCore's never have. */
  hidesKeyPattern: false,
  /** `hint`, `min` and `max` are refused. Both modes. */
  rejectsHint: false,
  /** Views, time series, validators and `sparse` are silently ignored, not refused. */
  ignoresUnsupportedOptions: false,
  sampleRepeats: false,
  /** Top-level fields are stored in name order. This and the next switch alone change a document's bytes. */
  reordersFields: false,
  /** Whole doubles and small longs outside `_id` are stored as 32-bit integers. */
  narrowsNumbers: false,
  /** Documents nest 64 levels, not 128. */
  halvesNesting: false,
  /** An `_id` over 1,023 bytes, or of type MinKey, MaxKey or JavaScript, is refused. */
  restrictsIds: false,
  /** Symbol and DBPointer values are refused. */
  rejectsUnlistedTypes: false,
  /** A null or array shard key counts as missing. */
  rejectsNullShardKey: false,
  /** Updates and deletes must name the shard key even without retryable writes. */
  writesNeedShardKey: false,
  rejectsSpacesInNames: false,
  /** A unique index that comes too late fails with the wrapped 403 of code 13. */
  lateUniqueIndexUnauthorized: false,
  /** `EnableUniqueIndexReIndex` changes nothing. */
  reIndexNeedsEmpty: false,
  /** A read, update or delete in a collection that is missing fails with code 26, and does not find nothing. */
  missingCollectionFails: false,
  /** `listIndexes` of a collection that is missing gives an empty list, not code 26. */
  missingCollectionListsNoIndexes: false,
  /** Listed indexes lack `2dsphereIndexVersion`. */
  omitsIndexVersions: false,
  vcoreRejectsRetryableWrites: false,
  vcoreRejectsCollation: false,
};

export type Switches = typeof lenient;

export const strict = Object.fromEntries(Object.keys(lenient).map((name) => [name, true])) as Switches;

export const WIRE_VERSIONS = { '3.6': 6, '4.0': 7, '4.2': 8, '7.0': 21 };

export type Capability =
  | 'DisableRateLimitingResponses'
  | 'EnableMongoRetryableWrites'
  | 'EnableMongo16MBDocumentSupport'
  | 'EnableUniqueCompoundNestedDocs'
  | 'EnableUniqueIndexReIndex'
  | 'EnablePartialUniqueIndex'
  | 'EnableTtlOnCustomPath'
  | 'ContinuousBackup'
  | 'ChangeStreamDeletes';

/**
 * Switches default to `lenient`; write `{ upstream, mode, ...strict }` for the other way.
 *
 * Charges are a model: inserting or deleting up to 1 KB costs `writeCharge`, plus 4% for each secondary index; an
 * update costs twice that; 100 KB costs ten times as much as 1 KB; a point read costs 1 RU. Each physical partition
 * refills steadily and saves up one second's worth.
 *
 * Not simulated: TLS, TTL expiry on `_ts`, and what older server versions
 * lack beyond update pipelines and transactions. RU replies carry no cluster time.
 */
export interface CosmosSimulatorOptions extends Partial<Switches> {
  /** A mongod on loopback, without access control; a replica set if change streams are needed. */
  upstream: string;
  mode: 'RU' | 'VCORE';
  /** Default 7.0. */
  version?: keyof typeof WIRE_VERSIONS;
  /** Default: any free one. */
  port?: number;
  /** `DisableRateLimitingResponses` is server-side retry. */
  capabilities?: Capability[];
  /** RU/s of a collection that is created without a figure. Default 400. */
  defaultThroughput?: number;
  /** The starting value of `scale()`. Default 1. */
  budgetScale?: number;
  /** Default 10 RU. */
  writeCharge?: number;
  /** The text of 16500; `legacy` has no delay in it. Default: each in turn. */
  throttleText?: 'detailed' | 'batch' | 'legacy' | 'rotating';
  /** When server-side retry gives up, unless `maxTimeMS` is shorter. Default 60,000. */
  operationTimeoutMs?: number;
  /** How long a scale-up takes that needs more partitions. Default 2,000. */
  scaleUpMs?: number;
  /** The period of the limits on metadata requests. Default 5 minutes. */
  metadataWindowMs?: number;
  /** The account's limit on all provisioned RU/s. Default: none. */
  totalThroughputLimit?: number;
  /** RU: half of the reads, drawn by a fixed sequence, see the collection as it was this long ago. Default 0. */
  replicaLagMs?: number;
  /** RU: an index build goes on for this long after `createIndexes` has answered. Default 0. */
  indexBuildMs?: number;
  /** RU: a count, or a skip, over more documents than this ends with code 50. Default: no limit. */
  documentsPerRequest?: number;
  /** RU: an unsharded collection is full with this many documents. Default: no limit. */
  partitionDocuments?: number;
  /** vCore's hello has `cosmos_versions`, as on older clusters. */
  olderCluster?: boolean;
  /** vCore is the engine alone: its hello names nothing, it has no change streams, and an `_id` may be longer. */
  openSource?: boolean;
}

export type Settings = Required<CosmosSimulatorOptions>;

export function settingsOf(options: CosmosSimulatorOptions): Settings {
  return {
    ...lenient,
    version: '7.0',
    port: 0,
    capabilities: [],
    defaultThroughput: 400,
    budgetScale: 1,
    writeCharge: 10,
    throttleText: 'rotating',
    operationTimeoutMs: 60_000,
    scaleUpMs: 2000,
    metadataWindowMs: 300_000,
    totalThroughputLimit: Infinity,
    replicaLagMs: 0,
    indexBuildMs: 0,
    documentsPerRequest: Infinity,
    partitionDocuments: Infinity,
    olderCluster: false,
    openSource: false,
    ...options,
  };
}

export interface InjectedFault {
  /** Codes 16500, 50 and 1; a closed connection; or a wait before the command runs as usual. */
  kind: 'throttle' | 'timeout' | 'unavailable' | 'disconnect' | 'delay';
  /** Names of commands or custom actions. Default: insert, update and delete. */
  commands?: string[];
  /** `db.collection`. Default: any. */
  namespace?: string;
  /** Matching commands to let pass first. */
  skip?: number;
  /** Default 1. */
  times?: number;
  /** How much of the command takes effect all the same. Default: none. */
  applied?: 'none' | 'half' | 'all';
  /** Report in `writeErrors`: for the items left out or, when all were applied, for the last. */
  perItem?: boolean;
  delayMs?: number;
}
