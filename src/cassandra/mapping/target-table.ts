/** The statements that write a target's rows. */
import { type Column, equalTo, namesOf, qualified, quote, type Table } from '../catalog/tables.js';
import type { Statement } from '../connection/cluster.js';
import type { Value } from '../connection/raw-rows.js';
import { unpack } from '../values/items.js';
import type { CqlType } from '../values/types.js';
import type { ColumnMapping, ColumnSource } from './columns.js';
import { isOlder, lifeOf, type RowStamps, sameStamp, type Stamp } from './stamps.js';

/** The part of a value that has one writetime and one TTL. Only unfrozen collections and UDTs have several. */
export interface CellPart {
  value: Buffer;
  stamp: Stamp;
}

export interface Cell {
  value: Buffer;
  pieces: CellPart[];
}

/** A row's regular cells, or a partition's static ones. */
export interface RowWrite {
  group: ColumnGroup;
  key: Value[];
  /** One for each of the group's columns. Null is not written. */
  cells: (Cell | null)[];
  stamps: RowStamps;
}

interface Write {
  stamp: Stamp;
  values: (Value | undefined)[];
}

/** The statements for rows with so many key columns. */
interface Queries {
  insert: string;
  replace: string;
  /** For each column, what adds to its value. Cassandra cannot leave a list's addition unset, so they share none. */
  merges: string[];
  addToCounters: string;
}

/** Either the regular or the static columns of the target. */
export class ColumnGroup {
  readonly columns: Column[];
  readonly isStatic: boolean;
  private readonly queriesByKeyLength: Queries[] = [];

  constructor(
    readonly table: Table,
    readonly key: Column[],
    readonly columnSources: ColumnSource[],
  ) {
    this.columns = columnSources.map(({ target }) => target);
    this.isStatic = key.length < table.primaryKey.length;
  }

  /** One statement for each writetime and TTL among the cells. They belong in one batch, in this order. */
  statements({ key: fullKey, cells, stamps }: RowWrite): Statement[] {
    const key = givenPartOf(fullKey);
    const queries = this.queriesFor(key.length);
    const replacing: Write[] = [];
    const merging: (Write & { query: string })[] = [];
    for (const [index, { type }] of this.columns.entries()) {
      const pieces = cells[index]?.pieces ?? [];
      for (const [order, { value, stamp }] of pieces.entries()) {
        const byField = type.kind === 'udt' && type.multiCell;
        // Replacing a collection deletes what is older, and replacing a UDT makes a tombstone of each null field.
        if (order === 0 && !byField && (pieces.length === 1 || pieces.every((other) => !isOlder(other.stamp, stamp)))) {
          writeFor(replacing, stamp, this.columns.length).values[index] = value;
          continue;
        }
        const values = byField ? fieldsOf(type, value) : [value];
        merging.push({ query: queries.merges[index] ?? '', stamp, values });
      }
    }
    if (replacing.length === 0 && !this.isStatic) {
      add(replacing, merging.length > 0 ? outlasting(merging).stamp : stamps.of(null, null), this.columns.length);
    }
    // An INSERT also marks the row as alive. That liveness stamp cannot be read, so the likeliest is taken.
    const inserted = replacing.length > 0 ? outlasting(replacing) : null;
    const update = (query: string, { stamp, values }: Write): Statement => ({
      query,
      params: [stamp.writetime, stamp.ttl, ...values, ...key],
    });
    return [
      ...replacing.map((write) =>
        write === inserted
          ? { query: queries.insert, params: [...key, ...write.values, write.stamp.writetime, write.stamp.ttl] }
          : update(queries.replace, write),
      ),
      ...merging.map((write) => update(write.query, write)),
    ];
  }

  /** For a counter table. An undefined amount leaves its counter alone. */
  addition(fullKey: Value[], amounts: (Buffer | undefined)[]): Statement[] {
    const key = givenPartOf(fullKey);
    const query = this.queriesFor(key.length).addToCounters;
    return amounts.some(Boolean) ? [{ query, params: [...amounts, ...key] }] : [];
  }

