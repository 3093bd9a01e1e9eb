/** The layout of a time series bucket: `{ _id, control: { version, min, max }, meta, data: { column: { row: value } } }`. */
import { documentOf, elementBytes, encode, rawDocument, toRaw } from '../../bson/build.js';
import { BsonType, elementsOf, fieldAt, fieldOf, isContainer, RawValue } from '../../bson/elements.js';
import { keyOf } from '../../bson/keys.js';
import { exactNumber, isNumber } from '../../bson/numbers.js';

/** Later versions compress their columns. */
export const PLAIN_VERSION = 1;
/** A key holds 4 bytes of time, 5 that stand for the server, and a counter. A piece's number goes into two of the 5. */
export const PIECE_BYTES = { offset: 7, length: 2 };

const EMPTY = encode({});

/** The least and the greatest value of each field, which queries use to pass over a bucket. */
export type Extremes = Record<'min' | 'max', Buffer>;

export function versionOf(bucket: Buffer): number {
  const version = fieldAt(bucket, 'control', 'version');
  return version ? Number(exactNumber(version)) : PLAIN_VERSION;
}

export function extremesOf(bucket: Buffer): Extremes {
  const bound = (name: string): Buffer => fieldAt(bucket, 'control', name)?.bytes ?? EMPTY;
  return { min: bound('min'), max: bound('max') };
}

/** Whether one field has several types in it, as only MongoDB 5.0 writes them. Types sort apart, so the extremes show it. */
export function isMixed(bucket: Buffer): boolean {
  const { min, max } = extremesOf(bucket);
  return !fits(typesOf(min), typesOf(max));
}

/** The measurements of an uncompressed bucket, without the meta field. */
export function rowsOf(bucket: Buffer): Buffer[] {
  const rows: Buffer[][] = [];
  for (const column of elementsOf(fieldOf(bucket, 'data')?.bytes ?? EMPTY)) {
    for (const { name, value } of elementsOf(column.value.bytes))
      (rows[Number(name)] ??= []).push(elementBytes(column.name, value));
  }
  return Object.values(rows).map(documentOf);
}

/** Sorts rows into groups in which each field has one type. A later row never moves an earlier one. */
export function groupsOfOneType(rows: Buffer[]): Buffer[][] {
  const groups: { types: Types; rows: Buffer[] }[] = [];
  for (const row of rows) {
    const types = typesOf(row);
    let group = groups.find((it) => fits(it.types, types));
    if (!group) groups.push((group = { types, rows: [] }));
    for (const [path, type] of types) group.types.set(path, type);
    group.rows.push(row);
  }
  return groups.map((group) => group.rows);
}

/** One document with all fields of these rows, at any depth. `choose` picks each value among those that the rows have. */
export function mergedRows(rows: Buffer[], choose: (values: RawValue[]) => RawValue): Buffer {
  const fields: [name: string, values: [RawValue, ...RawValue[]]][] = [];
  for (const row of rows) {
    let next = 0;
    for (const { name, value } of elementsOf(row)) {
      const known = fields[next]?.[0] === name ? next : fields.findIndex(([other]) => other === name);
      // A new field goes behind the one that it follows, which is the order that the server's `validate` expects.
      if (known < 0) fields.splice(next, 0, [name, [value]]);
      else fields[known]?.[1].push(value);
      next = (known < 0 ? next : known) + 1;
    }
  }
  const merged = (values: [RawValue, ...RawValue[]]): RawValue => {
    const [first] = values;
    const inner = values.map(({ bytes }) => bytes);
    if (isContainer(first)) return new RawValue(first.type, mergedRows(inner, choose));
    return values.every((value) => value.equals(first)) ? first : choose(values);
  };
  return documentOf(fields.map(([name, values]) => elementBytes(name, merged(values))));
}

/** An uncompressed bucket with some of the original's rows. Piece 0 has the original's key. */
export function pieceOf(original: Buffer, number: number, rows: Buffer[], { min, max }: Extremes): Buffer {
  // Queries give a measurement's fields in the order of the columns.
  const columns = new Map(
    elementsOf(fieldOf(original, 'data')?.bytes ?? EMPTY).map(({ name }) => [name, [] as Buffer[]]),
  );
  for (const [index, row] of rows.entries()) {
    for (const { name, value } of elementsOf(row)) columns.get(name)?.push(elementBytes(String(index), value));
  }
  const filled = [...columns].filter(([, cells]) => cells.length > 0);
  const data = documentOf(filled.map(([name, cells]) => elementBytes(name, rawDocument(documentOf(cells)))));
  const control = withFields(fieldOf(original, 'control')?.bytes ?? EMPTY, [
    ['version', toRaw(PLAIN_VERSION)],
    ['min', rawDocument(min)],
    ['max', rawDocument(max)],
    ['count', null],
  ]);
  const key = Buffer.from(keyOf(original).bytes);
  key.writeUInt16BE(key.readUInt16BE(PIECE_BYTES.offset) ^ number, PIECE_BYTES.offset);
  return withFields(original, [
    ['_id', new RawValue(BsonType.objectId, key)],
    ['control', rawDocument(control)],
    ['data', rawDocument(data)],
  ]);
}

/** Replaces fields where they are. Null removes one. */
export function withFields(document: Buffer, changes: [string, RawValue | null][]): Buffer {
  const changed = new Map(changes);
  return documentOf(
    elementsOf(document).flatMap(({ name, value }) => {
      const next = changed.has(name) ? changed.get(name) : value;
      return next ? [elementBytes(name, next)] : [];
    }),
  );
}

/** By path, which leads through arrays by position. */
type Types = Map<string, number>;

function typesOf(document: Buffer, prefix = '', types: Types = new Map()): Types {
  for (const { name, value } of elementsOf(document)) {
    // The server sorts all numbers as one type, and symbols as strings.
    const type = isNumber(value) ? BsonType.double : value.type === BsonType.symbol ? BsonType.string : value.type;
    types.set(prefix + name, type);
    if (isContainer(value)) typesOf(value.bytes, `${prefix}${name}\0`, types);
  }
  return types;
}

function fits(known: Types, added: Types): boolean {
  return [...added].every(([path, type]) => (known.get(path) ?? type) === type);
}
