/** Where a migration's store is. Every command and worker must come to the same answer, so what exists comes first. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { JobKind } from '../../job/job.js';
import { DocferryError } from '../../messages/errors.js';
import { readDefinition } from '../catalog/read-table.js';
import { lackedRights, mayCreateIn } from '../catalog/rights.js';
import { keyspacesOf, qualified, resolveName } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { type CassandraConfig, STORE_TABLE, type StorePlace } from '../job/context.js';

function folderOf({ spec, stateFolder }: CassandraConfig): string | null {
  return stateFolder ? join(stateFolder.path, 'stores', spec.name) : null;
}

/** The state folder, where that is certain without asking the target. */
export function settledPlace(config: CassandraConfig): { folder: string } | null {
  const { store } = config.spec;
  const folder = folderOf(config);
  if (folder !== null) return store === 'state-folder' || (store === null && existsSync(folder)) ? { folder } : null;
  if (store !== 'state-folder') return null;
  throw new DocferryError(
    'usage',
    'docferry.store.local needs a state folder.',
    'Set docferry.store.keyspace instead.',
  );
}

/** The first target's keyspace, unless the role cannot keep a store there and the state folder can. */
export async function choosePlace(config: CassandraConfig, kind: JobKind, target: Cluster): Promise<StorePlace> {
  const { spec, stateFolder } = config;
  const keyspaces = await keyspacesOf(target);
  if (spec.store && spec.store !== 'state-folder') return { keyspace: resolveName(spec.store.keyspace, keyspaces) };
  const keyspace = resolveName(spec.tables[0]?.target.keyspace ?? '', keyspaces);
  const folder = folderOf(config);
  if (folder === null || !stateFolder?.servesAllWorkers) return { keyspace };
  // The other jobs need that keyspace anyway, and a migration may be about to create it.
  const serves = keyspaces.includes(keyspace) ? await canHoldStore(target, keyspace, spec.name) : kind !== 'guardrail';
  return serves ? { keyspace } : { folder };
}

async function canHoldStore(target: Cluster, keyspace: string, migration: string): Promise<boolean> {
  const table = await readDefinition(target, { keyspace, table: STORE_TABLE });
  if (!table) return mayCreateIn(target, keyspace);
  const lacked = await lackedRights(target, table, ['SELECT', 'MODIFY']);
  if (lacked.length === 0 || lacked.includes('SELECT')) return lacked.length === 0;
  // A role that only reads may still look at a migration that is on record there.
  const query = `SELECT id FROM ${qualified(table)} WHERE job = ? AND kind = 'job' LIMIT 1`;
  return (await target.query(query, [migration])).length > 0;
}
