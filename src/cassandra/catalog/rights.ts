/**
 * What the role may do. The server checks a statement's rights before its sense, so a statement that can never be
 * carried out asks the question: a write without a key, a table keyed by a counter, a keyspace without replication,
 * an index of no column.
 */
import type { Cluster } from '../connection/cluster.js';
import { isRefusal, isUnauthorized } from '../connection/errors.js';
import { repeated } from '../connection/retry.js';
import { SOME_TOKEN } from './read-table.js';
import { equalTo, namesOf, qualified, quote, quoteText, type Table, type TableName, tokenOf } from './tables.js';

export type TableRight = 'SELECT' | 'MODIFY' | 'ALTER';

export const NEVER_CREATED = 'docferry_right_check';

async function isAllowed(request: () => Promise<unknown>): Promise<boolean> {
  try {
    await repeated(request);
    return true;
  } catch (error) {
    if (!isRefusal(error)) throw error;
    return !isUnauthorized(error);
  }
}

/** Those of `wanted` that the role does not have. */
export async function lackedRights(cluster: Cluster, table: Table, wanted: TableRight[]): Promise<TableRight[]> {
  const { partitionKey, primaryKey, columns, hasCounters } = table;
  const nulls = (count: number): null[] => new Array<null>(count).fill(null);
  const last = columns.at(-1);
  const counter = quote(last?.name ?? '');
  const counterKey = last?.kind === 'static' ? partitionKey : primaryKey;
  const probes: Record<TableRight, [string, unknown[]]> = {
    SELECT: [`SELECT ${tokenOf(table)} FROM ${qualified(table)} WHERE ${tokenOf(table)} = ?`, [SOME_TOKEN]],
    ALTER: [`CREATE INDEX ON ${qualified(table)} (${NEVER_CREATED})`, []],
    MODIFY: hasCounters
      ? [
          `UPDATE ${qualified(table)} SET ${counter} = ${counter} + 0 WHERE ${equalTo(counterKey)}`,
          nulls(counterKey.length),
        ]
      : [
          `INSERT INTO ${qualified(table)} (${namesOf(columns)}) VALUES (${columns.map(() => '?').join(', ')})`,
          nulls(columns.length),
        ],
  };
  const allowed = await Promise.all(wanted.map((right) => isAllowed(() => cluster.query(...probes[right]))));
  return wanted.filter((_, index) => !allowed[index]);
}

export function mayCreateIn(cluster: Cluster, keyspace: string): Promise<boolean> {
  return isAllowed(() =>
    cluster.changeSchema(`CREATE TABLE ${quote(keyspace)}.${NEVER_CREATED} (k counter PRIMARY KEY)`),
  );
}

export function mayCreateKeyspaces(cluster: Cluster): Promise<boolean> {
  return isAllowed(() => cluster.changeSchema(`CREATE KEYSPACE ${NEVER_CREATED} WITH durable_writes = true`));
}

/** No statement fails for want of UNMASK, so this right is looked up. A role may always list its own. */
export async function seesUnmasked(cluster: Cluster, { keyspace, table }: TableName): Promise<boolean> {
  const role = quoteText(cluster.role);
  try {
    const roles = await cluster.query<{ super: boolean }>(`LIST ROLES OF ${role}`);
    if (roles.some((each) => each.super)) return true;
    const grants = await cluster.query<{ resource: string; permission: string }>(`LIST ALL PERMISSIONS OF ${role}`);
    const covering = [
      'all keyspaces',
      `keyspace ${keyspace}`,
      `all tables in ${keyspace}`,
      `table ${keyspace}.${table}`,
    ];
    return grants.some(
      ({ resource, permission }) => permission === 'UNMASK' && covering.includes(resource.slice(1, -1)),
    );
  } catch (error) {
    if (!isRefusal(error)) throw error;
    // A cluster that asks for no login, or checks no rights, masks nothing.
    return /not anonymous|AllowAllAuthorizer/.test((error as Error).message);
  }
}

/** For a remedy. `resource` is such as `KEYSPACE "shop"`. */
export function grantOf({ role }: Cluster, rights: string[], resource: string): string {
  return rights.map((right) => `GRANT ${right} ON ${resource} TO ${quote(role)};`).join(' ');
}
