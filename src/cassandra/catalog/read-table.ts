/** A table as CQL shows it, which for a compact table is not what `system_schema` lists. */
import type { Cluster } from '../connection/cluster.js';
import { isBadRow, isMissingTable } from '../connection/errors.js';
import { hasItems } from '../values/items.js';
import { isQuoted } from '../values/scalars.js';
import { parseType, type UserTypes } from '../values/types.js';
import type { Column, Table, TableName } from './tables.js';
import { isKey, qualified, quote, quoteText, tableOf, tokenOf } from './tables.js';

const KIND_ORDER: Column['kind'][] = ['partition_key', 'clustering', 'static', 'regular'];
export const OF_TABLE = 'WHERE keyspace_name = ? AND table_name = ?';
/** Eight bytes are a token under either partitioner. */
export const SOME_TOKEN = Buffer.alloc(8, 1);

interface ColumnRow {
  column_name: string;
  kind: Column['kind'];
  position: number;
  type: string;
  clustering_order: string;
}

interface MaskRow {
  column_name: string;
  function_keyspace: string;
  function_name: string;
  function_argument_types: string[] | null;
  function_argument_values: string[] | null;
  function_argument_nulls: boolean[] | null;
}

/** What each cluster has answered about the stamps of each kind of column. */
const stampsByKind = new WeakMap<Cluster, Map<string, boolean>>();

export async function readUserTypes(cluster: Cluster, keyspace: string): Promise<UserTypes> {
  const rows = await cluster.query<{ type_name: string; field_names: string[]; field_types: string[] }>(
    'SELECT type_name, field_names, field_types FROM system_schema.types WHERE keyspace_name = ?',
    [keyspace],
  );
  return new Map(rows.map((row) => [row.type_name, { fields: row.field_names, types: row.field_types }]));
}

/** It needs no right on the table, and so takes every cell to have stamps. */
export async function readDefinition(cluster: Cluster, name: TableName): Promise<Table | null> {
  const key = [name.keyspace, name.table];
  const [listed, [options], userTypes, masks] = await Promise.all([
    cluster.query<ColumnRow>(
      `SELECT column_name, kind, position, type, clustering_order FROM system_schema.columns ${OF_TABLE}`,
      key,
    ),
    cluster.query<{ flags: string[] | null; ttl: number }>(
      `SELECT flags, default_time_to_live AS ttl FROM system_schema.tables ${OF_TABLE}`,
      key,
    ),
    readUserTypes(cluster, name.keyspace),
    readMasks(cluster, name),
  ]);
  if (listed.length === 0) return null;
  const flags = options?.flags ?? [];
  const isCompact = flags.includes('dense') || !flags.includes('compound');
  const rows = visible(listed, isCompact && !flags.includes('dense'));
  const hasCounters = rows.some(({ type }) => type === 'counter');
  const columns = rows
    .sort((a, b) => KIND_ORDER.indexOf(a.kind) - KIND_ORDER.indexOf(b.kind) || a.position - b.position)
    .map(({ column_name, kind, type, clustering_order }) => ({
      name: column_name,
      kind,
      type: parseType(type, userTypes),
      descending: clustering_order.toLowerCase() === 'desc',
      hasStamps: !isKey({ kind }) && !hasCounters,
      mask: masks.get(column_name) ?? null,
    }));
  return tableOf(name, columns, isCompact, options?.ttl);
}

export async function readTable(cluster: Cluster, name: TableName): Promise<Table | null> {
  const table = await readDefinition(cluster, name);
  if (!table) return null;
  for (const column of table.columns) {
    if (column.hasStamps && hasItems(column.type)) column.hasStamps = await tellsStamps(cluster, table, column);
  }
  return table;
}

/**
 * A compact table without values lists a column of the type `empty`. One without clustering columns lists its own as
 * static, beside a clustering column and a value that CQL hides.
 */
function visible(rows: ColumnRow[], isStaticCompact: boolean): ColumnRow[] {
  if (!isStaticCompact || !rows.some(({ kind }) => kind === 'static')) {
    return rows.filter(({ type }) => type !== 'empty');
  }
  return rows.flatMap((row): ColumnRow[] =>
    row.kind === 'partition_key' ? [row] : row.kind === 'static' ? [{ ...row, kind: 'regular' }] : [],
  );
}

/** Releases differ by kind of column. Early ones of 4.0 take an unfrozen UDT, and give one stamp that is no field's. */
async function tellsStamps(cluster: Cluster, table: Table, { name, type }: Column): Promise<boolean> {
  const known = stampsByKind.get(cluster) ?? new Map<string, boolean>();
  stampsByKind.set(cluster, known);
  const kind = `${type.kind} ${type.multiCell}`;
  const query = `SELECT writetime(${quote(name)}), ttl(${quote(name)}) FROM ${qualified(table)} WHERE ${tokenOf(table)} = ?`;
  try {
    if (!known.has(kind))
      known.set(kind, (await cluster.givesList({ query, params: [SOME_TOKEN] })) === type.multiCell);
  } catch (error) {
    if (!isBadRow(error)) throw error;
    known.set(kind, false);
  }
  return known.get(kind) === true;
}

async function readMasks(cluster: Cluster, { keyspace, table }: TableName): Promise<Map<string, string>> {
  const rows = await cluster
    .query<MaskRow>(`SELECT * FROM system_schema.column_masks ${OF_TABLE}`, [keyspace, table])
    // Masks came with Cassandra 5.
    .catch((error: unknown) => (isMissingTable(error) ? [] : Promise.reject(error as Error)));
  return new Map(rows.map((row) => [row.column_name, maskCall(row)]));
}

function maskCall(row: MaskRow): string {
  const literals = (row.function_argument_types ?? []).map((type, index) => {
    const value = row.function_argument_values?.[index] ?? '';
    if (row.function_argument_nulls?.[index]) return 'null';
    if (isQuoted(parseType(type).kind) || !/^[\w.+-]*$/.test(value)) return quoteText(value);
    return type === 'blob' ? `0x${value}` : value;
  });
  return `${quote(row.function_keyspace)}.${quote(row.function_name)}(${literals.join(', ')})`;
}
