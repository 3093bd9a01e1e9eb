import type { CollectionRecord } from '../../job/collection-record.js';
import type { JobKind } from '../../job/job.js';
import type { CassandraSpec, Side } from '../../spec/cassandra-spec.js';
import type { LoadedConfig } from '../../spec/config.js';
import type { JobStore } from '../../store/job-store.js';
import type { TableIdentity } from '../catalog/identity.js';
import type { Ring } from '../catalog/ring.js';
import type { TableName } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import type { Converters } from '../values/convert.js';

export const STORE_TABLE = 'docferry_store';

export type CassandraConfig = Pick<LoadedConfig, 'secrets' | 'stateFolder'> & { spec: CassandraSpec };

/** The target's keyspace that holds `STORE_TABLE`, or a folder of this machine. */
export type StorePlace = { keyspace: string } | { folder: string };

export interface ClusterSide {
  cluster: Cluster;
  ring: Ring;
}

/** What one process holds for one job. */
export interface EngineContext {
  kind: JobKind;
  spec: CassandraSpec;
  origin: ClusterSide;
  target: ClusterSide;
  converters: Converters;
  jobStore: JobStore<Details>;
  storePlace: StorePlace;
}

export interface TableNames {
  origin: TableName;
  target: TableName;
}

/** Null for a table that is not there. */
export type Identities = Record<Side, TableIdentity | null>;

/** How a table is checked. */
export interface Verification {
  /** `keys` and `counts` are for a run without verification. */
  by: 'values' | 'keys' | 'counts';
  /** When it began, in milliseconds since the epoch. */
  at: number;
  /** What the config said of the target's rows then. */
  existingDocuments: CassandraSpec['existingDocuments'];
}

/** What a table's record keeps, so that every worker divides it alike. */
export interface Details extends TableNames {
  numParts: number;
  /** Null unless the run is tracked. */
  run: {
    id: string;
    /** The run whose unfinished parts are this one's. */
    previous: string | null;
    /** The comparison reads all parts even so. Not in records of the first release, whose ranges number the rerun's. */
    comparesAll?: boolean;
  } | null;
  /** The tables as they were before the first row was read. Records of the first release have none. */
  identities?: Identities;
  /** The rows that the target held before the first copy, if none of them had a key of the origin. */
  othersAtStart?: number;
  othersChecksum?: number;
  /** The setting under which it was copied. */
  unreadableTtl?: CassandraSpec['unreadableTtl'];
  /** The target had no row when this copy began. */
  wasEmpty?: boolean;
  /** Of the latest check. Without it, the check was an earlier release's, which counted too little for a balance. */
  verification?: Verification;
  /** The target's indexes that existed when the table's were last built. */
  indexes?: string[];
  /** By name, why the target refused an index. */
  refusedIndexes?: Record<string, string>;
}

export type TableRecord = CollectionRecord<Details>;
