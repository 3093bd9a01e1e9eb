/**
 * All that an origin table can have put into its target, at 8 bytes for each key. It serves where the target's key does
 * not tell the origin's, so that no query can ask for a row's original.
 */
import { createHash } from 'node:crypto';
import type { CollectionWork } from '../../engine/work.js';
import type { ClusterSide } from '../job/context.js';
import { scanOf } from '../mapping/selection.js';
import type { Tracer } from './traces.js';
import { ringScan, walkAlone } from './walk.js';

/** The ranges of a stage come back every few seconds, and each would otherwise read the whole origin again. */
const KEPT_MS = 60_000;

type Includes = (trace: string) => boolean;

const kept = new Map<string, { includes: Promise<Includes>; timer: NodeJS.Timeout }>();

/** Reads the origin once for each stage and process. `name` tells the origins of one target apart. */
export async function traceDigests(
  origin: ClusterSide,
  tracer: Tracer,
  work: CollectionWork,
  name: string,
): Promise<Includes> {
  const { job, collection } = work;
  const id = [job.name, job.generation, collection.id, collection.step, name].join(' ');
  const entry = kept.get(id) ?? {
    includes: readDigests(origin, tracer, work),
    timer: setTimeout(() => kept.delete(id), KEPT_MS).unref(),
  };
  kept.set(id, entry);
  try {
    const includes = await entry.includes;
    kept.set(id, entry);
    entry.timer.refresh();
    return includes;
  } catch (error) {
    kept.delete(id);
    throw error;
  }
}

async function readDigests(origin: ClusterSide, tracer: Tracer, work: CollectionWork): Promise<Includes> {
  let digests = new BigUint64Array(1024);
  let length = 0;
  await walkAlone(ringScan(origin, scanOf(tracer.selection, null), { paced: true }), work, (rows) => {
    for (const trace of new Set(rows.all().flatMap((row) => tracer.tracesOf(row)))) {
      if (length === digests.length) {
        const grown = new BigUint64Array(2 * length);
        grown.set(digests);
        digests = grown;
      }
      digests[length++] = digestOf(trace);
    }
    return Promise.resolve({ tally: {}, flagged: [] });
  });
  const sorted = digests.subarray(0, length).sort();
  return (trace) => {
    const wanted = digestOf(trace);
    let [low, high] = [0, length];
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if ((sorted[middle] ?? wanted) < wanted) low = middle + 1;
      else high = middle;
    }
    return sorted[low] === wanted;
  };
}

function digestOf(trace: string): bigint {
  return createHash('sha256').update(trace).digest().readBigUInt64BE();
}
