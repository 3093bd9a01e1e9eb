import { deserialize, EJSON } from 'bson';
import { encode } from './build.js';
import { BsonType, elementsOf, fieldOf, isContainer, RawValue, valueLength } from './elements.js';
import { exactNumber } from './numbers.js';

export const MIN_KEY = new RawValue(BsonType.minKey, Buffer.alloc(0));
export const MAX_KEY = new RawValue(BsonType.maxKey, Buffer.alloc(0));

const SHOWN_KEY_LENGTH = 2000;

/** A view into the document, so holding it holds the document's buffer. */
export function keyOf(document: Buffer): RawValue {
  const key = fieldOf(document, '_id');
  if (!key) throw new Error('A document has no _id, so it cannot be told from others.');
  return key;
}

/** A copy that does not hold on to its page. */
export function detached({ type, bytes }: RawValue): RawValue {
  return new RawValue(type, Buffer.from(bytes));
}

/** The same text for values that the server holds equal without a collation, such as 1 and 1.0. */
export function identityOf(value: RawValue): string {
  const number = exactNumber(value);
  if (number !== null) return `#${number};`;
  if (!isContainer(value)) {
    const type = value.type === BsonType.symbol ? BsonType.string : value.type;
    return String.fromCharCode(type) + value.bytes.toString('latin1');
  }
  const fields = elementsOf(value.bytes).map(({ name, value: field }) => `${name}\0${identityOf(field)}`);
  return `${String.fromCharCode(value.type)}${fields.length};${fields.join('')}`;
}

/** Keys as text for JSON: each one's type byte and value, in base64. */
export function packKeys(keys: readonly RawValue[]): string {
  const packed = Buffer.allocUnsafe(keys.reduce((sum, { bytes }) => sum + 1 + bytes.length, 0));
  let offset = 0;
  for (const { type, bytes } of keys) {
    packed[offset] = type;
    packed.set(bytes, offset + 1);
    offset += 1 + bytes.length;
  }
  return packed.toString('base64');
}

export function unpackKeys(text: string): RawValue[] {
  const packed = Buffer.from(text, 'base64');
  const keys: RawValue[] = [];
  for (let offset = 0; offset < packed.length;) {
    const type = packed.readUInt8(offset++);
    keys.push(new RawValue(type, packed.subarray(offset, (offset += valueLength(packed, type, offset)))));
  }
  return keys;
}

export function packKey(key: RawValue): string {
  return packKeys([key]);
}

export function unpackKey(text: string): RawValue {
  const [key] = unpackKeys(text);
  if (!key) throw new Error('A stored key is empty.');
  return key;
}

/** Extended JSON that can be pasted into a query. Only 32-bit integers go without their type. */
export function showKey(key: RawValue): string {
  if (key.type === BsonType.int32) return String(key.bytes.readInt32LE(0));
  if (key.type === BsonType.objectId) return `{"$oid":"${key.bytes.toString('hex')}"}`;
  const text = extendedJson(key, key.type === BsonType.date);
  return text.length > SHOWN_KEY_LENGTH ? `${text.slice(0, SHOWN_KEY_LENGTH)}…` : text;
}

export function extendedJson(value: RawValue, relaxed: boolean): string {
  try {
    const options = { promoteValues: false, bsonRegExp: true, validation: { utf8: false } };
    return EJSON.stringify(deserialize(encode({ value }), options).value, { relaxed });
  } catch {
    // The server stores values that the driver's decoder refuses.
    return JSON.stringify({ $rawBson: packKey(value) });
  }
}

/** Keys that the server holds equal become one, at the place of the first. */
export function keysByIdentity(keys: RawValue[]): Map<string, RawValue> {
  return new Map(keys.map((key) => [identityOf(key), key]));
}

export function distinctKeys(keys: RawValue[]): RawValue[] {
  return [...keysByIdentity(keys).values()];
}

/** Each identity's packed keys: 1 and 1.0 are one key to the server, and two to a finding. */
export function spellingsByIdentity(keys: RawValue[]): Map<string, Set<string>> {
  const spellings = new Map<string, Set<string>>();
  for (const key of keys) {
    const identity = identityOf(key);
    spellings.set(identity, (spellings.get(identity) ?? new Set<string>()).add(packKey(key)));
  }
  return spellings;
}
