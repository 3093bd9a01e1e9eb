import type { WrittenName } from '../../spec/cassandra-spec.js';
import type { Cluster } from '../connection/cluster.js';
import type { CqlType } from '../values/types.js';

export interface Column {
  name: string;
  type: CqlType;
  kind: 'partition_key' | 'clustering' | 'static' | 'regular';
  descending: boolean;
  /** The server tells its writetime and TTL; for an unfrozen collection or UDT, those of each element. */
  hasStamps: boolean;
  /** The call of its masking function, in CQL. */
  mask: string | null;
}

export interface TableName {
  keyspace: string;
  table: string;
}

export interface Table extends TableName {
  /** The key's columns come first, in the key's order. */
  columns: Column[];
  partitionKey: Column[];
  primaryKey: Column[];
  hasCounters: boolean;
  isCompact: boolean;
  /** A row may lack its last clustering columns, as only a compact table allows. */
  allowsShortKeys: boolean;
  /** Seconds; 0 for none. */
  defaultTtl: number;
}

export function tableOf(name: TableName, columns: Column[], isCompact: boolean, defaultTtl = 0): Table {
  return {
    keyspace: name.keyspace,
    table: name.table,
    columns,
    partitionKey: columns.filter(({ kind }) => kind === 'partition_key'),
    primaryKey: columns.filter(isKey),
    hasCounters: columns.some(({ type }) => type.kind === 'counter'),
    isCompact,
    allowsShortKeys: isCompact && columns.filter(({ kind }) => kind === 'clustering').length > 1,
    defaultTtl,
  };
}

export function quote(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function quoteText(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

export function qualified({ keyspace, table }: TableName): string {
  return `${quote(keyspace)}.${quote(table)}`;
}

export function titleOf({ keyspace, table }: TableName): string {
  return `${keyspace}.${table}`;
}

export function namesOf(columns: Column[]): string {
  return columns.map(({ name }) => quote(name)).join(', ');
}

export function equalTo(columns: Column[]): string {
  return columns.map(({ name }) => `${quote(name)} = ?`).join(' AND ');
}

export function isKey({ kind }: Pick<Column, 'kind'>): boolean {
  return kind === 'partition_key' || kind === 'clustering';
}

export function tokenOf({ partitionKey }: Pick<Table, 'partitionKey'>): string {
  return `token(${namesOf(partitionKey)})`;
}

/** A name in quotes is exact. One without is taken as it is if that exists, else in lower case, as CQL takes it. */
export function resolveName(written: WrittenName, existing: string[]): string {
  if (/^".*"$/s.test(written)) return written.slice(1, -1).replaceAll('""', '"');
  return existing.includes(written) ? written : written.toLowerCase();
}

export function columnNamed({ columns }: Table, written: WrittenName): Column | undefined {
  const wanted = resolveName(
    written,
    columns.map(({ name }) => name),
  );
  return columns.find(({ name }) => name === wanted);
}

export async function keyspacesOf(cluster: Cluster): Promise<string[]> {
  const rows = await cluster.query<{ name: string }>('SELECT keyspace_name AS name FROM system_schema.keyspaces');
  return rows.map(({ name }) => name);
}

/** Materialized views are not among them. */
export async function tablesOf(cluster: Cluster, keyspace: string): Promise<string[]> {
  const query = 'SELECT table_name AS name FROM system_schema.tables WHERE keyspace_name = ?';
  return (await cluster.query<{ name: string }>(query, [keyspace])).map(({ name }) => name);
}
