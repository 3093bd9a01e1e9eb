import { CassandraStore } from '../store/cassandra-store.js';
import type { Store } from '../store/store.js';
import type { Cluster } from './connection/cluster.js';
import { classifyError, isMissingTable } from './connection/errors.js';
import type { TableName } from './schema.js';
import { qualified } from './schema.js';

export function openStore(cluster: Cluster, name: TableName): Store {
  return new CassandraStore(
    {
      query: (query, params) => cluster.query(query, params),
      batch: (statements) => cluster.write(statements, false, 'LOCAL_QUORUM'),
      changeSchema: (query) => cluster.changeSchema(query),
      isMissingTable,
      isTimeout: (error) => classifyError(error).timedOut,
    },
    qualified(name),
  );
}
