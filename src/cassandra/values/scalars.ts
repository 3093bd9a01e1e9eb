/** Native values as text, and back. */
import { isAscii } from 'node:buffer';
import { isIP } from 'node:net';
import { types } from 'cassandra-driver';

/** A value that cannot take the shape asked for. The message never holds the value. */
export class BadValue extends Error {}

interface Scalar {
  /** May throw anything. */
  parse(text: string): Buffer;
  format(bytes: Buffer): string;
  /** Its CQL literal stands in single quotes. */
  quoted?: true;
}

const INTEGER = /^[+-]?\d+$/;
const DECIMAL = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
const TIMESTAMP = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d{1,3}))?)?)? ?(?:Z|([+-]\d\d):?(\d\d)?)?$/;
const DAY_MS = 86_400_000;
const EPOCH_DAY = 2 ** 31;

function demand(condition: unknown): asserts condition {
  if (!condition) throw new BadValue();
}

export function integerOf(bytes: Buffer): bigint {
  return bytes.length === 0 ? 0n : BigInt.asIntN(bytes.length * 8, BigInt(`0x${bytes.toString('hex')}`));
}

/** Two's complement in `size` bytes, or in as few as will do. */
export function integerBytes(
  value: bigint,
  size = ((value < 0n ? ~value : value).toString(2).length >> 3) + 1,
): Buffer {
  if (BigInt.asIntN(size * 8, value) !== value) throw new BadValue(`it does not fit in ${size} bytes`);
  const hex = BigInt.asUintN(size * 8, value).toString(16);
  return Buffer.from(hex.padStart(size * 2, '0'), 'hex');
}

function integer(size?: number): Scalar {
  return {
    parse: (text) => (demand(INTEGER.test(text)), integerBytes(BigInt(text), size)),
    format: (bytes) => String(integerOf(bytes)),
  };
}

function floating(size: 4 | 8): Scalar {
  return {
    parse(text) {
      demand(DECIMAL.test(text) ? Number.isFinite(Number(text)) : /^(NaN|[+-]?Infinity)$/.test(text));
      const bytes = Buffer.alloc(size);
      bytes[size === 4 ? 'writeFloatBE' : 'writeDoubleBE'](Number(text));
      return bytes;
    },
    format(bytes) {
      const value = size === 4 ? bytes.readFloatBE() : bytes.readDoubleBE();
      if (!Number.isFinite(value)) return String(value);
      const { unscaled, scale } = decimalOf(String(Math.abs(value)));
      return (value < 0 || Object.is(value, -0) ? '-' : '') + withPoint(String(unscaled), scale);
    },
  };
}

function decimalOf(text: string): { unscaled: bigint; scale: number } {
  const [, sign, whole = '', fraction = '', exponent = '0'] = DECIMAL.exec(text) ?? [];
  demand(sign !== undefined);
  return { unscaled: BigInt(sign + whole + fraction), scale: fraction.length - Number(exponent) };
}

function withPoint(digits: string, scale: number): string {
  if (scale <= 0) return digits + '0'.repeat(-scale);
  const padded = digits.padStart(scale + 1, '0');
  return `${padded.slice(0, -scale)}.${padded.slice(-scale)}`;
}

const decimal: Scalar = {
  parse(text) {
    const { unscaled, scale } = decimalOf(text);
    return Buffer.concat([integerBytes(BigInt(scale), 4), integerBytes(unscaled)]);
  },
  /** As Java's BigDecimal writes it, which keeps the scale. */
  format(bytes) {
    const [scale, unscaled] = [bytes.readInt32BE(), integerOf(bytes.subarray(4))];
    const [sign, digits] = unscaled < 0n ? ['-', String(-unscaled)] : ['', String(unscaled)];
    const exponent = digits.length - 1 - scale;
    if (scale >= 0 && exponent >= -6) return sign + withPoint(digits, scale);
    return `${sign}${withPoint(digits, digits.length - 1)}E${exponent < 0 ? '' : '+'}${exponent}`;
  },
};

function startOfDay(day: string): number {
  const start = new Date(`${day}T00:00Z`);
  demand(start.toISOString().startsWith(`${day}T`));
  return start.getTime();
}

