/** Turns a row of a page into one statement for each of its stamps, without cutting it into cells. */
import { type Column, isKey, type Table } from '../catalog/tables.js';
import { type Execution, UNSET } from '../connection/encoded-writes.js';
import { cellEnd, LENGTH_BYTES } from '../connection/raw-rows.js';
import { additionTo, assignmentOf, insertInto, isUnfrozenList, updateOf } from '../mapping/target-table.js';
import { strideOf } from '../values/items.js';

const WRITETIME_BYTES = LENGTH_BYTES + 8;
/** The length and the count of elements. */
const COLLECTION_HEAD = 2 * LENGTH_BYTES;
const MOST_STAMPS = 16;

export interface SplicedRow {
  statements: Splice[];
  /** Of its values. */
  bytes: number;
  /** Every cell has a TTL. */
  expires: boolean;
}

interface Stamp {
  writetimeAt: number;
  /** Seconds; 0 for none. */
  ttl: number;
  /** It is the stamp of some column's value or oldest elements, and `replacesCollection` if that is a collection. */
  sets: boolean;
  replacesCollection: boolean;
  /** It is the stamp of some collection's later elements. */
  adds: boolean;
}

/** One value column of the row at hand. They are filled again for each row. */
interface Slot {
  column: Column;
  at: number;
  /** Null for a null. */
  stamp: Stamp | null;
  /** Each element's stamp, where they differ. */
  elements: Stamp[] | null;
}

export class RowSplicer {
  private readonly keyCount: number;
  private readonly slots: Slot[];
  /** Cassandra cannot leave a list's addition unset, so lists have no part in `amend`. */
  private readonly amended: Slot[];
  private readonly queries: Record<'insert' | 'replace' | 'amend', string>;
  private body: Buffer = Buffer.alloc(0);
  private stamps: Stamp[] = [];

  /** A row has its token, these columns with the key's first, and then a writetime and a TTL for each of the others. */
  constructor(table: Table, columns: Column[]) {
    const key = columns.filter(isKey);
    this.keyCount = key.length;
    this.slots = columns.slice(key.length).map((column) => ({ column, at: 0, stamp: null, elements: null }));
    this.amended = this.slots.filter(({ column }) => !isUnfrozenList(column));
    const amending = this.amended.map(({ column }) => (column.type.multiCell ? additionTo : assignmentOf)(column));
    this.queries = {
      insert: insertInto(table, columns),
      replace: updateOf(table, key, columns.slice(key.length).map(assignmentOf)),
      amend: updateOf(table, key, amending),
    };
  }

  /** Null for a row with a null in its key, without cells, with very many stamps, or with several in a list. */
  splice(body: Buffer, rowStart: number): SplicedRow | null {
    [this.body, this.stamps] = [body, []];
    const keyStart = cellEnd(body, rowStart);
    let offset = keyStart;
    for (let remaining = this.keyCount; remaining > 0; remaining--) {
      if (body.readInt32BE(offset) < 0) return null;
      offset = cellEnd(body, offset);
    }
    const keyEnd = offset;
    for (const slot of this.slots) offset = cellEnd(body, (slot.at = offset));
    const bytes = offset - keyStart - LENGTH_BYTES * (this.keyCount + this.slots.length);
    for (const slot of this.slots) {
      const ttlAt = cellEnd(body, offset);
      if (!this.readStamps(slot, offset, ttlAt)) return null;
      offset = cellEnd(body, ttlAt);
    }
    if (this.stamps.length === 0) return null;
    return { statements: this.statements(keyStart, keyEnd), bytes, expires: this.stamps.every(({ ttl }) => ttl > 0) };
  }

  private readStamps(slot: Slot, writetimeAt: number, ttlAt: number): boolean {
    const { body } = this;
    slot.stamp = slot.elements = null;
    if (body.readInt32BE(slot.at) < 0) return true;
    if (body.readInt32BE(writetimeAt) <= 0) return false;
    if (!slot.column.type.multiCell) {
      slot.stamp = this.stampAt(writetimeAt, ttlAt);
      slot.stamp.sets = true;
      return this.stamps.length <= MOST_STAMPS;
    }
    const count = body.readInt32BE(slot.at + LENGTH_BYTES);
    if (count === 0 || body.readInt32BE(ttlAt) <= 0) return false;
    const elements: Stamp[] = [];
    for (let [at, lifeAt] = [writetimeAt + COLLECTION_HEAD, ttlAt + COLLECTION_HEAD]; elements.length < count;) {
      elements.push(this.stampAt(at, lifeAt));
      if (this.stamps.length > MOST_STAMPS) return false;
      at = cellEnd(body, at);
      lifeAt = cellEnd(body, lifeAt);
    }
    // Replacing a collection deletes what is older, so its oldest elements replace it, and the others are added.
    const oldest = elements.reduce((best, stamp) => (this.isOlder(stamp, best) ? stamp : best));
    slot.stamp = oldest;
    oldest.sets = oldest.replacesCollection = true;
    for (const stamp of elements) {
      if (stamp !== oldest) [stamp.adds, slot.elements] = [true, elements];
    }
    return !slot.elements || !isUnfrozenList(slot.column);
  }

