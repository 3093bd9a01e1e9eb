/** The statements that create a schema. Each is safe to repeat. */
import { type Column, namesOf, qualified, quote, quoteText, type Table } from '../catalog/tables.js';
import type { CqlType } from '../values/types.js';

export type OptionValue = string | number | boolean | Record<string, string>;
export type TableOptions = Record<string, OptionValue>;

export function literalOf(value: OptionValue): string {
  if (typeof value === 'string') return quoteText(value);
  if (typeof value !== 'object') return String(value);
  const entries = Object.entries(value).map(([key, text]) => `${quoteText(key)}: ${quoteText(text)}`);
  return `{${entries.join(', ')}}`;
}

export function keyspaceCql(keyspace: string, replication: Record<string, string>): string {
  return `CREATE KEYSPACE IF NOT EXISTS ${quote(keyspace)} WITH replication = ${literalOf(replication)}`;
}

export function typeCql(keyspace: string, { name = '', fields, parts }: CqlType): string {
  const definitions = fields.map((field, index) => `${quote(field)} ${parts[index]?.text}`);
  return `CREATE TYPE IF NOT EXISTS ${quote(keyspace)}.${quote(name)} (${definitions.join(', ')})`;
}

export function tableCql(table: Table, options: TableOptions): string {
  const clustering = table.primaryKey.slice(table.partitionKey.length);
  const key = [`(${namesOf(table.partitionKey)})`, ...clustering.map(({ name }) => quote(name))];
  const order = clustering.map(({ name, descending }) => `${quote(name)} ${descending ? 'DESC' : 'ASC'}`);
  const lines = [...table.columns.map(columnCql), `PRIMARY KEY (${key.join(', ')})`];
  const settings = [
    ...(table.isCompact ? ['COMPACT STORAGE'] : []),
    ...(order.length > 0 ? [`CLUSTERING ORDER BY (${order.join(', ')})`] : []),
    ...Object.entries(options).map(([name, value]) => `${name} = ${literalOf(value)}`),
  ];
  const head = `CREATE TABLE IF NOT EXISTS ${qualified(table)} (\n  ${lines.join(',\n  ')}\n)`;
  return settings.length > 0 ? `${head} WITH ${settings.join('\n  AND ')}` : head;
}

function columnCql({ name, type, kind, mask }: Column): string {
  return `${quote(name)} ${type.text}${kind === 'static' ? ' STATIC' : ''}${mask ? ` MASKED WITH ${mask}` : ''}`;
}
