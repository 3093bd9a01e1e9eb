import { type CassandraSpec, filtersByWritetime } from '../../spec/cassandra-spec.js';
import type { Column } from '../catalog/tables.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import type { ColumnMapping } from './columns.js';
import type { Selection } from './selection.js';
import { leavesTtlOpen, unreadColumns } from './unread-stamps.js';

/** As the protocol has them: microseconds in eight bytes, seconds in four. An undefined TTL is the table's default. */
export interface Stamp {
  writetime: Buffer;
  ttl: Buffer | undefined;
}

const PERMANENT = Buffer.alloc(4);
/** Writing a collection deletes what is a microsecond older, and that deletion's time must not be negative. */
const EARLIEST_WRITETIME = 1n;

export function writetimeBytes(microseconds: bigint): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigInt64BE(microseconds);
  return bytes;
}

function ttlBytes(seconds: bigint): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeInt32BE(Number(seconds));
  return bytes;
}

function now(): Buffer {
  return writetimeBytes(BigInt(Date.now()) * 1000n);
}

export function sameStamp(a: Stamp, b: Stamp): boolean {
  return sameBytes(a.writetime, b.writetime) && (a.ttl === b.ttl || (!!a.ttl && !!b.ttl && sameBytes(a.ttl, b.ttl)));
}

/** For a few bytes, a loop is quicker than a call to `equals`. Stamps differ at their ends. */
function sameBytes(a: Buffer, b: Buffer): boolean {
  for (let index = a.length - 1; index >= 0; index--) if (a[index] !== b[index]) return false;
  return true;
}

export function isOlder(a: Stamp, b: Stamp): boolean {
  return a.writetime.readBigInt64BE() < b.writetime.readBigInt64BE();
}

/** Seconds; Infinity without an end. */
export function lifeOf({ ttl }: Pick<Stamp, 'ttl'>): number {
  return ttl?.readInt32BE() || Infinity;
}

/** The stamps of one row of the origin, as the target is to have them. */
export interface RowStamps {
  /** For a cell with this writetime and TTL at the origin. One without a writetime takes the row's. */
  of(writetime: Value, ttl: Value): Stamp;
  /** For a value whose stamps the origin does not tell. */
  unread(column: Column): Stamp;
}

/** Applies the properties on writetime and TTL. */
export class Stamper {
  private readonly increment: bigint;
  private readonly named: ColumnMapping['stampColumns'];
  private readonly filtered: Column[];
  /** Values whose stamps the origin does not tell. */
  private readonly unread: Column[];
  /** The columns with stamps. A static cell says nothing of a row's age or life. */
  private readonly stamped: Record<'static' | 'regular', Column[]>;

  constructor(
    private readonly spec: CassandraSpec,
    mapping: ColumnMapping,
    private readonly selection: Selection,
  ) {
    this.increment = BigInt(spec.writetimeIncrement);
    this.named = mapping.stampColumns;
    const eligible = selection.stamped.filter(({ type }) => spec.useCollections || !type.multiCell);
    this.filtered = this.named.writetime ?? (eligible.length > 0 ? eligible : selection.stamped);
    this.unread = unreadColumns(mapping);
    const ofKind = (wanted: Column['kind']): Column[] => selection.stamped.filter(({ kind }) => kind === wanted);
    this.stamped = { static: ofKind('static'), regular: ofKind('regular') };
  }

  /** No row is filtered by its stamps, and each cell can keep its own. */
  get isIdle(): boolean {
    const { writetime, ttl, filter } = this.spec;
    const keepsOwn = writetime.from === 'cell' && ttl.from === 'cell' && this.increment === 0n;
    return keepsOwn && !filtersByWritetime(filter) && this.unread.length === 0;
  }

  /** A row passes if its highest writetime is within the bounds, or may be. */
  passesFilter(row: RawRow): boolean {
    const { spec, selection, increment } = this;
    if (!filtersByWritetime(spec.filter)) return true;
    const { minWritetime: min, maxWritetime: max } = spec.filter;
    const isTooOld = (writetime: bigint): boolean => min !== null && writetime < BigInt(min);
    const isTooNew = (writetime: bigint): boolean => max !== null && writetime > BigInt(max);
    const highest = this.highestWritetime(row, this.filtered);
    if (!isTooOld(highest)) return !isTooNew(highest);
    if (this.unread.some((column) => selection.value(row, column)) || this.tellsNothing(row)) return true;
    if (this.named.writetime) return false;
    // Without `useCollections`, CDM's writetime of a row leaves out its collections, which may be all that has changed.
    return selection
      .numbersOf(row, selection.stamped, 'writetime')
      .some((writetime) => !isTooOld(writetime + increment) && !isTooNew(writetime + increment));
  }

