import { BsonType, type RawValue } from './elements.js';

const DECIMAL_BIAS = 6176;
const MAX_COEFFICIENT = 10n ** 34n;

export function isNumber({ type }: RawValue): boolean {
  return type === BsonType.int32 || type === BsonType.int64 || type === BsonType.double || type === BsonType.decimal128;
}

/** The exact value as text, the same for equal numbers of any type. Null for other values. */
export function exactNumber({ type, bytes }: RawValue): string | null {
  if (type === BsonType.int32) return String(bytes.readInt32LE(0));
  if (type === BsonType.int64) return String(bytes.readBigInt64LE(0));
  if (type === BsonType.double) return exactDouble(bytes.readDoubleLE(0));
  return type === BsonType.decimal128 ? exactDecimal(bytes) : null;
}

function exactDouble(value: number): string {
  if (!Number.isFinite(value)) return String(value);
  // Doubling is exact, and m / 2^k equals m * 5^k / 10^k.
  let halvings = 0;
  for (; !Number.isInteger(value); halvings++) value *= 2;
  return scaled(BigInt(value) * 5n ** BigInt(halvings), -halvings);
}

function exactDecimal(bytes: Buffer): string {
  const high = bytes.readBigUInt64LE(8);
  const negative = high >> 63n === 1n;
  const combination = Number((high >> 58n) & 0x1fn);
  if (combination === 0x1f) return 'NaN';
  if (combination === 0x1e) return negative ? '-Infinity' : 'Infinity';
  const coefficient = ((high & (2n ** 49n - 1n)) << 64n) | bytes.readBigUInt64LE(0);
  // IEEE 754 reads a coefficient that is out of range as zero.
  if (combination >= 0x18 || coefficient >= MAX_COEFFICIENT) return '0';
  return scaled(negative ? -coefficient : coefficient, Number((high >> 49n) & 0x3fffn) - DECIMAL_BIAS);
}

function scaled(coefficient: bigint, exponent: number): string {
  if (coefficient === 0n) return '0';
  for (; exponent < 0 && coefficient % 10n === 0n; exponent++) coefficient /= 10n;
  return exponent < 0 ? `${coefficient}e${exponent}` : String(coefficient) + '0'.repeat(exponent);
}
