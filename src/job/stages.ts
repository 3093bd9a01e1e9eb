import { type JobRef, movesData } from './job.js';
import type { Json } from './json.js';

/** Stages that split into ranges. An engine skips one by giving it no ranges. */
export type RangedStage = 'copy' | 'retry' | 'compare' | 'extras' | 'recheck' | 'scan';

export type Stage = 'prepare' | RangedStage | 'indexes' | 'finish';

export function stagesOf(job: Pick<JobRef, 'kind'>): Stage[] {
  if (movesData(job)) return ['prepare', 'copy', 'retry', 'indexes', 'compare', 'extras', 'recheck', 'finish'];
  if (job.kind === 'compare') return ['prepare', 'compare', 'extras', 'recheck', 'indexes', 'finish'];
  return ['scan', 'finish'];
}

/** Sums of a range or stage. An engine may add counters of its own. */
export interface Tally {
  /** Documents read. */
  read?: number;
  /** Documents that are at the destination through this stage. */
  written?: number;
  /** The part of `written` that was there already. */
  unchanged?: number;
  bytes?: number;
  repaired?: number;
  [counter: string]: number | undefined;
}

export function addTallies(...tallies: (Tally | undefined)[]): Tally {
  const sum: Tally = {};
  for (const tally of tallies) {
    for (const [counter, value] of Object.entries(tally ?? {})) sum[counter] = (sum[counter] ?? 0) + (value ?? 0);
  }
  return sum;
}

/** A piece of a stage, and its checkpoint: `tally` sums what is done and `span` is what remains. */
export interface Range {
  id: string;
  /** The engine's own description; null when nothing remains. */
  span: Json;
  tally: Tally;
}
