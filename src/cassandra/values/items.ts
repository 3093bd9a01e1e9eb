/** The protocol's layout of collections, tuples and UDTs: items with a length before each. */
import type { Value } from '../connection/raw-rows.js';
import { type CqlType, isCollection, nativeType, typeAt } from './types.js';

export const ANY_LIST: CqlType = nativeType('list');

export function hasItems(type: CqlType): boolean {
  return isCollection(type) || type.kind === 'tuple' || type.kind === 'udt';
}

/** Items to an element: a map's are a key and a value. */
export function strideOf({ kind }: CqlType): number {
  return kind === 'map' ? 2 : 1;
}

export function unpack(type: CqlType, bytes: Buffer): Value[] {
  const items: Value[] = [];
  for (let offset = isCollection(type) ? 4 : 0; offset < bytes.length;) {
    const length = bytes.readInt32BE(offset);
    offset += 4;
    items.push(length < 0 ? null : bytes.subarray(offset, (offset += length)));
  }
  return items;
}

export function pack(type: CqlType, items: Value[]): Buffer {
  const start = isCollection(type) ? 4 : 0;
  const bytes = Buffer.allocUnsafe(items.reduce((sum, item) => sum + 4 + (item?.length ?? 0), start));
  let offset = start > 0 ? bytes.writeInt32BE(items.length / strideOf(type)) : 0;
  for (const item of items) {
    offset = bytes.writeInt32BE(item?.length ?? -1, offset);
    offset += item?.copy(bytes, offset) ?? 0;
  }
  return bytes;
}

/** A collection's items, element by element. */
export function elementsOf(type: CqlType, items: Value[]): Value[][] {
  const stride = strideOf(type);
  return Array.from({ length: items.length / stride }, (_, index) => items.slice(index * stride, (index + 1) * stride));
}

/** Of an unfrozen collection or UDT: it has no cell. */
export function isEmpty(type: CqlType, bytes: Buffer): boolean {
  return isCollection(type) ? bytes.length <= 4 : unpack(type, bytes).every((item) => item === null);
}

/** The item that a list consists of, once or more. Undefined if its items differ. */
export function onlyItem(list: Buffer): Value | undefined {
  if (list.length < 8) return undefined;
  const length = list.readInt32BE(4);
  const stride = 4 + Math.max(0, length);
  for (let offset = 4 + stride; offset < list.length; offset++) {
    if (list[offset] !== list[offset - stride]) return undefined;
  }
  return length < 0 ? null : list.subarray(8, 8 + length);
}

/** Equal bytes, or bytes that differ only as the server may rearrange them: in a set's order, or in trailing nulls. */
export function sameValue(type: CqlType, a: Value, b: Value): boolean {
  if (a && b && a.equals(b)) return true;
  if (!hasItems(type)) return !a && !b;
  const [left, right] = [canonical(type, a), canonical(type, b)];
  return left && right ? left.equals(right) : left === right;
}

function canonical(type: CqlType, bytes: Value): Value {
  if (!bytes || !hasItems(type)) return bytes;
  let items = unpack(type, bytes).map((item, index) => canonical(typeAt(type, index), item));
  while (!isCollection(type) && items.at(-1) === null) items.pop();
  if (type.kind === 'set' || type.kind === 'map') {
    const keyed = new Map(elementsOf(type, items).map((element) => [element[0]?.toString('hex') ?? '', element]));
    items = [...keyed.keys()].sort().flatMap((key) => keyed.get(key) ?? []);
  }
  return type.multiCell && items.length === 0 ? null : pack(type, items);
}
