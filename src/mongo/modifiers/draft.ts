import { BsonType, RawValue, valueLength } from '../../bson/elements.js';
import { ModifierRejection } from './losses.js';

/** An element of the draft, as its offset in the table of slots. */
export type Field = number;

export const NONE: Field = -1;
export const ROOT: Field = 0;

// A field's slots. Positions are offsets in the arena.
const TYPE = 0;
const NAME = 1;
const NAME_LENGTH = 2;
const VALUE = 3;
const VALUE_END = 4;
const NEXT = 5;
/** The first child, NONE, or UNOPENED while the value is still one run of bytes. */
const CHILD = 6;
/** 1 while type, name and value lie side by side as they came. */
const INTACT = 7;
const SLOTS = 8;

const UNOPENED = -2;
const INITIAL_ARENA_BYTES = 1 << 16;
const INITIAL_SLOTS = 1 << 12;
/** More memory than this is given back after the document that needed it. */
const RETAINED_BYTES = 1 << 22;
/** Room for a document of 16 MB, its result, and values made on the way. */
const MOST_ARENA_BYTES = 1 << 27;

/**
 * One document while it is edited. The source's bytes, new values and the result all lie in one arena, and fields are
 * rows of integers that point into it. A container is split into fields only when a step looks inside, and runs of
 * untouched fields are copied whole. Bytes in the arena never change, so fields can share a value.
 */
export class Draft {
  /** Replaced when it grows, so it must be read again after `reserve`. */
  bytes = Buffer.allocUnsafeSlow(INITIAL_ARENA_BYTES);
  /** Where the next byte is appended. */
  end = 0;
  private slots = new Int32Array(INITIAL_SLOTS);
  private slotsUsed = 0;

  load(document: Buffer): void {
    this.end = 0;
    this.slotsUsed = 0;
    const start = this.reserve(document.length);
    this.bytes.set(document, start);
    this.setValue(this.newField(), BsonType.document, start);
  }

  /** The edited document, in memory of its own. */
  finish(): Buffer {
    const start = this.end;
    this.appendValue(ROOT);
    const document = Buffer.allocUnsafe(this.end - start);
    this.bytes.copy(document, 0, start, this.end);
    if (this.bytes.length > RETAINED_BYTES) this.bytes = Buffer.allocUnsafeSlow(INITIAL_ARENA_BYTES);
    if (this.slots.byteLength > RETAINED_BYTES) this.slots = new Int32Array(INITIAL_SLOTS);
    return document;
  }

  typeOf(field: Field): number {
    return this.get(field, TYPE);
  }

  nameOf(field: Field): string {
    const start = this.get(field, NAME);
    return this.bytes.toString('utf8', start, start + this.get(field, NAME_LENGTH));
  }

  /** The first byte of its name. */
  initialOf(field: Field): number {
    return this.bytes[this.get(field, NAME)] ?? 0;
  }

  /** The bounds of a value hold only while it has not been opened. */
  valueStart(field: Field): number {
    return this.get(field, VALUE);
  }

  valueEnd(field: Field): number {
    return this.get(field, VALUE_END);
  }

  /** A view of the value as it is, good until the next document is loaded. */
  rawValue(field: Field): RawValue {
    this.close(field);
    return new RawValue(this.typeOf(field), this.bytes.subarray(this.valueStart(field), this.valueEnd(field)));
  }

  firstChild(container: Field): Field {
    if (this.get(container, CHILD) === UNOPENED) this.open(container);
    return this.get(container, CHILD);
  }

  next(field: Field): Field {
    return this.get(field, NEXT);
  }

  /** The first field with this name, from `first` on among its siblings. */
  findFrom(first: Field, name: Uint8Array): Field {
    const { bytes, slots } = this;
    const { length } = name;
    for (let field = first; field !== NONE; field = slots[field + NEXT] ?? NONE) {
      if (slots[field + NAME_LENGTH] !== length) continue;
      const start = slots[field + NAME] ?? 0;
      let index = 0;
      while (index < length && bytes[start + index] === name[index]) index++;
      if (index === length) return field;
    }
    return NONE;
  }

  /** Appends a field that is null until it is given a value. */
  add(container: Field, name: Uint8Array): Field {
    let last = this.firstChild(container);
    const field = this.newField();
    this.setName(field, name);
    this.setValue(field, BsonType.null, this.end);
    while (last !== NONE && this.next(last) !== NONE) last = this.next(last);
    this.link(container, last, field);
    return field;
  }

  remove(container: Field, field: Field): void {
    let previous = NONE;
    for (let other = this.firstChild(container); other !== field; other = this.next(other)) previous = other;
    this.link(container, previous, this.next(field));
  }

  moveToFront(container: Field, field: Field): void {
    if (this.firstChild(container) === field) return;
    this.remove(container, field);
    this.slots[field + NEXT] = this.firstChild(container);
    this.link(container, NONE, field);
  }

  setName(field: Field, name: Uint8Array): void {
    this.slots[field + NAME] = this.end;
    this.slots[field + NAME_LENGTH] = name.length;
    this.slots[field + INTACT] = 0;
    this.append(name);
  }

  /** The value is what has been appended since `start`. */
  setValue(field: Field, type: number, start: number, end: number = this.end): void {
    const { slots } = this;
    slots[field + TYPE] = type;
    slots[field + VALUE] = start;
    slots[field + VALUE_END] = end;
    slots[field + CHILD] = UNOPENED;
    slots[field + INTACT] = 0;
  }