  /** The row shows that a value whose TTL cannot be read may expire, and no property says whether it is to. */
  needsTtlChoice(row: RawRow): boolean {
    const { selection } = this;
    if (!leavesTtlOpen(this.spec)) return false;
    const hasDefault = selection.table.defaultTtl > 0;
    if (this.unread.length === 0) return hasDefault && this.tellsNothing(row);
    return hasDefault || selection.highest(row, selection.stamped, 'ttl') !== null;
  }

  forRow(row: RawRow): RowStamps {
    const { spec, increment } = this;
    let whole: Stamp | undefined;
    const ofRow = (): Stamp => (whole ??= { writetime: this.writetimeOf(row), ttl: this.ttlOf(row) });
    const increased = (bytes: Buffer): Buffer =>
      increment ? writetimeBytes(bytes.readBigInt64BE() + increment) : bytes;
    return {
      of: (writetime, ttl) =>
        writetime === null
          ? ofRow()
          : {
              writetime: spec.writetime.from === 'cell' ? increased(writetime) : ofRow().writetime,
              ttl: spec.ttl.from === 'cell' ? (ttl ?? PERMANENT) : ofRow().ttl,
            },
      unread: (column) => ({
        writetime: spec.writetime.from === 'cell' ? this.unreadWritetime(row, column) : ofRow().writetime,
        ttl: spec.ttl.from === 'cell' ? this.unreadTtl(row, column.kind === 'static') : ofRow().ttl,
      }),
    };
  }

  private ownColumns(row: RawRow): Column[] {
    return this.stamped[this.selection.isStaticOnly(row) ? 'static' : 'regular'];
  }

  /** None of the row's own cells has a writetime that can be read. */
  private tellsNothing(row: RawRow): boolean {
    return this.selection.highest(row, this.ownColumns(row), 'writetime') === null;
  }

  /** As in CDM, a row of nulls has the writetime 0. */
  private highestWritetime(row: RawRow, columns: Column[]): bigint {
    return (this.selection.highest(row, columns, 'writetime') ?? 0n) + this.increment;
  }

  private writetimeOf(row: RawRow): Buffer {
    const rule = this.spec.writetime;
    if (rule.from === 'custom') return writetimeBytes(BigInt(rule.value));
    if (rule.from === 'server') return now();
    return writetimeBytes(this.highestWritetime(row, this.named.writetime ?? this.ownColumns(row)));
  }

  /** Too early a guess leaves a difference that is reported. Too late a one would overwrite a newer write unseen. */
  private unreadWritetime(row: RawRow, { kind }: Column): Buffer {
    const lowest = this.selection.lowest(row, this.stamped[kind === 'static' ? kind : 'regular'], 'writetime');
    return writetimeBytes((lowest ?? EARLIEST_WRITETIME) + this.increment);
  }

  private unreadTtl(row: RawRow, isStatic: boolean): Buffer {
    const { selection } = this;
    if (this.spec.unreadableTtl !== 'row') return PERMANENT;
    const columns = isStatic ? selection.stamped : this.stamped.regular;
    if (selection.highest(row, columns, 'writetime') === null) return ttlBytes(BigInt(selection.table.defaultTtl));
    return ttlBytes(selection.highest(row, columns, 'ttl') ?? 0n);
  }

  private ttlOf(row: RawRow): Buffer | undefined {
    const { selection, named, spec } = this;
    if (spec.ttl.from === 'custom') return ttlBytes(BigInt(spec.ttl.value));
    if (named.ttl) return ttlBytes(selection.highest(row, named.ttl, 'ttl') ?? 0n);
    if (spec.ttl.from === 'server') return undefined;
    // What has no TTL of its own lives as long as the row does.
    const isStaticOnly = selection.isStaticOnly(row);
    const columns = this.ownColumns(row);
    const isPermanent = columns.some((column) => {
      const ttls = selection.stampsOf(row, column, 'ttl');
      return selection.stampsOf(row, column, 'writetime').some((writetime, index) => writetime && !ttls[index]);
    });
    if (isPermanent) return PERMANENT;
    const highest = selection.highest(row, columns, 'ttl');
    const holdsUnread = this.unread.some(
      (column) => (isStaticOnly || column.kind !== 'static') && selection.value(row, column),
    );
    return highest === null || holdsUnread ? this.unreadTtl(row, isStaticOnly) : ttlBytes(highest);
  }
}
