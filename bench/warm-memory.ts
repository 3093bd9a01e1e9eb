import { execFile } from 'node:child_process';
import { freemem } from 'node:os';
import { promisify } from 'node:util';

const BLOCK_BYTES = 2 ** 28;

/**
 * A virtual machine hands idle memory back to its host, and taking it again costs a server several times the system
 * time. Without this, a round's time depends on how much the round before it has just freed.
 */
export async function warmMemory(bytes: number): Promise<void> {
  const blocks = Math.round(Math.min(bytes, freemem() / 2) / BLOCK_BYTES);
  const script = `Array.from({ length: ${blocks} }, () => Buffer.alloc(${BLOCK_BYTES}, 1))`;
  await promisify(execFile)(process.execPath, ['-e', script]);
}
