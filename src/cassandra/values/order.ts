/** The order in which Cassandra keeps a set's elements and a map's keys. In a partition key, it decides the token. */
import { hasItems, unpack } from './items.js';
import { integerOf } from './scalars.js';
import { type CqlType, isText, typeAt } from './types.js';

const INTEGERS = new Set(['tinyint', 'smallint', 'int', 'bigint', 'varint', 'timestamp']);

export function order(type: CqlType, a: Buffer, b: Buffer): number {
  if (isText(type) || type.kind === 'blob') return Buffer.compare(a, b);
  if (hasItems(type)) {
    const [left, right] = [unpack(type, a), unpack(type, b)];
    for (const [index, item] of left.slice(0, right.length).entries()) {
      const other = right[index];
      const sign = item && other ? order(typeAt(type, index), item, other) : Number(!!item) - Number(!!other);
      if (sign !== 0) return sign;
    }
    return left.length - right.length;
  }
  if (a.length === 0 || b.length === 0) return a.length - b.length;
  if (type.kind === 'uuid' || type.kind === 'timeuuid')
    return Buffer.compare(sortableUuid(type, a), sortableUuid(type, b));
  if (type.kind === 'float' || type.kind === 'double') return Buffer.compare(sortableFloat(a), sortableFloat(b));
  if (type.kind === 'decimal') return orderOfDecimals(a, b);
  return INTEGERS.has(type.kind) ? Number(integerOf(a) - integerOf(b)) : Buffer.compare(a, b);
}

/** UUIDs sort by version, those of version 1 then by their time, and a timeuuid's last eight bytes count as signed. */
function sortableUuid({ kind }: CqlType, uuid: Buffer): Buffer {
  const version = (uuid[6] ?? 0) >> 4;
  const head = version === 1 ? [uuid.subarray(6, 8), uuid.subarray(4, 6), uuid.subarray(0, 4)] : [uuid.subarray(0, 8)];
  const tail = uuid.subarray(8).map((byte) => (kind === 'timeuuid' ? byte ^ 0x80 : byte));
  return Buffer.concat([Buffer.of(version), ...head, tail]);
}

/** As Java has it: -0 comes before 0, and NaN last. */
function sortableFloat(bytes: Buffer): Buffer {
  if (Number.isNaN(bytes.length === 4 ? bytes.readFloatBE() : bytes.readDoubleBE()))
    return Buffer.alloc(bytes.length, 0xff);
  const isNegative = bytes.readInt8() < 0;
  return Buffer.from(bytes.map((byte, index) => byte ^ (isNegative ? 0xff : index === 0 ? 0x80 : 0)));
}

/** A decimal is its scale, and then its digits as an integer. */
function orderOfDecimals(a: Buffer, b: Buffer): number {
  // Once a shift exceeds the other's digits, more changes nothing, and a scale may be two billion.
  const farthest = 3 * Math.max(a.length, b.length);
  const scaled = (value: Buffer, other: Buffer): bigint =>
    integerOf(value.subarray(4)) *
    10n ** BigInt(Math.min(farthest, Math.max(0, other.readInt32BE() - value.readInt32BE())));
  return Number(scaled(a, b) - scaled(b, a));
}
