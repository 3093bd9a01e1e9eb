import { BsonType, type RawValue, valueLength, valueOffset } from './elements.js';
import { detached, keyOf } from './keys.js';
import { giveMemoryBack } from './page-memory.js';

/** Beyond this, stepping over a document's few top-level fields is quicker than searching its bytes. */
const SHORT_DOCUMENT_BYTES = 8 * 1024;

/** Documents in one buffer. They stay the BSON array that they came as, until someone needs them end to end. */
export class Page {
  constructor(
    private memory: Buffer,
    readonly count: number,
    /** Where the last document starts in `memory`. */
    private lastOffset: number,
    /** The bytes of the documents alone. */
    readonly size = memory.length,
  ) {}

  /** The page takes the array over, and may overwrite it. */
  static fromArray(array: Buffer): Page {
    let [size, count, lastOffset] = [0, 0, 0];
    for (let read = 4; read < array.length - 1; count++) {
      lastOffset = valueOffset(array, read);
      const isDocument = array[read] === BsonType.document && lastOffset + 4 < array.length;
      const length = isDocument ? array.readInt32LE(lastOffset) : 0;
      read = lastOffset + length;
      if (length < 5 || read >= array.length || array[read - 1] !== 0) {
        throw new Error('The server sent a batch that is not a list of whole documents.');
      }
      size += length;
    }
    return new Page(array, count, lastOffset, size);
  }

  /** The documents end to end, as a write command wants them. */
  get bytes(): Buffer {
    if (this.memory.length > this.size) this.squeeze();
    return this.memory;
  }

  /** Whether both hold the same documents, byte for byte. */
  equals(other: Page): boolean {
    if (this.size !== other.size || this.count !== other.count) return false;
    return this.memory.equals(other.memory) || this.bytes.equals(other.bytes);
  }

  /** Whether it holds just these documents, in this order and byte for byte. */
  holdsExactly(documents: readonly Buffer[]): boolean {
    if (documents.length !== this.count) return false;
    const { bytes } = this;
    let offset = 0;
    return documents.every(
      (it) =>
        offset + it.length <= bytes.length && bytes.compare(it, 0, it.length, offset, (offset += it.length)) === 0,
    );
  }

  /** A copy, which outlasts the page. */
  lastKey(): RawValue {
    const { memory, lastOffset } = this;
    return detached(keyOf(memory.subarray(lastOffset, lastOffset + memory.readInt32LE(lastOffset))));
  }

  documents(): Buffer[] {
    const documents: Buffer[] = [];
    for (let offset = 0; offset < this.bytes.length;) {
      documents.push(this.bytes.subarray(offset, (offset += this.bytes.readInt32LE(offset))));
    }
    return documents;
  }

  first(): Buffer {
    return this.bytes.subarray(0, this.bytes.readInt32LE(0));
  }

  last(): Buffer {
    const { bytes } = this;
    return bytes.subarray(this.lastOffset);
  }

  /**
   * Gives back the memory of the reply that the page came in, and so empties every document and key taken from it. Left
   * to the garbage collector, each 64 MB of pages would cost a full collection.
   */
  discard(): void {
    giveMemoryBack(this.memory);
  }

  withoutFirst(): Page {
    const length = this.bytes.readInt32LE(0);
    return new Page(this.bytes.subarray(length), this.count - 1, Math.max(0, this.lastOffset - length));
  }

  /** Closes the gaps that the array's type bytes and index names make. */
  private squeeze(): void {
    const { memory } = this;
    for (let read = 4, written = 0; written < this.size;) {
      const start = valueOffset(memory, read);
      read = start + memory.readInt32LE(start);
      memory.copyWithin((this.lastOffset = written), start, read);
      written += read - start;
    }
    this.memory = memory.subarray(0, this.size);
  }
}

/** Whether one of these documents has a top-level `Timestamp(0, 0)`, which a plain write would replace by the time. */
export function hasEmptyTimestamp(documents: Buffer): boolean {
  const isShort = documents.length > 0 && documents.readInt32LE(0) < SHORT_DOCUMENT_BYTES;
  if (isShort && !mayHaveEmptyTimestamp(documents)) return false;
  for (let start = 0; start < documents.length;) {
    const end = start + documents.readInt32LE(start);
    for (let element = start + 4; element < end - 1;) {
      const type = documents[element] ?? 0;
      const offset = valueOffset(documents, element);
      if (type === BsonType.timestamp && documents.readBigUInt64LE(offset) === 0n) return true;
      element = offset + valueLength(documents, type, offset);
    }
    start = end;
  }
  return false;
}

/** Looks for the type's byte, a name and eight zeros anywhere, which costs less than walking the fields. */
function mayHaveEmptyTimestamp(documents: Buffer): boolean {
  for (let at = documents.indexOf(BsonType.timestamp); at >= 0; at = documents.indexOf(BsonType.timestamp, at)) {
    at = documents.indexOf(0, at) + 1;
    if (at === 0 || at + 8 > documents.length) return false;
    if (documents.readInt32LE(at) === 0 && documents.readInt32LE(at + 4) === 0) return true;
  }
  return false;
}
