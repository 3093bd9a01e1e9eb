import type { Loss } from '../../engine/losses.js';
import { DocferryError } from '../../messages/errors.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { type Column, isKey } from '../catalog/tables.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import { elementsOf, isEmpty, pack, unpack } from '../values/items.js';
import { BadValue, formatScalar, integerBytes } from '../values/scalars.js';
import { isText } from '../values/types.js';
import type { ColumnMapping, ColumnSource } from './columns.js';
import { elementTtlLoss, nullKeyLoss, rejectionFor } from './losses.js';
import { identityOf, Selection } from './selection.js';
import { isOlder, lifeOf, type RowStamps, sameStamp, type Stamp, Stamper } from './stamps.js';
import type { Cell, CellPart, ColumnGroup, RowWrite, TargetTable } from './target-table.js';
import { ttlQuestion, unreadColumns } from './unread-stamps.js';

/** One row as the target is to have it. */
export interface MappedRow {
  source: RawRow;
  /** Holds for the partition. */
  partition: string;
  /** The partition's static cells, in one of its rows in a page, and then the row's own, unless it has none. */
  rowWrites: RowWrite[];
}

export interface Rejection {
  source: RawRow;
  reason: string;
}

export interface Reshaped {
  entries: MappedRow[];
  rejections: Rejection[];
  skipped: number;
  /** Those of the skipped that lack a value for the target's key, where the config accepts that loss. */
  keyless: number;
}

/** One entry of an exploded map. */
interface MapEntry {
  items: Value[];
  stamp: Stamp;
}

const NO_MAP = [null];
const EMPTY = Buffer.alloc(0);

/** It has at least one clustering value, and nothing after its first null. */
function isShortKey(key: Value[], partitionKeyLength: number): boolean {
  const length = key.indexOf(null);
  return length > partitionKeyLength && key.slice(length).every((part) => part === null);
}

function isFromMap(from: ColumnSource['from']): boolean {
  return from === 'mapKey' || from === 'mapValue';
}

function assertAccepted(loss: Loss, cause: string): void {
  if (!loss.accepted) throw new BadValue(rejectionFor(loss, cause));
}

/** For elements that become one frozen cell: the newest writetime, and the longest life. */
function spanning(pieces: CellPart[]): Stamp {
  return pieces
    .map(({ stamp }) => stamp)
    .reduce((a, b) => ({
      writetime: a.writetime.readBigInt64BE() > b.writetime.readBigInt64BE() ? a.writetime : b.writetime,
      ttl: lifeOf(a) > lifeOf(b) ? a.ttl : b.ttl,
    }));
}

/** The losses that single rows of this table can have. */
export function rowLossesOf(spec: CassandraSpec, { origin: table, columnSources }: ColumnMapping): Loss[] {
  return columnSources.flatMap(({ from, origin, target }) => {
    if (!origin) return [];
    const mayBeNull = !isKey(origin) || (table.allowsShortKeys && origin.kind === 'clustering');
    const isFrozen = from === 'column' && origin.type.multiCell && origin.hasStamps && !target.type.multiCell;
    if (isKey(target)) return mayBeNull ? nullKeyLoss(spec, table, target) : [];
    return isFrozen ? elementTtlLoss(spec, table, origin) : [];
  });
}

/** Turns the origin's rows into the target's. */
export class Reshaper {
  readonly selection: Selection;
  /** The target's columns whose values borrow a writetime, since the origin does not tell their own. */
  readonly borrowing: string[];
  private readonly stamper: Stamper;
  private readonly keyFeeds: ColumnSource[];

  constructor(
    private readonly spec: CassandraSpec,
    private readonly mapping: ColumnMapping,
    private readonly target: TargetTable,
  ) {
    const { origin, selected, columnSources } = mapping;
    this.selection = new Selection(
      origin,
      selected,
      selected.filter(({ hasStamps }) => hasStamps),
    );
    this.stamper = new Stamper(spec, mapping, this.selection);
    const unread = spec.writetime.from === 'cell' ? unreadColumns(mapping) : [];
    this.borrowing = columnSources.flatMap(({ origin: from, target: to }) =>
      from && unread.includes(from) ? to.name : [],
    );
    this.keyFeeds = columnSources.filter((columnSource) => isKey(columnSource.target));
  }

  get keepsStamps(): boolean {
    return this.stamper.isIdle;
  }

  /** Before rows are written. A comparison can do without the answer. */
  assertTtlsKnown(entries: MappedRow[]): void {
    if (!entries.some(({ source }) => this.stamper.needsTtlChoice(source))) return;
    const { message, remedy } = ttlQuestion(this.mapping);
    throw new DocferryError('failed', message, remedy);
  }