/** Null outside the years that have four digits. */
function isoOf(milliseconds: number): string | null {
  const date = new Date(milliseconds);
  return date.getUTCFullYear() >= 1 && date.getUTCFullYear() <= 9999 ? date.toISOString() : null;
}

const timestamp: Scalar = {
  quoted: true,
  parse(text) {
    if (INTEGER.test(text)) return integerBytes(BigInt(text), 8);
    const [, day = '', time = '00:00', seconds = '00', fraction = '0', hours = '+00', minutes = '00'] =
      TIMESTAMP.exec(text) ?? [];
    const sinceMidnight = Date.parse(`1970-01-01T${time}:${seconds}.${fraction.padEnd(3, '0')}${hours}:${minutes}`);
    return integerBytes(BigInt(startOfDay(day) + sinceMidnight), 8);
  },
  format: (bytes) => isoOf(Number(integerOf(bytes))) ?? String(integerOf(bytes)),
};

const uuid: Scalar = {
  parse: (text) => types.Uuid.fromString(text).getBuffer(),
  format: (bytes) => new types.Uuid(bytes).toString(),
};

const SCALARS: Record<string, Scalar> = {
  text: { quoted: true, parse: (text) => Buffer.from(text), format: String },
  ascii: { quoted: true, parse: (text) => (demand(isAscii(Buffer.from(text))), Buffer.from(text)), format: String },
  blob: {
    parse: (text) => (demand(/^0x([\da-f]{2})*$/i.test(text)), Buffer.from(text.slice(2), 'hex')),
    format: (bytes) => `0x${bytes.toString('hex')}`,
  },
  boolean: {
    parse: (text) => (demand(/^(true|false)$/i.test(text)), Buffer.of(Number(/^t/i.test(text)))),
    format: (bytes) => String(bytes[0] !== 0),
  },
  tinyint: integer(1),
  smallint: integer(2),
  int: integer(4),
  bigint: integer(8),
  counter: integer(8),
  varint: integer(),
  float: floating(4),
  double: floating(8),
  decimal,
  timestamp,
  uuid,
  timeuuid: { ...uuid, parse: (text) => (demand(text[14] === '1'), uuid.parse(text)) },
  date: {
    quoted: true,
    parse: (text) => integerBytes(BigInt((startOfDay(text) / DAY_MS + EPOCH_DAY) | 0), 4),
    format: (bytes) => isoOf((bytes.readUInt32BE() - EPOCH_DAY) * DAY_MS)?.slice(0, 10) ?? String(bytes.readUInt32BE()),
  },
  time: {
    quoted: true,
    parse: (text) => (
      demand(/^\d\d:[0-5]\d:[0-5]\d(\.\d{1,9})?$/.test(text)),
      types.LocalTime.fromString(text).toBuffer()
    ),
    format: (bytes) => types.LocalTime.fromBuffer(bytes).toString(),
  },
  inet: {
    quoted: true,
    parse: (text) => (demand(isIP(text)), types.InetAddress.fromString(text).getBuffer()),
    format: (bytes) => new types.InetAddress(bytes).toString(),
  },
  duration: {
    parse: (text) => (demand(/^-?(P|\d)/.test(text)), types.Duration.fromString(text).toBuffer()),
    format: (bytes) => types.Duration.fromBuffer(bytes).toString(),
  },
};

export function isScalar(kind: string): boolean {
  return Object.hasOwn(SCALARS, kind);
}

export function isQuoted(kind: string): boolean {
  return SCALARS[kind]?.quoted ?? false;
}

export function parseScalar(kind: string, text: string): Buffer {
  try {
    const scalar = SCALARS[kind];
    demand(scalar);
    return scalar.parse(text);
  } catch {
    throw new BadValue(`it is not a valid ${kind}`);
  }
}

/** Types without a text of their own are shown in hex. */
export function formatScalar(kind: string, bytes: Buffer): string {
  if (bytes.length === 0 && kind !== 'blob') return '';
  return SCALARS[kind]?.format(bytes) ?? `0x${bytes.toString('hex')}`;
}