  private queriesFor(keyLength: number): Queries {
    return (this.queriesByKeyLength[keyLength] ??= queriesOf(this.table, this.key.slice(0, keyLength), this.columns));
  }
}

export class TargetTable {
  readonly regular: ColumnGroup;
  readonly statics: ColumnGroup | null;
  /** It has counters or unfrozen lists, to which a repeated write would add again. */
  readonly accumulates: boolean;

  constructor({ target, columnSources }: ColumnMapping) {
    const ofKind = (kind: Column['kind']): ColumnSource[] =>
      columnSources.filter((columnSource) => columnSource.target.kind === kind);
    this.regular = new ColumnGroup(target, target.primaryKey, ofKind('regular'));
    this.statics = ofKind('static').length > 0 ? new ColumnGroup(target, target.partitionKey, ofKind('static')) : null;
    this.accumulates = target.hasCounters || columnSources.some((columnSource) => isUnfrozenList(columnSource.target));
  }
}

/** A row of a compact table may lack its last clustering columns. A statement leaves those out. */
export function givenPartOf(key: Value[]): Value[] {
  return key.at(-1) === null ? key.slice(0, key.indexOf(null)) : key;
}

function queriesOf(table: Table, key: Column[], columns: Column[]): Queries {
  const update = (assignments: string[]): string => updateOf(table, key, assignments);
  const byField = ({ name, type }: Column): string[] =>
    type.fields.map((field) => `${quote(name)}.${quote(field)} = ?`);
  return {
    insert: insertInto(table, [...key, ...columns]),
    replace: update(columns.map(assignmentOf)),
    merges: columns.map((column) => update(column.type.kind === 'udt' ? byField(column) : [additionTo(column)])),
    addToCounters: update(columns.map(additionTo)),
  };
}

export function assignmentOf({ name }: Column): string {
  return `${quote(name)} = ?`;
}

export function additionTo({ name }: Column): string {
  return `${quote(name)} = ${quote(name)} + ?`;
}

/** Takes the writetime and the TTL, then the values, then the key. */
export function updateOf(table: Table, key: Column[], assignments: string[]): string {
  return `UPDATE ${qualified(table)} ${usingOf(table)} SET ${assignments.join(', ')} WHERE ${equalTo(key)}`;
}

/** Takes the values, then the writetime and the TTL. */
export function insertInto(table: Table, columns: Column[]): string {
  const markers = columns.map(() => '?').join(', ');
  return `INSERT INTO ${qualified(table)} (${namesOf(columns)}) VALUES (${markers}) ${usingOf(table)}`;
}

function usingOf(table: Table): string {
  return table.hasCounters ? '' : 'USING TIMESTAMP ? AND TTL ?';
}

export function isUnfrozenList({ type }: Column): boolean {
  return type.kind === 'list' && type.multiCell;
}

/** A null field is left unset. */
function fieldsOf(type: CqlType, value: Buffer): (Buffer | undefined)[] {
  const fields = unpack(type, value);
  return type.fields.map((_, index) => fields[index] ?? undefined);
}

/** The write that lives longest; of several, the oldest. */
function outlasting(writes: Write[]): Write {
  return writes.reduce((best, write) => {
    const [life, bestLife] = [lifeOf(write.stamp), lifeOf(best.stamp)];
    return life > bestLife || (life === bestLife && isOlder(write.stamp, best.stamp)) ? write : best;
  });
}

function writeFor(writes: Write[], stamp: Stamp, width: number): Write {
  return writes.find((write) => sameStamp(write.stamp, stamp)) ?? add(writes, stamp, width);
}

function add(writes: Write[], stamp: Stamp, width: number): Write {
  const write = { stamp, values: new Array<Value | undefined>(width).fill(undefined) };
  writes.push(write);
  return write;
}