  reshape(rows: RawRow[]): Reshaped {
    const result: Reshaped = { entries: [], rejections: [], skipped: 0, keyless: 0 };
    const withStatics = new Map<string, MappedRow>();
    for (const row of rows) {
      try {
        const made = this.isWanted(row) ? this.entriesOf(row, withStatics) : [];
        if (made.length === 0) result.skipped++;
        // As in CDM, a row without a key counts once, however many entries its map has.
        for (const entry of made.length > 1 && !made.some(Boolean) ? [null] : made) {
          if (entry) result.entries.push(entry);
          else [result.skipped, result.keyless] = [result.skipped + 1, result.keyless + 1];
          if (!entry?.rowWrites[0]?.group.isStatic) continue;
          const former = withStatics.get(entry.partition)?.rowWrites;
          if (former?.length === 2 && entry.rowWrites.length === 2) former.shift();
          withStatics.set(entry.partition, entry);
        }
      } catch (error) {
        if (!(error instanceof BadValue)) throw error;
        result.rejections.push({ source: row, reason: error.message });
      }
    }
    return result;
  }

  private isWanted(row: RawRow): boolean {
    const { excluded } = this.mapping;
    const value = excluded && this.selection.value(row, excluded.column);
    if (value && formatScalar(excluded.column.type.kind, value).trim().toLowerCase() === excluded.value) return false;
    return this.stamper.passesFilter(row);
  }

  /** Null stands for an entry without a key, whose loss is accepted. */
  private entriesOf(row: RawRow, withStatics: ReadonlyMap<string, MappedRow>): (MappedRow | null)[] {
    const { origin, target, exploded } = this.mapping;
    const { statics, regular } = this.target;
    const stamps = this.stamper.forRow(row);
    const isStaticOnly = this.selection.isStaticOnly(row);
    const lacked = isStaticOnly ? undefined : origin.primaryKey.find((column) => !this.selection.value(row, column));
    const keepsNulls = isStaticOnly || (lacked !== undefined && target.allowsShortKeys);
    const ownStatics = new Set<string>();
    const entries = exploded && !isStaticOnly ? this.mapEntries(row, exploded, stamps) : NO_MAP;
    if (entries.length === 0) return this.withoutEntries(row);
    return entries.flatMap((entry) => {
      const key = this.keyFeeds.map(
        (columnSource) => this.valueOf(columnSource, row, entry) ?? (keepsNulls ? null : this.standIn(columnSource)),
      );
      const rowWrite = (group: ColumnGroup): RowWrite => ({
        group,
        key: key.slice(0, group.key.length),
        cells: group.columnSources.map((columnSource) => this.cellOf(columnSource, row, entry, stamps)),
        stamps,
      });
      const partitionKey = key.slice(0, target.partitionKey.length);
      const hasRow = !key.includes(null) || (!isStaticOnly && keepsNulls && isShortKey(key, partitionKey.length));
      if (!hasRow && !(isStaticOnly && statics && !partitionKey.includes(null) && !this.movesStatics(row))) {
        // Static cells that are all skipped leave nothing to copy.
        if (isStaticOnly && !this.holdsValues(row)) return [];
        this.acceptNullKey(this.keyFeeds[key.indexOf(null)]);
        return null;
      }
      const partition = identityOf(partitionKey);
      const rowWrites: RowWrite[] = [];
      if (
        statics &&
        (!hasRow || (!ownStatics.has(partition) && this.takesStatics(stamps, withStatics.get(partition))))
      ) {
        ownStatics.add(partition);
        rowWrites.push(rowWrite(statics));
      }
      if (hasRow) rowWrites.push(rowWrite(regular));
      return { source: row, partition, rowWrites };
    });
  }

  /** CDM writes static cells with every row. Where named columns stamp them, the newest row's stamps therefore win. */
  private takesStatics(stamps: RowStamps, holder: MappedRow | undefined): boolean {
    const held = holder?.rowWrites[0]?.stamps;
    if (!held) return true;
    const { writetime, ttl } = this.mapping.stampColumns;
    return !!(writetime ?? ttl) && isOlder(held.of(null, null), stamps.of(null, null));
  }

  private mapEntries(row: RawRow, map: Column, stamps: RowStamps): MapEntry[] {
    const bytes = this.selection.value(row, map);
    const stampAt = this.elementStamps(row, map, stamps);
    return elementsOf(map.type, bytes ? unpack(map.type, bytes) : []).map((items, index) => ({
      items,
      stamp: stampAt(map.type.multiCell ? index : 0),
    }));
  }

  private elementStamps(row: RawRow, column: Column, stamps: RowStamps): (index: number) => Stamp {
    if (!column.hasStamps) return () => stamps.unread(column);
    const writetimes = this.selection.stampsOf(row, column, 'writetime');
    const ttls = this.selection.stampsOf(row, column, 'ttl');
    return (index) => stamps.of(writetimes[index] ?? null, ttls[index] ?? null);
  }

