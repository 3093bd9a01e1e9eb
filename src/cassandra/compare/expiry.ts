/** A copy expires a moment after its original, so the two sides may rightly differ in a cell that is near its end. */
import type { Column } from '../catalog/tables.js';
import type { Value } from '../connection/raw-rows.js';
import { lifeOf } from '../mapping/stamps.js';
import type { Cell, RowWrite } from '../mapping/target-table.js';
import type { StoredRow } from '../read/lookup.js';
import { elementsOf, sameValue, unpack } from '../values/items.js';
import { type CqlType, typeAt } from '../values/types.js';

const EXPIRING_SECONDS = 15;
/** The sides are read at different times, and a copy's TTL begins when it is written. */
const SAME_LIFE_SECONDS = 600;

/** One cell: a whole value, an element of an unfrozen collection, or a field of an unfrozen UDT. */
interface Element {
  /** A set's element, a map's key or a field's place; null for a whole value and in a list. */
  key: Value | number;
  value: Value;
  isExpiring: boolean;
}

function isExpiring(ttl: Value | undefined): boolean {
  return lifeOf({ ttl: ttl ?? undefined }) <= EXPIRING_SECONDS;
}

/** Something of the row outlives the comparison. */
export function mustExist({ group, cells, stamps }: RowWrite): boolean {
  if (cells.some(Boolean)) return cells.some((cell) => cell?.pieces.some(({ stamp }) => !isExpiring(stamp.ttl)));
  return !group.isStatic && !group.table.hasCounters && !isExpiring(stamps.of(null, null).ttl);
}

/** Nothing of the row is known to be permanent. An undefined TTL is the target's default, which may be any. */
export function mayExpire({ cells, stamps }: RowWrite): boolean {
  const own = cells.flatMap((cell) => cell?.pieces.map(({ stamp }) => stamp) ?? []);
  return (own.length > 0 ? own : [stamps.of(null, null)]).every((stamp) => !stamp.ttl || lifeOf(stamp) < Infinity);
}

/** For equal values. Of a collection, the shortest and the longest life among its elements are compared. */
export function livesAsLong(column: Column, { pieces }: Cell, { selection, row }: StoredRow): boolean {
  const ttls = selection.stampsOf(row, column, 'ttl');
  const stored = selection
    .stampsOf(row, column, 'writetime')
    .flatMap((writetime, index) => (writetime ? lifeOf({ ttl: ttls[index] ?? undefined }) : []));
  const own = pieces.map(({ stamp }) => lifeOf(stamp));
  return (
    stored.length === 0 ||
    [Math.min, Math.max].every((pick) => {
      const [a = 0, b = 0] = [own, stored].map((lives) => lives.reduce((best, life) => pick(best, life)));
      return a === b || Math.abs(a - b) <= SAME_LIFE_SECONDS;
    })
  );
}

/** Whether every cell in which the two sides differ is about to expire, on each side that has it. */
export function differsOnlyByExpiry(column: Column, cell: Cell | null, stored: StoredRow | undefined): boolean {
  const { type } = column;
  const origin = (cell?.pieces ?? []).flatMap(({ value, stamp }) => cellsOf(type, value, () => stamp.ttl));
  const present = stored?.selection.value(stored.row, column);
  const ttls = stored?.selection.stampsOf(stored.row, column, 'ttl') ?? [];
  const target = present ? cellsOf(type, present, (index) => ttls[index]) : [];
  if (![...origin, ...target].some((element) => element.isExpiring)) return false;
  return type.multiCell && type.kind === 'list' ? listsAgree(type, origin, target) : keysAgree(type, origin, target);
}

function cellsOf(type: CqlType, bytes: Buffer, ttlAt: (index: number) => Value | undefined): Element[] {
  if (!type.multiCell) return [{ key: null, value: bytes, isExpiring: isExpiring(ttlAt(0)) }];
  return elementsOf(type, unpack(type, bytes)).flatMap((items, index): Element[] => {
    const [first = null, value = first] = items;
    const key = type.kind === 'udt' ? index : type.kind === 'list' ? null : first;
    return first ? [{ key, value, isExpiring: isExpiring(ttlAt(index)) }] : [];
  });
}

function keysAgree(type: CqlType, origin: Element[], target: Element[]): boolean {
  const nameOf = ({ key }: Element): string => (Buffer.isBuffer(key) ? key.toString('hex') : String(key));
  const typeOf = ({ key }: Element): CqlType =>
    type.multiCell ? typeAt(type, typeof key === 'number' ? key : 1) : type;
  const lastingAreIn = (these: Element[], those: Element[]): boolean => {
    const values = new Map(those.map((element) => [nameOf(element), element.value]));
    return these.every(
      (each) => each.isExpiring || sameValue(typeOf(each), each.value, values.get(nameOf(each)) ?? null),
    );
  };
  return lastingAreIn(origin, target) && lastingAreIn(target, origin);
}

/** An element may count as expiring on one side a second before it does on the other, so each side is taken in turn. */
function listsAgree(type: CqlType, origin: Element[], target: Element[]): boolean {
  const lastingAreIn = (these: Element[], those: Element[]): boolean => {
    const lasting = these.filter((element) => !element.isExpiring);
    let found = 0;
    for (const { value } of those) {
      if (found < lasting.length && sameValue(typeAt(type, 0), value, lasting[found]?.value ?? null)) found++;
    }
    return found === lasting.length;
  };
  return lastingAreIn(origin, target) && lastingAreIn(target, origin);
}