  private stampAt(writetimeAt: number, ttlAt: number): Stamp {
    const { body, stamps } = this;
    const ttl = body.readInt32BE(ttlAt) > 0 ? body.readInt32BE(ttlAt + LENGTH_BYTES) : 0;
    for (const stamp of stamps) if (stamp.ttl === ttl && sameCell(body, stamp.writetimeAt, writetimeAt)) return stamp;
    const stamp = { writetimeAt, ttl, sets: false, replacesCollection: false, adds: false };
    stamps.push(stamp);
    return stamp;
  }

  private isOlder(a: Stamp, b: Stamp): boolean {
    const { body } = this;
    return (
      a !== b && body.readBigInt64BE(a.writetimeAt + LENGTH_BYTES) < body.readBigInt64BE(b.writetimeAt + LENGTH_BYTES)
    );
  }

  private statements(keyStart: number, keyEnd: number): Splice[] {
    const { body, keyCount, slots, stamps, queries } = this;
    // As in the general way, the row's liveness takes the stamp that lives longest; of several, the oldest.
    const inserted = stamps.reduce((best, stamp) => {
      const [life, bestLife] = [stamp.ttl || Infinity, best.ttl || Infinity];
      const isBetter = life > bestLife || (life === bestLife && this.isOlder(stamp, best));
      return !best.sets || (stamp.sets && isBetter) ? stamp : best;
    });
    const insert = new Splice(queries.insert, keyCount + slots.length + 2, body);
    insert.stretch(keyStart, keyEnd);
    for (const slot of slots) this.bind(insert, slot, inserted, slot.stamp === inserted);
    bindStamp(insert, inserted);

    const statements = [insert];
    const update = (query: string, assigned: Slot[], stamp: Stamp, isBound: (slot: Slot) => boolean): void => {
      const statement = new Splice(query, 2 + assigned.length + keyCount, body);
      bindStamp(statement, stamp);
      for (const slot of assigned) this.bind(statement, slot, stamp, isBound(slot));
      statement.stretch(keyStart, keyEnd);
      statements.push(statement);
    };
    for (const stamp of stamps) {
      const replaces = stamp !== inserted && stamp.replacesCollection;
      const setsRest = stamp !== inserted && !replaces && stamp.sets;
      if (replaces) update(queries.replace, slots, stamp, (slot) => slot.stamp === stamp);
      if (!setsRest && !stamp.adds) continue;
      update(queries.amend, this.amended, stamp, (slot) =>
        slot.stamp === stamp ? setsRest : (slot.elements?.includes(stamp) ?? false),
      );
    }
    return statements;
  }

  /** The part of the slot's value that has this stamp, or nothing. */
  private bind(statement: Splice, { at, column, elements }: Slot, stamp: Stamp, isBound: boolean): void {
    const { body } = this;
    if (!isBound) return statement.int32(UNSET);
    if (!elements) return statement.stretch(at, cellEnd(body, at));
    const stretches: [number, number][] = [];
    let start = at + COLLECTION_HEAD;
    for (const element of elements) {
      const end = strideOf(column.type) === 2 ? cellEnd(body, cellEnd(body, start)) : cellEnd(body, start);
      if (element === stamp) stretches.push([start, end]);
      start = end;
    }
    statement.int32(stretches.reduce((sum, [from, to]) => sum + to - from, LENGTH_BYTES));
    statement.int32(stretches.length);
    for (const [from, to] of stretches) statement.stretch(from, to);
  }
}

function bindStamp(statement: Splice, { writetimeAt, ttl }: Stamp): void {
  statement.stretch(writetimeAt, writetimeAt + WRITETIME_BYTES);
  statement.int32(4);
  statement.int32(ttl);
}

/** For a few bytes, a loop is quicker than a call to `compare`. */
export function sameCell(body: Buffer, a: number, b: number): boolean {
  for (const end = cellEnd(body, a); a < end;) if (body[a++] !== body[b++]) return false;
  return true;
}

/** In place of a stretch's start: what follows is a number of four bytes. */
const NUMBER = -1;
/** Up to here, a loop is quicker than a call to `copy`. */
const FEW_BYTES = 48;

/** A statement whose values are stretches of a page, since a result encodes values as a request does. */
export class Splice implements Execution {
  bytes = 0;
  /** Pairs of a start and an end. */
  private readonly pieces: number[] = [];

  constructor(
    readonly query: string,
    readonly valueCount: number,
    private readonly body: Buffer,
  ) {}

  stretch(start: number, end: number): void {
    const { pieces } = this;
    const last = pieces.length - 1;
    if (last > 0 && pieces[last] === start && pieces[last - 1] !== NUMBER) pieces[last] = end;
    else pieces.push(start, end);
    this.bytes += end - start;
  }

  int32(value: number): void {
    this.pieces.push(NUMBER, value);
    this.bytes += 4;
  }

  copyTo(frame: Buffer, offset: number): void {
    const { body, pieces } = this;
    for (let index = 0; index < pieces.length; index += 2) {
      let start = pieces[index] ?? 0;
      const end = pieces[index + 1] ?? 0;
      if (start === NUMBER) offset = frame.writeInt32BE(end, offset);
      else if (end - start > FEW_BYTES) offset += body.copy(frame, offset, start, end);
      else while (start < end) frame[offset++] = body[start++] ?? 0;
    }
  }
}