  /** An empty map makes no rows, which loses nothing unless its row has other values. */
  private withoutEntries(row: RawRow): null[] {
    const others = this.mapping.columnSources.filter(({ from }) => !isFromMap(from));
    if (!this.holdsValues(row, others)) return [];
    this.acceptNullKey(this.keyFeeds.find(({ from }) => from === 'mapKey'));
    return [null];
  }

  /** Whether a copied column outside the origin's key has a value. */
  private holdsValues(row: RawRow, columnSources = this.mapping.columnSources): boolean {
    return columnSources.some(({ origin }) => origin && !isKey(origin) && this.selection.value(row, origin));
  }

  /** A static cell of the origin is to be a regular one, which needs a row. */
  private movesStatics(row: RawRow): boolean {
    return this.holdsValues(row, this.target.regular.columnSources);
  }

  /** Rejects the row, unless the config accepts a null in this part of the target's key. */
  private acceptNullKey(keyFeed: ColumnSource | undefined): void {
    if (!keyFeed) return;
    const { target } = keyFeed;
    const loss = nullKeyLoss(this.spec, this.mapping.origin, target);
    assertAccepted(loss, `it lacks ${target.name}, which the target’s key must have`);
  }

  /** CDM's rule for a null in the target's key. */
  private standIn(keyFeed: ColumnSource): Value {
    const { type } = keyFeed.target;
    const { missingKeyTimestamp } = this.spec;
    if (type.kind === 'timestamp' && missingKeyTimestamp !== null) return integerBytes(BigInt(missingKeyTimestamp), 8);
    this.acceptNullKey(keyFeed);
    return isText(type) ? EMPTY : null;
  }

  private valueOf(columnSource: ColumnSource, row: RawRow, entry: MapEntry | null): Value {
    if (columnSource.from === 'constant') return columnSource.value;
    const bytes = isFromMap(columnSource.from)
      ? entry?.items[columnSource.from === 'mapKey' ? 0 : 1]
      : this.selection.value(row, columnSource.origin);
    try {
      return bytes ? columnSource.convert(bytes) : null;
    } catch (error) {
      throw error instanceof BadValue ? new BadValue(`column ${columnSource.origin.name}: ${error.message}`) : error;
    }
  }

  private cellOf(columnSource: ColumnSource, row: RawRow, entry: MapEntry | null, stamps: RowStamps): Cell | null {
    const value = this.valueOf(columnSource, row, entry);
    const { type } = columnSource.target;
    if (!value || (type.multiCell && isEmpty(type, value))) return null;
    const whole = (stamp: Stamp): Cell => ({ value, pieces: [{ value, stamp }] });
    if (columnSource.from === 'constant') return whole(stamps.of(null, null));
    if (entry && isFromMap(columnSource.from)) return whole(entry.stamp);
    const { selection } = this;
    const { origin } = columnSource;
    if (!origin.hasStamps) return whole(isKey(origin) ? stamps.of(null, null) : stamps.unread(origin));
    if (!origin.type.multiCell)
      return whole(stamps.of(selection.stamp(row, origin, 'writetime'), selection.stamp(row, origin, 'ttl')));
    const shared = selection.sharedStamps(row, origin);
    if (shared) return whole(stamps.of(...shared));
    const pieces = this.piecesOf(row, origin, stamps);
    if (pieces.length > 1 && !type.multiCell) {
      const loss = elementTtlLoss(this.spec, this.mapping.origin, origin);
      if (new Set(pieces.map(({ stamp }) => lifeOf(stamp))).size > 1)
        assertAccepted(loss, `column ${origin.name}: its elements have different TTLs, and would all take the longest`);
      return whole(spanning(pieces));
    }
    if (pieces.length === 1 && pieces[0]) return whole(pieces[0].stamp);
    return { value, pieces: pieces.map((piece) => ({ ...piece, value: columnSource.convert(piece.value) ?? EMPTY })) };
  }

  /** Groups a collection's or UDT's cells by their stamps. A list keeps its order, so only neighbours are grouped. */
  private piecesOf(row: RawRow, column: Column, stamps: RowStamps): CellPart[] {
    const { type } = column;
    const stampAt = this.elementStamps(row, column, stamps);
    const groups = new Map<string, { stamp: Stamp; items: Value[] }>();
    let [run, previous]: [number, Stamp | null] = [0, null];
    for (const [index, element] of elementsOf(
      type,
      unpack(type, this.selection.value(row, column) ?? EMPTY),
    ).entries()) {
      if (!element[0]) continue;
      const stamp = stampAt(index);
      if (previous && !sameStamp(previous, stamp)) run++;
      previous = stamp;
      const name = type.kind === 'list' ? String(run) : identityOf([stamp.writetime, stamp.ttl ?? null]);
      const group = groups.get(name) ?? { stamp, items: type.fields.map((): Value => null) };
      groups.set(name, group);
      if (type.kind === 'udt') group.items[index] = element[0];
      else group.items.push(...element);
    }
    return [...groups.values()].map(({ stamp, items }) => ({ stamp, value: pack(type, items) }));
  }
}
