/** Reads BSON where it lies. Nothing here decodes a value or copies bytes. */

export const BsonType = {
  double: 0x01,
  string: 0x02,
  document: 0x03,
  array: 0x04,
  binary: 0x05,
  undefined: 0x06,
  objectId: 0x07,
  boolean: 0x08,
  date: 0x09,
  null: 0x0a,
  regex: 0x0b,
  dbPointer: 0x0c,
  code: 0x0d,
  symbol: 0x0e,
  codeWithScope: 0x0f,
  int32: 0x10,
  timestamp: 0x11,
  int64: 0x12,
  decimal128: 0x13,
  maxKey: 0x7f,
  minKey: 0xff,
} as const;

const NOWHERE = -1;
const OVERRUN = 'A BSON value runs past its document';

/** A value as stored: its type byte and the bytes that follow an element's name. */
export class RawValue {
  constructor(
    readonly type: number,
    readonly bytes: Buffer,
  ) {}

  equals(other: RawValue): boolean {
    return this.type === other.type && this.bytes.equals(other.bytes);
  }
}

export interface Element {
  /** Lossy when the name is not valid UTF-8; `bytes` never is. */
  name: string;
  value: RawValue;
  /** The whole element: type, name and value. */
  bytes: Buffer;
}

/** The offset just past the name of the element that starts at `start`. */
export function valueOffset(buffer: Buffer, start: number): number {
  let offset = start + 1;
  while (offset < buffer.length && buffer[offset] !== 0) offset++;
  return offset + 1;
}

/** Throws if the value does not lie within the buffer, so that no walk runs backwards or astray. */
export function valueLength(buffer: Buffer, type: number, offset: number): number {
  const length = statedLength(buffer, type, offset);
  if (length < 0 || offset + length > buffer.length) throw new Error(OVERRUN);
  return length;
}

function statedLength(buffer: Buffer, type: number, offset: number): number {
  switch (type) {
    case BsonType.double:
    case BsonType.date:
    case BsonType.timestamp:
    case BsonType.int64:
      return 8;
    case BsonType.string:
    case BsonType.code:
    case BsonType.symbol:
      return 4 + buffer.readInt32LE(offset);
    case BsonType.document:
    case BsonType.array:
    case BsonType.codeWithScope:
      return buffer.readInt32LE(offset);
    case BsonType.binary:
      return 5 + buffer.readInt32LE(offset);
    case BsonType.objectId:
      return 12;
    case BsonType.boolean:
      return 1;
    case BsonType.int32:
      return 4;
    case BsonType.decimal128:
      return 16;
    case BsonType.undefined:
    case BsonType.null:
    case BsonType.minKey:
    case BsonType.maxKey:
      return 0;
    case BsonType.regex:
      return buffer.indexOf(0, buffer.indexOf(0, offset) + 1) + 1 - offset;
    case BsonType.dbPointer:
      return 16 + buffer.readInt32LE(offset);
    default:
      throw new Error(`BSON type ${type} is unknown`);
  }
}

/** The elements of a document or array, in order, repeated names included. */
export function elementsOf(document: Buffer): Element[] {
  const elements: Element[] = [];
  for (let start = 4; start < document.length - 1;) {
    const type = document.readUInt8(start);
    const offset = valueOffset(document, start);
    const end = offset + valueLength(document, type, offset);
    elements.push({
      name: document.toString('utf8', start + 1, offset - 1),
      value: new RawValue(type, document.subarray(offset, end)),
      bytes: document.subarray(start, end),
    });
    start = end;
  }
  return elements;
}

/** The first top-level field with this name. */
export function fieldOf(document: Buffer, name: string): RawValue | null {
  return valueOfElement(document, findElement(document, 0, document.length, name));
}

/** Follows names through embedded documents. */
export function fieldAt(document: Buffer, ...path: string[]): RawValue | null {
  return path.length === 0
    ? new RawValue(BsonType.document, document)
    : valueOfElement(document, findPath(document, path));
}

/** The string at this path, or else an empty one. It runs for every change event, and makes no object on the way. */
export function textAt(document: Buffer, ...path: string[]): string {
  const start = findPath(document, path);
  if (document[start] !== BsonType.string) return '';
  const offset = valueOffset(document, start);
  return document.toString('utf8', offset + 4, offset + valueLength(document, BsonType.string, offset) - 1);
}

function valueOfElement(buffer: Buffer, start: number): RawValue | null {
  if (start === NOWHERE) return null;
  const type = buffer.readUInt8(start);
  const offset = valueOffset(buffer, start);
  return new RawValue(type, buffer.subarray(offset, offset + valueLength(buffer, type, offset)));
}

function findPath(buffer: Buffer, path: string[]): number {
  let start = findElement(buffer, 0, buffer.length, path[0] ?? '');
  for (let depth = 1; depth < path.length && start !== NOWHERE; depth++) {
    const type = buffer.readUInt8(start);
    if (type !== BsonType.document && type !== BsonType.array) return NOWHERE;
    const offset = valueOffset(buffer, start);
    start = findElement(buffer, offset, offset + valueLength(buffer, type, offset), path[depth] ?? '');
  }
  return start;
}

/** Where the first element with this name starts, in the document that lies between `from` and `to`. */
function findElement(buffer: Buffer, from: number, to: number, name: string): number {
  const length = Buffer.byteLength(name);
  for (let start = from + 4; start < to - 1;) {
    const offset = valueOffset(buffer, start);
    const end = offset + valueLength(buffer, buffer.readUInt8(start), offset);
    if (end > to) throw new Error(OVERRUN);
    if (offset - start - 2 === length && hasName(buffer, start + 1, name, length)) return start;
    start = end;
  }
  return NOWHERE;
}

function hasName(document: Buffer, offset: number, name: string, byteLength: number): boolean {
  if (byteLength !== name.length) return document.toString('utf8', offset, offset + byteLength) === name;
  for (let index = 0; index < byteLength; index++) {
    if (document[offset + index] !== name.charCodeAt(index)) return false;
  }
  return true;
}

export function isContainer({ type }: RawValue): boolean {
  return type === BsonType.document || type === BsonType.array;
}

/** The text of a string, code or symbol value. */
export function textOf(value: RawValue): string {
  return value.bytes.toString('utf8', 4, value.bytes.length - 1);
}
