import { Decimal128, deserialize, EJSON } from 'bson';
import { documentOf, elementBytes } from '../../bson/build.js';
import { BsonType, elementsOf, type RawValue, textOf } from '../../bson/elements.js';

const UUID_SUBTYPE = 4;
/** JavaScript's dates end here, in milliseconds either side of 1970. */
const LAST_DATE = 8.64e15;

/** A date's milliseconds since 1970, or null beyond about 275,000 years. */
export function millisecondsAt(bytes: Buffer, offset: number): number | null {
  const milliseconds = bytes.readInt32LE(offset + 4) * 2 ** 32 + bytes.readUInt32LE(offset);
  return Math.abs(milliseconds) < LAST_DATE - 2 * 86_400_000 ? milliseconds : null;
}

/** A value as a concatenation shows it, or null for a type that has no plain text. */
export function plainText(value: RawValue): string | null {
  const { type, bytes } = value;
  switch (type) {
    case BsonType.string:
    case BsonType.symbol:
      return textOf(value);
    case BsonType.objectId:
      return bytes.toString('hex');
    case BsonType.decimal128:
      return new Decimal128(bytes).toString();
    case BsonType.date: {
      const milliseconds = millisecondsAt(bytes, 0);
      return milliseconds === null ? null : new Date(milliseconds).toISOString();
    }
    case BsonType.binary:
      if (bytes[4] !== UUID_SUBTYPE || bytes.length !== 21) return null;
      return bytes.toString('hex', 5).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
    case BsonType.document:
    case BsonType.array:
      return jsonText(value);
    default:
      return literalText(value);
  }
}

function literalText({ type, bytes }: RawValue): string | null {
  if (type === BsonType.int32) return String(bytes.readInt32LE(0));
  if (type === BsonType.int64) return String(bytes.readBigInt64LE(0));
  if (type === BsonType.double) return doubleText(bytes.readDoubleLE(0));
  return type === BsonType.boolean ? String(bytes[0] !== 0) : null;
}

/** As Java prints it, so that keys match those which the Spark utility made: 1.0, 1.0E7, 1.0E-4. */
function doubleText(value: number): string {
  if (!Number.isFinite(value)) return String(value);
  if (value === 0) return Object.is(value, -0) ? '-0.0' : '0.0';
  const isPlain = Math.abs(value) >= 1e-3 && Math.abs(value) < 1e7;
  const [digits = '', exponent] = (isPlain ? String(value) : value.toExponential()).split('e');
  return `${digits}${digits.includes('.') ? '' : '.0'}${exponent === undefined ? '' : `E${Number(exponent)}`}`;
}

/** Relaxed Extended JSON. The library alone would reorder names such as "2" and "1", and round large integers. */
function jsonText(value: RawValue): string {
  if (value.type === BsonType.array) {
    return `[${elementsOf(value.bytes)
      .map((element) => jsonText(element.value))
      .join(',')}]`;
  }
  if (value.type === BsonType.document) {
    const fields = elementsOf(value.bytes).map(
      (element) => `${JSON.stringify(element.name)}:${jsonText(element.value)}`,
    );
    return `{${fields.join(',')}}`;
  }
  if (value.type === BsonType.string) return JSON.stringify(textOf(value));
  if (value.type === BsonType.date && millisecondsAt(value.bytes, 0) === null) {
    return `{"$date":{"$numberLong":"${value.bytes.readBigInt64LE(0)}"}}`;
  }
  const isJsonNumber = value.type !== BsonType.double || Number.isFinite(value.bytes.readDoubleLE(0));
  const literal = isJsonNumber ? literalText(value) : null;
  if (literal !== null) return literal;
  const wrapper = deserialize(documentOf([elementBytes('v', value)]), {
    bsonRegExp: true,
    validation: { utf8: false },
  });
  return EJSON.stringify(wrapper.v ?? null);
}
