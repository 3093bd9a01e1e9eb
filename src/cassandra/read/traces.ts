/**
 * What a row of the origin can have put into the target, whatever the filters say: its keys there and, where rows
 * merge, its values. Each is a text, so that it can be looked for among those of the target's rows.
 */
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { type Column, isKey } from '../catalog/tables.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import type { ColumnMapping, ColumnSource } from '../mapping/columns.js';
import { identityOf, Selection } from '../mapping/selection.js';
import { elementsOf, unpack } from '../values/items.js';
import { BadValue, integerBytes } from '../values/scalars.js';
import { isText } from '../values/types.js';

/** Of a row of the target, or with `column` of one of its cells. A row without clustering values is its partition. */
export function traceOf(key: Value[], cell?: { column: Column; value: Buffer }): string {
  const given = identityOf(key.includes(null) ? key.slice(0, key.indexOf(null)) : key);
  return cell ? `${given} ${cell.column.name} ${identityOf([cell.value])}` : given;
}

/** The target's columns whose values are traced. The elements of merged collections come from several rows. */
export function tracedColumns({ columnSources, mergesRows }: ColumnMapping): Column[] {
  const columns = mergesRows ? columnSources.map(({ target }) => target) : [];
  return columns.filter((column) => !isKey(column) && !column.type.multiCell);
}

export class Tracer {
  readonly selection: Selection;
  private readonly keySources: ColumnSource[];
  private readonly cellSources: ColumnSource[];

  constructor(
    private readonly spec: Pick<CassandraSpec, 'missingKeyTimestamp'>,
    private readonly mapping: ColumnMapping,
    traced: string[],
  ) {
    const { origin, columnSources } = mapping;
    this.keySources = columnSources.filter(({ target }) => isKey(target));
    this.cellSources = columnSources.filter(({ target }) => traced.includes(target.name));
    const read = [...this.keySources, ...this.cellSources].map((source) => source.origin);
    const columns = origin.columns.filter((column) => isKey(column) || read.includes(column));
    this.selection = new Selection(origin, columns, []);
  }

  tracesOf(row: RawRow): string[] {
    const { exploded, target } = this.mapping;
    const map = exploded && this.selection.value(row, exploded);
    const entries = exploded && map ? elementsOf(exploded.type, unpack(exploded.type, map)) : [];
    const traces: string[] = [];
    for (const entry of entries.length > 0 ? entries : [null]) {
      const values = this.keySources.map((source) => this.valueOf(source, row, entry));
      const hasRow = !this.selection.isStaticOnly(row) && (entry !== null || !exploded);
      const keys = hasRow && values.includes(null) ? [values, this.withStandIns(values)] : [values];
      for (const key of keys) {
        const partition = key.slice(0, target.partitionKey.length);
        traces.push(traceOf(key));
        if (partition.length < key.length) traces.push(traceOf(partition));
        for (const source of this.cellSources) {
          const [column, value] = [source.target, this.valueOf(source, row, entry)];
          if (value) traces.push(traceOf(column.kind === 'static' ? partition : key, { column, value }));
        }
      }
    }
    return traces;
  }

  private withStandIns(key: Value[]): Value[] {
    const { missingKeyTimestamp } = this.spec;
    return this.keySources.map(({ target: { type } }, index) => {
      if (key[index]) return key[index];
      if (type.kind === 'timestamp' && missingKeyTimestamp) return integerBytes(BigInt(missingKeyTimestamp), 8);
      return isText(type) ? Buffer.alloc(0) : null;
    });
  }

  /** Null also for a value that cannot be converted, since the target cannot have that one. */
  private valueOf(source: ColumnSource, row: RawRow, entry: Value[] | null): Value {
    if (source.from === 'constant') return source.value;
    const inEntry = ['mapKey', 'mapValue'].indexOf(source.from);
    const bytes = inEntry < 0 ? this.selection.value(row, source.origin) : entry?.[inEntry];
    return bytes ? convertedOrNull(source.convert, bytes) : null;
  }
}

export function convertedOrNull(convert: (bytes: Buffer) => Value, bytes: Buffer): Value {
  try {
    return convert(bytes);
  } catch (error) {
    if (error instanceof BadValue) return null;
    throw error;
  }
}
