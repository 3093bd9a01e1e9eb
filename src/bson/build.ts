import { serialize } from 'bson';
import { BsonType, RawValue } from './elements.js';

/** Plain values, with raw ones allowed at any depth. Undefined fields are left out. */
export type Encodable =
  RawValue | string | number | bigint | boolean | null | Date | readonly Encodable[] | EncodableFields;

export interface EncodableFields {
  readonly [name: string]: Encodable | undefined;
}

export function elementBytes(name: string, value: RawValue): Buffer {
  const nameLength = Buffer.byteLength(name);
  const bytes = Buffer.allocUnsafe(2 + nameLength + value.bytes.length);
  bytes[0] = value.type;
  bytes.write(name, 1);
  bytes[1 + nameLength] = 0;
  bytes.set(value.bytes, 2 + nameLength);
  return bytes;
}

/** A document of whole elements, in this order. */
export function documentOf(elements: readonly Buffer[]): Buffer {
  const length = elements.reduce((sum, element) => sum + element.length, 5);
  const document = Buffer.allocUnsafe(length);
  document.writeInt32LE(length, 0);
  let offset = 4;
  for (const element of elements) {
    document.set(element, offset);
    offset += element.length;
  }
  document[offset] = 0;
  return document;
}

export function rawDocument(bytes: Buffer): RawValue {
  return new RawValue(BsonType.document, bytes);
}

/** Written in one go: a lookup's list of keys has thousands of values. */
export function rawArray(values: readonly RawValue[]): RawValue {
  const length = values.reduce((sum, { bytes }, index) => sum + 2 + String(index).length + bytes.length, 5);
  const array = Buffer.allocUnsafe(length);
  let offset = array.writeInt32LE(length, 0);
  for (const [index, { type, bytes }] of values.entries()) {
    const name = String(index);
    array[offset++] = type;
    for (let digit = 0; digit < name.length; digit++) array[offset++] = name.charCodeAt(digit);
    array[offset++] = 0;
    array.set(bytes, offset);
    offset += bytes.length;
  }
  array[offset] = 0;
  return new RawValue(BsonType.array, array);
}

/** Field order follows JavaScript's, so names that look like integers need `documentOf`. */
export function encode(fields: EncodableFields): Buffer {
  return documentOf(
    Object.entries(fields).flatMap(([name, value]) => (value === undefined ? [] : [elementBytes(name, toRaw(value))])),
  );
}

export function toRaw(value: Encodable): RawValue {
  if (value instanceof RawValue) return value;
  if (Array.isArray(value)) return rawArray((value as Encodable[]).map(toRaw));
  if (typeof value === 'object' && value !== null && !(value instanceof Date)) {
    return rawDocument(encode(value as EncodableFields));
  }
  // Layout: length (4), type, the empty name's terminator, value, terminator.
  const wrapper = Buffer.from(serialize({ '': value }));
  return new RawValue(wrapper.readUInt8(4), wrapper.subarray(6, -1));
}
