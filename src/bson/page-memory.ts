/** The memory in which large replies arrive. It goes round, so that moving a page allocates nothing. */
import { MessageChannel } from 'node:worker_threads';

/** Smaller buffers may be slices of one that Node shares out, and cost the collector little. */
const REUSED_FROM_BYTES = 128 * 1024;
/** Pages of one collection differ a little in size, and should all fit the same blocks. */
const SLACK = 1.125;
const MOST_SPARE_BYTES = 40 * 1024 * 1024;
const SPARE_KEPT_MS = 5000;

/** Oldest first. */
const spare: ArrayBuffer[] = [];
/** Memory that is transferred to a closed port is freed at once. */
const { port1: closedPort } = new MessageChannel();
closedPort.close();
const idle = setTimeout(() => spare.splice(0).forEach(free), SPARE_KEPT_MS).unref();

/** Its content is whatever was there before. */
export function takeMemory(bytes: number): Buffer {
  if (bytes < REUSED_FROM_BYTES) return Buffer.allocUnsafe(bytes);
  const index = spare.findLastIndex(({ byteLength }) => byteLength >= bytes && byteLength <= 2 * bytes);
  const [block] = index < 0 ? [] : spare.splice(index, 1);
  return block ? Buffer.from(block, 0, bytes) : Buffer.allocUnsafeSlow(Math.ceil(bytes * SLACK)).subarray(0, bytes);
}

/**
 * The memory passes to a new owner, so every view of it becomes empty: a key that someone has kept can never show the
 * bytes of a later page.
 */
export function giveMemoryBack({ buffer }: Buffer): void {
  if (buffer.byteLength < REUSED_FROM_BYTES) return;
  spare.push(structuredClone(buffer as ArrayBuffer, { transfer: [buffer as ArrayBuffer] }));
  let bytes = spare.reduce((sum, { byteLength }) => sum + byteLength, 0);
  for (let oldest; bytes > MOST_SPARE_BYTES && (oldest = spare.shift()); free(oldest)) bytes -= oldest.byteLength;
  idle.refresh();
}

function free(block: ArrayBuffer): void {
  closedPort.postMessage(null, [block]);
}

/** Hands out one block in pieces that lie end to end, so that they can be sent as one. */
export class PageBuilder {
  private readonly block: Buffer;
  private used = 0;

  /** What goes beyond `bytes` gets ordinary memory. */
  constructor(bytes: number) {
    this.block = takeMemory(bytes);
  }

  next(bytes: number): Buffer {
    if (this.used + bytes > this.block.length) return Buffer.allocUnsafe(bytes);
    return this.block.subarray(this.used, (this.used += bytes));
  }

  /** Empties all its pieces. */
  discard(): void {
    giveMemoryBack(this.block);
  }
}
