/** CDM's codecs, and the mapping of collections, tuples and UDTs that hold converted values. */
import { isAscii, isUtf8 } from 'node:buffer';
import type { CassandraSpec, Codec } from '../../spec/cassandra-spec.js';
import type { Value } from '../connection/raw-rows.js';
import { elementsOf, hasItems, pack, unpack } from './items.js';
import { order } from './order.js';
import { BadValue, formatScalar, integerBytes, integerOf, parseScalar } from './scalars.js';
import { type CqlType, isText, typeAt } from './types.js';

export type Convert = (bytes: Buffer) => Value;

export const UNCHANGED: Convert = (bytes) => bytes;

const DROPS_MILLISECONDS =
  'the timestamp codec’s default format would drop its milliseconds; state a format in transform.codecs.timestamp.string.format';

/** Between two native types. One without a codec is always on. */
interface Conversion {
  from: string;
  to: string;
  codec: Codec | null;
  convert: Convert;
}

function withText(
  kind: string,
  codec: Codec,
  format: (bytes: Buffer) => string,
  parse: (text: string) => Buffer,
): Conversion[] {
  return ['text', 'ascii'].flatMap((text) => [
    { from: kind, to: text, codec, convert: (bytes) => (bytes.length > 0 ? Buffer.from(format(bytes)) : bytes) },
    { from: text, to: kind, codec, convert: (bytes) => (bytes.length > 0 ? parse(bytes.toString()) : null) },
  ]);
}

function asText(kind: string, codec: Codec, as = kind): Conversion[] {
  return withText(
    kind,
    codec,
    (bytes) => formatScalar(as, bytes),
    (text) => parseScalar(as, text),
  );
}

function withBlob(kind: string, codec: Codec, isValid: (bytes: Buffer) => boolean): Conversion[] {
  const checked: Convert = (bytes) => {
    if (!isValid(bytes)) throw new BadValue(`it is not valid ${kind}`);
    return bytes;
  };
  return [
    { from: kind, to: 'blob', codec, convert: UNCHANGED },
    { from: 'blob', to: kind, codec, convert: checked },
  ];
}

function resized(size?: number): Convert {
  return (bytes) => (bytes.length > 0 ? integerBytes(integerOf(bytes), size) : bytes);
}

const CONVERSIONS: Conversion[] = [
  { from: 'ascii', to: 'text', codec: null, convert: UNCHANGED },
  { from: 'timeuuid', to: 'uuid', codec: null, convert: UNCHANGED },
  { from: 'bigint', to: 'varint', codec: null, convert: resized() },
  { from: 'varint', to: 'bigint', codec: null, convert: resized(8) },
  { from: 'text', to: 'ascii', codec: null, convert: (bytes) => parseScalar('ascii', bytes.toString()) },
  ...asText('int', 'INT_STRING'),
  ...asText('bigint', 'BIGINT_STRING'),
  ...asText('double', 'DOUBLE_STRING'),
  ...asText('decimal', 'DECIMAL_STRING'),
  ...asText('timestamp', 'TIMESTAMP_STRING_MILLIS', 'bigint'),
  ...withBlob('text', 'STRING_BLOB', isUtf8),
  ...withBlob('ascii', 'ASCII_BLOB', isAscii),
];

export class Converters {
  private constructor(
    private readonly enabled: Conversion[],
    private readonly dropNullMapValues: boolean,
  ) {}

  static async of({
    codecs,
    dropNullMapValues,
  }: Pick<CassandraSpec, 'codecs' | 'dropNullMapValues'>): Promise<Converters> {
    const enabled = CONVERSIONS.filter(({ codec }) => codec === null || codecs.enabled.includes(codec));
    if (codecs.enabled.includes('TIMESTAMP_STRING_FORMAT')) {
      const pattern = (await import('./timestamp-format.js')).timestampFormat(codecs);
      const format = (bytes: Buffer): string => {
        if (codecs.isDefaultFormat && integerOf(bytes) % 1000n !== 0n) throw new BadValue(DROPS_MILLISECONDS);
        return pattern.format(integerOf(bytes));
      };
      const parse = (text: string): Buffer => integerBytes(pattern.parse(text), 8);
      enabled.push(...withText('timestamp', 'TIMESTAMP_STRING_FORMAT', format, parse));
    }
    return new Converters(enabled, dropNullMapValues);
  }

  /** `UNCHANGED` itself where the bytes stay as they are; null where there is no way. */
  between(from: CqlType, to: CqlType): Convert | null {
    if (from.kind !== to.kind) {
      return this.enabled.find((each) => each.from === from.kind && each.to === to.kind)?.convert ?? null;
    }
    if (from.kind === 'udt') return this.betweenUserTypes(from, to);
    if (from.parts.length !== to.parts.length || from.dimensions !== to.dimensions) return null;
    const parts = from.parts.map((part, index) => this.between(part, typeAt(to, index)));
    if (!parts.every((part) => part !== null)) return null;
    const dropsNulls = this.dropNullMapValues && from.kind === 'map';
    if (parts.every((part) => part === UNCHANGED) && !dropsNulls) return UNCHANGED;
    return hasItems(from) ? (bytes) => (bytes.length > 0 ? convertItems(bytes, to, parts, dropsNulls) : bytes) : null;
  }