  copyValue(from: Field, to: Field): void {
    this.close(from);
    this.setValue(to, this.typeOf(from), this.valueStart(from), this.valueEnd(from));
  }

  /** A field that is in no container, holding what has been appended since `start`. */
  looseValue(type: number, start: number): Field {
    const field = this.newField();
    this.setValue(field, type, start);
    return field;
  }

  /** Makes room at the end, and returns where it starts. */
  reserve(length: number): number {
    const start = this.end;
    this.end += length;
    if (this.end > this.bytes.length) this.growArena(start);
    return start;
  }

  append(bytes: Uint8Array): void {
    const start = this.reserve(bytes.length);
    for (let index = 0; index < bytes.length; index++) this.bytes[start + index] = bytes[index] ?? 0;
  }

  appendByte(byte: number): void {
    const start = this.reserve(1);
    this.bytes[start] = byte;
  }

  appendText(text: string): void {
    const start = this.reserve(Buffer.byteLength(text));
    this.bytes.write(text, start);
  }

  /** Appends bytes that are in the arena already. */
  appendRange(from: number, to: number): void {
    if (from === to) return;
    const start = this.reserve(to - from);
    const { bytes } = this;
    // A native call costs as much as a loop over this many bytes.
    if (to - from > 24) bytes.copyWithin(start, from, to);
    else for (let index = 0; index < to - from; index++) bytes[start + index] = bytes[from + index] ?? 0;
  }

  /** Ends a string whose four bytes of length were reserved at `start`. */
  endString(start: number): void {
    this.appendByte(0);
    this.bytes.writeInt32LE(this.end - start - 4, start);
  }

  /** Ends a document or array whose four bytes of length were reserved at `start`. */
  endContainer(start: number): void {
    this.appendByte(0);
    this.bytes.writeInt32LE(this.end - start, start);
  }

  appendValue(field: Field): void {
    if (this.get(field, CHILD) === UNOPENED) {
      this.appendRange(this.valueStart(field), this.valueEnd(field));
      return;
    }
    const start = this.reserve(4);
    let runStart = 0;
    let runEnd = 0;
    for (let child = this.get(field, CHILD); child !== NONE; child = this.next(child)) {
      const name = this.get(child, NAME);
      const isIntact = this.get(child, INTACT) === 1;
      if (!isIntact || name - 1 !== runEnd) {
        this.appendRange(runStart, runEnd);
        runStart = runEnd = isIntact ? name - 1 : 0;
      }
      if (isIntact) {
        runEnd = this.valueEnd(child);
      } else {
        this.appendByte(this.typeOf(child));
        this.appendRange(name, name + this.get(child, NAME_LENGTH));
        this.appendByte(0);
        this.appendValue(child);
      }
    }
    this.appendRange(runStart, runEnd);
    this.endContainer(start);
  }

  private open(container: Field): void {
    const { bytes } = this;
    const last = this.valueEnd(container) - 1;
    let previous = NONE;
    this.slots[container + CHILD] = NONE;
    this.slots[container + INTACT] = 0;
    for (let start = this.valueStart(container) + 4; start < last;) {
      const type = bytes[start] ?? 0;
      let nameEnd = start + 1;
      while (nameEnd < last && bytes[nameEnd] !== 0) nameEnd++;
      const end = nameEnd + 1 + valueLength(bytes, type, nameEnd + 1);
      if (end <= nameEnd || end > last) throw new ModifierRejection('The document is not valid BSON');
      const field = this.newField();
      const { slots } = this;
      slots[field + TYPE] = type;
      slots[field + NAME] = start + 1;
      slots[field + NAME_LENGTH] = nameEnd - start - 1;
      slots[field + VALUE] = nameEnd + 1;
      slots[field + VALUE_END] = end;
      slots[field + CHILD] = UNOPENED;
      slots[field + INTACT] = 1;
      slots[previous === NONE ? container + CHILD : previous + NEXT] = field;
      previous = field;
      start = end;
    }
  }

  /** Gives a container's edited value one run of bytes. Its fields stay valid, since a step may still hold them. */
  private close(field: Field): void {
    if (this.get(field, CHILD) === UNOPENED) return;
    const start = this.end;
    this.appendValue(field);
    this.slots[field + VALUE] = start;
    this.slots[field + VALUE_END] = this.end;
  }

  private link(container: Field, previous: Field, field: Field): void {
    this.slots[previous === NONE ? container + CHILD : previous + NEXT] = field;
  }

  private newField(): Field {
    const field = this.slotsUsed;
    this.slotsUsed += SLOTS;
    if (this.slotsUsed > this.slots.length) this.growSlots();
    this.slots[field + NEXT] = NONE;
    return field;
  }

  private growArena(used: number): void {
    if (this.end > MOST_ARENA_BYTES) throw new ModifierRejection('The modified document is far too large to store');
    const larger = Buffer.allocUnsafeSlow(Math.min(this.end * 3, MOST_ARENA_BYTES));
    this.bytes.copy(larger, 0, 0, used);
    this.bytes = larger;
  }

  private growSlots(): void {
    const larger = new Int32Array(this.slots.length * 2);
    larger.set(this.slots);
    this.slots = larger;
  }

  private get(field: Field, slot: number): number {
    return this.slots[field + slot] ?? NONE;
  }
}
