/** When a source was written to lately, which tells a cut-over how long a silence must last to mean anything. */
import { digestOf } from './digest.js';
import type { JobPartitions } from './job-partitions.js';

const PREFIX = 'writeTimes.';
/** Writes that follow each other more closely than this are one burst. */
const SHORTEST_PAUSE_MS = 750;
const KEPT = { bursts: 24, collections: 24, burstsOfCollection: 6 };
const SAVE_EVERY_MS = 1000;

/** The first and the last of a run of writes, in milliseconds by the workers' clock. */
export type Burst = [from: number, to: number];

export interface CollectionBursts {
  collectionId: string;
  /** Deletes are kept apart, since they may be TTL's work. */
  deletes: boolean;
  bursts: Burst[];
}

export interface WriteTimesRecord {
  /** Of all collections together, without deletes. */
  bursts: Burst[];
  collections: CollectionBursts[];
}

/** The newest bursts in order of time, with those joined that overlap or nearly do. */
export function joinBursts(bursts: Burst[], most = KEPT.bursts): Burst[] {
  const joined: Burst[] = [];
  for (const [from, to] of bursts.toSorted(([a], [b]) => a - b)) {
    const last = joined.at(-1);
    if (last && from - last[1] < SHORTEST_PAUSE_MS) last[1] = Math.max(last[1], to);
    else joined.push([from, to]);
  }
  return joined.slice(-most);
}

/** Gathers the times of writes. Adding one twice changes nothing. */
export class WriteTimes {
  private readonly writes = new Map<string, Burst[]>();
  private readonly deletes = new Map<string, Burst[]>();

  get isEmpty(): boolean {
    return this.writes.size + this.deletes.size === 0;
  }

  add(collectionId: string, isDelete: boolean, from: number, to: number): void {
    const byCollection = isDelete ? this.deletes : this.writes;
    const bursts = byCollection.get(collectionId);
    const last = bursts?.at(-1);
    if (!bursts) byCollection.set(collectionId, [[from, to]]);
    else if (last && from >= last[0] && from - last[1] < SHORTEST_PAUSE_MS) last[1] = Math.max(last[1], to);
    else bursts.push([from, to]);
  }

  addAll(times: WriteTimes): void {
    for (const { collectionId, deletes, bursts } of times.list())
      for (const [from, to] of bursts) this.add(collectionId, deletes, from, to);
  }

  /** The stored record with these times added. */
  addedTo(stored: WriteTimesRecord | null): WriteTimesRecord {
    const all = new WriteTimes();
    for (const { collectionId, deletes, bursts } of [...(stored?.collections ?? []), ...this.list()])
      for (const [from, to] of bursts) all.add(collectionId, deletes, from, to);
    const lastOf = ({ bursts }: CollectionBursts): number => bursts.at(-1)?.[1] ?? 0;
    return {
      bursts: joinBursts([...(stored?.bursts ?? []), ...[...this.writes.values()].flat()]),
      collections: all
        .list()
        .map((it) => ({ ...it, bursts: joinBursts(it.bursts, KEPT.burstsOfCollection) }))
        .sort((a, b) => lastOf(b) - lastOf(a))
        .slice(0, KEPT.collections),
    };
  }

  private list(): CollectionBursts[] {
    return [false, true].flatMap((deletes) =>
      [...(deletes ? this.deletes : this.writes)].map(([collectionId, bursts]) => ({ collectionId, deletes, bursts })),
    );
  }
}

/** Keeps one observer's record. A busy source costs the store one write a second, and an idle one none. */
export class WriteTimesRecorder {
  private unsaved = new WriteTimes();
  private savedAt = -Infinity;

  constructor(
    private readonly jobStore: JobPartitions,
    private readonly observer: string,
  ) {}

  /** Call it also when there was no write, so that the end of a burst is saved. */
  async record(times: WriteTimes): Promise<void> {
    this.unsaved.addAll(times);
    if (this.unsaved.isEmpty || performance.now() - this.savedAt < SAVE_EVERY_MS) return;
    const saving = this.unsaved;
    [this.unsaved, this.savedAt] = [new WriteTimes(), performance.now()];
    await this.update((stored) => saving.addedTo(stored));
  }

  /** For writes at unknown times while nobody looked: the rhythm from before is taken to have gone on until `at`. */
  async continueUntil(at: number): Promise<void> {
    await this.update((stored) => {
      const last = stored?.bursts.at(-1);
      if (!stored || !last || last[1] >= at) return null;
      const moved = (bursts: Burst[]): Burst[] => bursts.map(([from, to]) => [from + at - last[1], to + at - last[1]]);
      return {
        bursts: moved(stored.bursts),
        collections: stored.collections.map((it) => ({ ...it, bursts: moved(it.bursts) })),
      };
    });
  }

  private update(change: (stored: WriteTimesRecord | null) => WriteTimesRecord | null): Promise<unknown> {
    return this.jobStore.update('marks', PREFIX + digestOf(this.observer), change);
  }
}

export function readWriteTimes(jobStore: JobPartitions): Promise<WriteTimesRecord[]> {
  return jobStore.all('marks', PREFIX);
}
