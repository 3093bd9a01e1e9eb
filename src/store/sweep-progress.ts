import type { CollectionRecord } from '../job/collection-record.js';
import type { Json } from '../job/json.js';
import { digestOf } from './digest.js';
import type { JobPartitions } from './job-partitions.js';

const KIND = 'sweeps';

/** How far the background comparison has come in one collection. Times are milliseconds by the workers' clock. */
export interface CollectionSweep {
  /** When the last pass that was finished began. */
  comparedAt: number | null;
  /** The pass under way, and what remains of it in the engine's terms. */
  pass: { startedAt: number; rest: Json } | null;
}

/** What `status` needs to know of one source's collections. */
export interface SweepSummary {
  /** Every document has been compared at this time or later. */
  oldestAt: number;
  /** Why some collections could not be compared, a sentence each. */
  faults: string[];
}

/** The checkpoints of the comparison that goes on while streaming. */
export class SweepProgress {
  constructor(private readonly jobStore: JobPartitions) {}

  async collections(): Promise<Map<string, CollectionSweep>> {
    const prefix = 'collection.';
    const sweeps = new Map<string, CollectionSweep>();
    for await (const page of this.jobStore.pages<CollectionSweep>(KIND, prefix)) {
      for (const { id, value } of page) sweeps.set(id.slice(prefix.length), value);
    }
    return sweeps;
  }

  summaries(): Promise<SweepSummary[]> {
    return this.jobStore.all(KIND, 'source.');
  }

  save(source: string, summary: SweepSummary, changed: [id: string, CollectionSweep][]): Promise<void> {
    return this.jobStore.store.put<CollectionSweep | SweepSummary>(this.jobStore.partition(KIND), [
      ...changed.map(([id, value]) => ({ id: `collection.${id}`, value })),
      { id: `source.${digestOf(source)}`, value: summary },
    ]);
  }
}

/** The comparison that follows a collection's copy began no earlier than this. */
export function firstComparedAt({ startedAt, durations }: CollectionRecord, now: number): number {
  const { prepare = 0, copy = 0, indexes = 0 } = durations;
  return startedAt === null ? now : Math.min(now, startedAt + prepare + copy + indexes);
}
