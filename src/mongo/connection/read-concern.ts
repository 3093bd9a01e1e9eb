/**
 * A read that states no concern gets the deployment's default. `available` would show a cluster's orphans, and
 * `majority` would hide writes that have been acknowledged.
 */
import type { Capabilities } from './capabilities.js';
import type { Command } from './driver.js';

const READS = new Set(['find', 'aggregate', 'count', 'distinct']);
const LOCAL = { level: 'local' };
/** A change stream takes no other. A set without majority reads takes it too, for a change stream alone. */
const MAJORITY = { level: 'majority' };

/** Every command passes here. A read that needs more than its server's newest data states that itself. */
export function withReadConcern(command: Command, { readConcerns }: Capabilities): Command {
  if (!readConcerns || command.readConcern !== undefined || !READS.has(Object.keys(command)[0] ?? '')) return command;
  if (!opensChangeStream(command)) return { ...command, readConcern: LOCAL };
  // It reads no data, and MongoDB 6.0 refuses it with any concern.
  return command.explain ? command : { ...command, readConcern: MAJORITY };
}

function opensChangeStream({ pipeline }: Command): boolean {
  const first: unknown = Array.isArray(pipeline) ? pipeline[0] : null;
  return typeof first === 'object' && first !== null && '$changeStream' in first;
}
