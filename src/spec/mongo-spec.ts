import type { CommonSpec, ExistingDocuments, Flow } from './common-spec.js';

export interface MongoSpec extends CommonSpec {
  engine: 'mongo';
  servers: Record<string, ServerSpec>;
  tasks: TaskSpec[];
  store: StoreSpec;
  /** `secondaryPreferred` moves the copy's reads off the source's primary. */
  readPreference: 'primary' | 'secondaryPreferred';
  /** Wire compression towards every MongoDB server. */
  compression: 'none' | 'zlib';
  /** Kinds of difference that count as equal. */
  tolerate: Tolerance[];
  /** Most changed keys that are reconciled together; null lets docferry choose. */
  streamingBatchSize: number | null;
  /** How long the source must be without writes before a cut-over. */
  quietSeconds: number;
}

export type Tolerance = 'field-order' | 'number-type';

export interface ServerSpec {
  type: 'MONGODB' | 'COSMOSDB';
  /** The config's `name`, else the label. */
  name: string;
  /** Hosts and ports, for messages. */
  address: string;
  /** The seed list that the migration began with, where the config now names the same deployment by another. */
  firstAddress?: string;
}

export interface StoreLocation {
  server: string;
  database: string;
  collection: string;
  /** RU/s, where the config asks for them. */
  throughput: number | null;
}

export interface StoreSpec {
  /** The `status` block; by default `_docferry.state` on the first task's destination. */
  status: StoreLocation;
  /** Where the change log lives: the first `intermediate` block of an online task. Null keeps it with the status. */
  changeLog: StoreLocation | null;
}

/** Empty name lists mean "all" in a source, and "as in the source" elsewhere. Lists pair up by position. */
export interface Endpoint {
  server: string;
  databases: string[];
  collections: string[];
}

export type MongoType = 'NATIVE' | 'RU' | 'VCORE';
export type Scaling = 'AUTOSCALE' | 'MANUAL';

/** How new collections are made, mostly on Cosmos DB. Null means that the config is silent. */
export interface Provisioning {
  mongoType: MongoType | null;
  shardKey: string | null;
  throughput: number | null;
  migrationThroughput: number | null;
  scaling: Scaling;
  databaseThroughput: number | null;
  databaseMigrationThroughput: number | null;
  databaseScaling: Scaling;
  enableAnalyticalStore: boolean;
  maxRuPerSecond: number | null;
}

/** Those that only some destinations heed. */
export const PROVISIONING_KEYS = [
  ...['throughput', 'migrationThroughput', 'databaseThroughput', 'databaseMigrationThroughput'],
  ...['enableAnalyticalStore', 'maxRuPerSecond', 'shardKey'],
] as readonly (keyof Provisioning)[];

export interface Destination extends Endpoint {
  provisioning: Provisioning;
}

export type IndexCreation = 'ALL_INDEXES' | 'ONLY_UNIQUE_INDEXES' | 'ONLY_NON_UNIQUE_INDEXES' | 'NONE';
export type ConflictPolicy = 'NOTHING' | 'IGNORE' | 'RANDOM_ID';
export type Partitioner = 'SAMPLE' | 'SINGLE' | 'PAGINATE_BY_SIZE' | 'PAGINATE_INTO_PARTITIONS';

export interface TaskSpec {
  unit: 'SERVER' | 'DATABASE' | 'COLLECTION';
  flow: Flow;
  source: Endpoint;
  /** From `mongoImplementationType`; null probes. */
  sourceType: MongoType | null;
  destination: Destination;
  /** Null rolls back to the source. Its server may be unknown: that fails only at rollback. */
  rollback: Destination | null;
  /** As the config gives it, whether or not the change log lives there. */
  intermediate?: StoreLocation;
  excludedDatabases: NamePattern[];
  excludedCollections: NamePattern[];
  indexCreation: IndexCreation;
  conflictPolicy: ConflictPolicy;
  /** A query document as BSON, in base64. */
  filter: string | null;
  modifiers: Modifiers | null;
  /** Most documents per write; null lets docferry choose. */
  batchCount: number | null;
  partitioner: Partitioner;
  partitionField: string;
  samplesPerPartition: number;
  /** The smallest range worth its own activity. */
  partitionSizeMB: number;
  /** Names, as `plan` prints them, of what the destination cannot hold and the user gives up. */
  acceptLoss: string[];
  /** Null leaves it to the evidence. */
  existingDocuments: ExistingDocuments | null;
  /** Each new destination is sharded by its source's key. */
  mirrorSharding: boolean;
  /** The users and custom roles of its databases move too. */
  users: boolean;
}

/** A JavaScript regular expression, already anchored to match a whole name. */
export interface NamePattern {
  source: string;
  flags: string;
}

/** The eight steps, in the order they run. */
export interface Modifiers {
  rename: { from: string; to: string }[];
  copy: { from: string; to: string[] }[];
  delete: string[];
  concat: { to: string; separator: string; fields: string[] }[];
  timestamp: { to: string; from: string; format: string; timeZone: string }[];
  randomInteger: string[];
  randomString: string[];
  randomUuid: string[];
}

export function storeLocations({ store }: MongoSpec): StoreLocation[] {
  return store.changeLog ? [store.status, store.changeLog] : [store.status];
}

/** What tells servers apart, and keys their records, however the seed list is edited. */
export function firstAddressOf(server: ServerSpec | undefined): string {
  return server?.firstAddress ?? server?.address ?? '';
}
