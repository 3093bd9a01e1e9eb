import type { JobKind } from '../../job/job.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { CassandraStore } from '../../store/cassandra-store.js';
import { FolderStore } from '../../store/folder-store.js';
import type { Store } from '../../store/store.js';
import { keyspacesOf, qualified, type TableName } from '../catalog/tables.js';
import { Cluster } from '../connection/cluster.js';
import { classifyError, isMissingTable, isUnauthorized } from '../connection/errors.js';
import { repeated } from '../connection/retry.js';
import { type CassandraConfig, STORE_TABLE, type StorePlace } from '../job/context.js';
import { keyspaceCql } from '../schema/cql.js';
import { choosePlace, settledPlace } from './place.js';

/** Connects to the target at most. */
export async function connectStore(
  config: CassandraConfig,
  kind: JobKind,
): Promise<{ store: Store; close: () => Promise<void> }> {
  const settled = settledPlace(config);
  if (settled) return { store: new FolderStore(settled.folder), close: () => Promise.resolve() };
  const target = await Cluster.connect('target', config.spec, config.secrets);
  try {
    return {
      store: storeAt(await choosePlace(config, kind, target), target, config.spec),
      close: () => target.close(),
    };
  } catch (error) {
    await target.close();
    throw error;
  }
}

export function storeAt(place: StorePlace, target: Cluster, { createSchema }: CassandraSpec): Store {
  if ('folder' in place) return new FolderStore(place.folder);
  return openStore(target, { ...place, table: STORE_TABLE }, createSchema?.replication);
}

/** With `replication`, the first write creates a missing keyspace too. */
export function openStore(cluster: Cluster, name: TableName, replication?: Record<string, string> | null): Store {
  return new CassandraStore(
    {
      query: (query, params) => cluster.query(query, params),
      batch: (statements) => repeated(() => cluster.write(statements, false, 'LOCAL_QUORUM')),
      createTable: async (query) => {
        if (replication && !(await keyspacesOf(cluster)).includes(name.keyspace)) {
          await cluster.changeSchema(keyspaceCql(name.keyspace, replication));
        }
        await cluster.changeSchema(query);
      },
      dropTable: (query) =>
        cluster.changeSchema(query).catch((error: unknown) => {
          if (!isUnauthorized(error)) throw error;
        }),
      isMissingTable,
      isTimeout: (error) => classifyError(error).timedOut,
    },
    qualified(name),
  );
}
