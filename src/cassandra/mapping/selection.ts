import { type Column, qualified, quote, type Table, tokenOf } from '../catalog/tables.js';
import { RAW_ALIAS, type RawRow, type Value } from '../connection/raw-rows.js';
import { ANY_LIST, onlyItem, unpack } from '../values/items.js';
import { formatLiteral } from '../values/literal.js';

export type StampKind = 'writetime' | 'ttl';

/** A SELECT without its WHERE, and where its rows hold what: the token, the values, then writetimes and TTLs. */
export class Selection {
  readonly text: string;
  private readonly values: Map<Column, number>;
  private readonly stamps: Map<Column, number>;

  constructor(
    readonly table: Table,
    readonly columns: Column[],
    readonly stamped: Column[],
  ) {
    const selectors = [
      `${tokenOf(table)} AS ${RAW_ALIAS}`,
      ...columns.map(({ name }) => quote(name)),
      ...stamped.flatMap(({ name }) => [`writetime(${quote(name)})`, `ttl(${quote(name)})`]),
    ];
    this.text = `SELECT ${selectors.join(', ')} FROM ${qualified(table)}`;
    this.values = new Map(columns.map((column, index) => [column, 1 + index]));
    this.stamps = new Map(stamped.map((column, index) => [column, 1 + columns.length + 2 * index]));
  }

  value(row: RawRow, column: Column): Value {
    return row[this.values.get(column) ?? -1] ?? null;
  }

  /** Of a column that is a single cell. */
  stamp(row: RawRow, column: Column, kind: StampKind): Value {
    const place = this.stamps.get(column);
    return place === undefined ? null : (row[kind === 'ttl' ? place + 1 : place] ?? null);
  }

  /** One for each of the column's cells. */
  stampsOf(row: RawRow, column: Column, kind: StampKind): Value[] {
    const stamp = this.stamp(row, column, kind);
    return !stamp ? [] : column.type.multiCell ? unpack(ANY_LIST, stamp) : [stamp];
  }

  /** The writetime and TTL that all cells of an unfrozen column have; null if they differ. */
  sharedStamps(row: RawRow, column: Column): [Buffer, Value] | null {
    const [writetimes, ttls] = [this.stamp(row, column, 'writetime'), this.stamp(row, column, 'ttl')];
    const writetime = writetimes && onlyItem(writetimes);
    const ttl = ttls && onlyItem(ttls);
    return writetime && ttl !== undefined ? [writetime, ttl] : null;
  }

  /** Those of all cells in these columns that have one. */
  numbersOf(row: RawRow, columns: Column[], kind: StampKind): bigint[] {
    return columns
      .flatMap((column) => this.stampsOf(row, column, kind))
      .filter((stamp) => stamp !== null)
      .map((stamp) => (kind === 'ttl' ? BigInt(stamp.readInt32BE()) : stamp.readBigInt64BE()));
  }

  /** Null where the columns have no such stamp. */
  highest(row: RawRow, columns: Column[], kind: StampKind): bigint | null {
    const numbers = this.numbersOf(row, columns, kind);
    return numbers.length > 0 ? numbers.reduce((a, b) => (a > b ? a : b)) : null;
  }

  lowest(row: RawRow, columns: Column[], kind: StampKind): bigint | null {
    const numbers = this.numbersOf(row, columns, kind);
    return numbers.length > 0 ? numbers.reduce((a, b) => (a < b ? a : b)) : null;
  }

  /** It stands for a partition that has static cells and no rows. */
  isStaticOnly(row: RawRow): boolean {
    const clustering = this.table.primaryKey[this.table.partitionKey.length];
    return clustering !== undefined && !this.value(row, clustering);
  }

  /** The row's primary key, for people. */
  describeKey(row: RawRow): string {
    return describeKey(
      this.table.primaryKey,
      this.table.primaryKey.map((column) => this.value(row, column)),
    );
  }
}

export function describeKey(columns: Column[], values: Value[]): string {
  return columns
    .flatMap(({ name, type }, index) => (values[index] ? `${name} = ${formatLiteral(type, values[index])}` : []))
    .join(', ');
}

/** Text that is equal exactly where the keys' bytes are. */
export function identityOf(key: Value[]): string {
  let identity = '';
  for (const part of key) identity += `${part?.length}:${part?.toString('latin1')}`;
  return identity;
}

/** The query for an inclusive range of tokens. The user's condition has a line to itself, as it may end in a comment. */
export function scanOf({ text, table }: Selection, where: string | null): string {
  const range = `${text} WHERE ${tokenOf(table)} >= ? AND ${tokenOf(table)} <= ?`;
  return where === null ? range : `${range} AND ${where}\nALLOW FILTERING`;
}
