import type { CassandraSpec } from '../model/cassandra-spec.js';
import type { JobKind } from '../model/job.js';
import type { Ledger } from '../store/ledger.js';
import type { Cluster } from './connection/cluster.js';
import type { Ring } from './ring.js';
import type { TableName } from './schema.js';
import type { Converters } from './values/convert.js';

export const STORE_TABLE = 'docferry_store';

export interface Endpoint {
  cluster: Cluster;
  ring: Ring;
}

/** What one process holds for one job. */
export interface EngineContext {
  kind: JobKind;
  spec: CassandraSpec;
  origin: Endpoint;
  target: Endpoint;
  converters: Converters;
  ledger: Ledger;
  /** The keyspace of `STORE_TABLE`. */
  storeKeyspace: string;
}

export interface TablePair {
  origin: TableName;
  target: TableName;
}

/** What a table's record keeps, so that every worker divides it alike. */
export interface Details extends TablePair {
  numParts: number;
  /** Null unless the run is tracked. `previous` is the run whose unfinished parts are this one's. */
  run: { id: string; previous: string | null } | null;
}