  private betweenUserTypes(from: CqlType, to: CqlType): Convert | null {
    const places = placesOfFields(from, to);
    const parts = places?.map((place, index) => this.between(typeAt(from, index), typeAt(to, place)));
    if (!places || !parts?.every((part) => part !== null)) return null;
    // Fields that only the target has are written as nulls, as its clients write them: a partition is found by its bytes.
    if (to.fields.every((_, index) => parts[index] === UNCHANGED && places[index] === index)) return UNCHANGED;
    return (bytes) => {
      if (bytes.length === 0) return bytes;
      const items = to.fields.map((): Value => null);
      for (const [index, item] of unpack(from, bytes).entries()) {
        items[places[index] ?? index] = item && (parts[index] ?? UNCHANGED)(item);
      }
      return pack(to, items);
    };
  }
}

/**
 * Where each field of a UDT goes: to the field of its name. Renamed fields go by position, as in CDM, but only where no
 * name speaks against that. Null where a value would be lost or misplaced.
 */
function placesOfFields(from: CqlType, to: CqlType): number[] | null {
  const places = from.fields.map((field) => to.fields.indexOf(field));
  if (!places.includes(-1)) return places;
  const isRenamed = from.fields.length === to.fields.length && places.every((place, at) => place < 0 || place === at);
  return isRenamed ? places.map((_, index) => index) : null;
}

/** The types within these that are converted to each other, these two first. */
function pairsWithin(from: CqlType, to: CqlType): [CqlType, CqlType][] {
  if (from.kind !== to.kind) return [[from, to]];
  const places = from.kind === 'udt' ? (placesOfFields(from, to) ?? []) : from.parts.map((_, index) => index);
  return [[from, to], ...places.flatMap((place, index) => pairsWithin(typeAt(from, index), typeAt(to, place)))];
}

/** Each field of a UDT that goes by position to another name, as `old → new`. */
export function renamedFields(from: CqlType, to: CqlType): string[] {
  return pairsWithin(from, to).flatMap(([{ fields }, target]) =>
    fields.flatMap((field, index) => (target.fields.includes(field) ? [] : `${field} → ${target.fields[index]}`)),
  );
}

/** Whether a renamed field has the type of another, so that only their positions tell which is which. */
export function hasAmbiguousFields(from: CqlType, to: CqlType): boolean {
  return pairsWithin(from, to).some(([origin, target]) => {
    const types = origin.fields.flatMap((field, at) => (target.fields.includes(field) ? [] : typeAt(origin, at).text));
    return new Set(types).size < types.length;
  });
}

/** The fields of a UDT that have no place at the target. */
export function unplacedFields(from: CqlType, to: CqlType): string[] {
  return pairsWithin(from, to)
    .filter(([origin, target]) => target.kind === 'udt' && !placesOfFields(origin, target))
    .flatMap(([origin, target]) => origin.fields.filter((field) => !target.fields.includes(field)));
}

/** The codec that would join these types, if one does. */
export function codecFor(from: CqlType, to: CqlType): Codec | null {
  const joining = pairsWithin(from, to).flatMap(([origin, target]) =>
    CONVERSIONS.filter((each) => each.from === origin.kind && each.to === target.kind),
  );
  return joining.find(({ codec }) => codec)?.codec ?? null;
}

function convertItems(bytes: Buffer, type: CqlType, parts: Convert[], dropsNulls: boolean): Buffer {
  const items = unpack(type, bytes).map((item, index) => item && (parts[index % parts.length] ?? UNCHANGED)(item));
  if (type.kind === 'tuple') return pack(type, items);
  let elements = elementsOf(type, items);
  if (dropsNulls) {
    // Java's driver reads an empty value as null, unless it is text or a blob.
    const mayBeEmpty = isText(typeAt(type, 1)) || typeAt(type, 1).kind === 'blob';
    elements = elements.filter(([, value]) => value && (mayBeEmpty || value.length > 0));
  }
  if (elements.some((element) => element.includes(null))) throw new BadValue('an element would be null');
  if (type.kind !== 'list' && parts[0] !== UNCHANGED) {
    if (type.kind === 'map' && new Set(elements.map(([key]) => key?.toString('hex'))).size < elements.length) {
      throw new BadValue('two keys of the map would become one');
    }
    // The server sorts only the outermost set or map of a bound value.
    elements.sort(([a], [b]) => (a && b ? order(typeAt(type, 0), a, b) : 0));
  }
  return pack(type, elements.flat());
}
