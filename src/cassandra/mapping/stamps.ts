import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { filtersByWritetime } from '../../spec/cassandra-spec.js';
import type { Column } from '../catalog/tables.js';
import { isKey } from '../catalog/tables.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import type { ColumnMapping } from './columns.js';
import type { Selection } from './selection.js';

/** As the protocol has them: microseconds in eight bytes, seconds in four. An undefined TTL is the table's default. */
export interface Stamp {
  writetime: Buffer;
  ttl: Buffer | undefined;
}

const PERMANENT = Buffer.alloc(4);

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
  /** For a value whose stamps the origin does not tell. It may be permanent, so it takes no neighbour's TTL. */
  unread(): Stamp;
}

/** Applies the properties on writetime and TTL. */
export class Stamper {
  private readonly increment: bigint;
  private readonly filtered: Column[];
  /** Values whose stamps the origin does not tell. */
  private readonly unread: Column[];

  constructor(
    private readonly spec: CassandraSpec,
    private readonly named: ColumnMapping['stampColumns'],
    private readonly selection: Selection,
  ) {
    this.increment = BigInt(spec.writetimeIncrement);
    const eligible = selection.stamped.filter(({ type }) => spec.useCollections || !type.multiCell);
    this.filtered = named.writetime ?? (eligible.length > 0 ? eligible : selection.stamped);
    this.unread = selection.columns.filter((column) => !isKey(column) && !column.hasStamps);
  }

  /** No row is filtered by its stamps, and each cell can keep its own. */
  get isIdle(): boolean {
    const { writetime, ttl, filter } = this.spec;
    const keepsOwn = writetime.from === 'cell' && ttl.from === 'cell' && this.increment === 0n;
    return keepsOwn && !filtersByWritetime(filter) && this.unread.length === 0;
  }

  passesFilter(row: RawRow): boolean {
    if (!filtersByWritetime(this.spec.filter)) return true;
    const { minWritetime: min, maxWritetime: max } = this.spec.filter;
    const writetime = this.highestWritetime(row, this.filtered);
    return (min === null || writetime >= BigInt(min)) && (max === null || writetime <= BigInt(max));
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
      unread: () => (spec.ttl.from === 'cell' ? { ...ofRow(), ttl: PERMANENT } : ofRow()),
    };
  }

  /** As in CDM, a row of nulls has the writetime 0. */
  private highestWritetime(row: RawRow, columns: Column[]): bigint {
    return (this.selection.highest(row, columns, 'writetime') ?? 0n) + this.increment;
  }

  private writetimeOf(row: RawRow): Buffer {
    const rule = this.spec.writetime;
    const columns = this.named.writetime ?? this.selection.stamped;
    if (rule.from === 'custom') return writetimeBytes(BigInt(rule.value));
    return rule.from === 'server' || columns.length === 0 ? now() : writetimeBytes(this.highestWritetime(row, columns));
  }

  private ttlOf(row: RawRow): Buffer | undefined {
    const { selection, named, spec } = this;
    if (spec.ttl.from === 'custom') return ttlBytes(BigInt(spec.ttl.value));
    if (named.ttl) return ttlBytes(selection.highest(row, named.ttl, 'ttl') ?? 0n);
    if (spec.ttl.from === 'server') return undefined;
    // What has no TTL of its own lives as long as the row does. A static cell says nothing of that.
    const isStaticOnly = selection.isStaticOnly(row);
    const isOfRow = ({ kind }: Column): boolean => isStaticOnly || kind !== 'static';
    if (this.unread.some((column) => isOfRow(column) && selection.value(row, column))) return PERMANENT;
    const columns = selection.stamped.filter(isOfRow);
    const isPermanent = columns.some((column) => {
      const ttls = selection.stampsOf(row, column, 'ttl');
      return selection.stampsOf(row, column, 'writetime').some((writetime, index) => writetime && !ttls[index]);
    });
    return isPermanent ? PERMANENT : ttlBytes(selection.highest(row, columns, 'ttl') ?? 0n);
  }
}
