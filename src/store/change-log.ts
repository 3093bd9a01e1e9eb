import { randomBytes } from 'node:crypto';
import type { Permit } from '../job/permit.js';
import { type Fault, TransientError } from '../messages/errors.js';
import { digestOf } from './digest.js';
import type { JobPartitions } from './job-partitions.js';
import { CHANGE_LOG_KIND, type Entry, type Partition } from './store.js';

/**
 * - `writes`, `deletes`: keys that changed at the source; `deletes` holds nothing else, so it may be TTL's work.
 * - `rewrites`: keys that a superseded attempt may have written last.
 * - `suspects`: keys that a comparison wants looked at again. They are repaired only as far as their permit goes.
 * - `schema`, `verify`, `reset`: the collection needs its schema followed, comparing, or copying afresh.
 */
export type SegmentKind = 'writes' | 'deletes' | 'rewrites' | 'suspects' | 'schema' | 'verify' | 'reset';

export interface Segment {
  /** The source's label and names, by which a collection that has no record yet is found. */
  server: string;
  database: string;
  collection: string;
  /** In the engine's encoding. */
  keys: string;
  /** The source's position that a read of these keys must not precede. */
  position: string | null;
  /** For `suspects` and `verify`. */
  permit?: Permit | null;
}

/** Whether the segment tells of something that happened at the source. */
export function isCaptured({ kind }: Pick<SegmentLabel, 'kind'>): boolean {
  return kind !== 'rewrites' && kind !== 'suspects' && kind !== 'verify';
}

/** What a segment's id tells without reading it. */
export interface SegmentLabel {
  id: string;
  collectionId: string;
  /** When its oldest change happened, in milliseconds by the workers' clock. */
  at: number;
  kind: SegmentKind;
  count: number;
}

export interface CaptureRecord {
  /** Where to resume: the token if there is one, else just after `position`. */
  token: string | null;
  /** Every change up to here is in the log. */
  position: string;
  /** When this was written, and how far the stream was behind the source then. */
  savedAt: number;
  behindMs: number;
  /** The source no longer has the changes after `position`. */
  historyLost: boolean;
  /** A cluster's shards, as read after `position`. Records of earlier releases lack it. */
  shards?: { names: string; changedAt: string | null } | null;
  /** The stream may have omitted changes up to here, as the shards changed. All collections were then compared again. */
  doubtfulUntil?: string;
}

const LIST_LIMIT = 1000;
let appended = 0;

/**
 * The keys that changed, in segments by collection. Reconciling is idempotent, so a segment may be appended or applied
 * twice. Segments are listed by time only to keep lag low and capped collections in order.
 */
export class ChangeLog {
  private readonly partition: Partition;

  constructor(private readonly jobStore: JobPartitions) {
    this.partition = jobStore.partition(CHANGE_LOG_KIND);
  }

  async append(segments: (Omit<SegmentLabel, 'id'> & { segment: Segment })[]): Promise<void> {
    if (segments.length === 0) return;
    const entries = segments.map(({ collectionId, at, kind, count, segment }) => {
      const unique = (appended++).toString(36).padStart(8, '0') + randomBytes(4).toString('hex');
      const id = [collectionId, String(Math.round(at)).padStart(14, '0'), unique, kind, count].join('.');
      return { id, value: segment };
    });
    await this.jobStore.store.putIfAbsent(this.partition, entries);
  }

  /** The oldest segments of every collection. `complete` is false if some collection has more than were listed. */
  async heads(): Promise<{ byCollection: Map<string, SegmentLabel[]>; complete: boolean }> {
    const byCollection = new Map<string, SegmentLabel[]>();
    for (let after: string | undefined, complete = true; ; complete = false) {
      const labels = (await this.jobStore.store.listIds(this.partition, { after, limit: LIST_LIMIT })).map(labelOf);
      for (const label of labels) {
        const listed = byCollection.get(label.collectionId);
        if (listed) listed.push(label);
        else byCollection.set(label.collectionId, [label]);
      }
      if (labels.length < LIST_LIMIT) return { byCollection, complete };
      // "/" follows "." directly, so this skips the rest of the last collection's segments.
      after = `${labels.at(-1)?.collectionId}/`;
    }
  }

  /** A cheap look, which may miss the newest segments. False says nothing. */
  async seemsEmpty(): Promise<boolean> {
    const { lagging } = this.jobStore.store;
    return lagging !== undefined && (await lagging.listIds(this.partition, { limit: 1 })).length === 0;
  }

  /** It looks at all of a collection's segments, and not only at the oldest. */
  async has(collectionId: string, kind: SegmentKind): Promise<boolean> {
    for (let after: string | undefined; ;) {
      const ids = await this.jobStore.store.listIds(this.partition, {
        prefix: `${collectionId}.`,
        after,
        limit: LIST_LIMIT,
      });
      if (ids.some((id) => labelOf(id).kind === kind)) return true;
      if (ids.length < LIST_LIMIT) return false;
      after = ids.at(-1);
    }
  }

  /** All of them, or it fails: a segment that was listed and not read must never count as applied. */
  async read(labels: SegmentLabel[]): Promise<Entry<Segment>[]> {
    const { store } = this.jobStore;
    const ids = [...new Set(idsOf(labels))];
    // A segment never changes, so any copy of it will do.
    for (const from of store.lagging ? [store.lagging, store] : [store]) {
      const entries = await from.getMany<Segment>(this.partition, ids);
      if (entries.length === ids.length) return entries;
    }
    throw new TransientError('The store has listed changes that it does not hand out yet.');
  }

  remove(labels: SegmentLabel[]): Promise<void> {
    return this.jobStore.store.delete(this.partition, idsOf(labels));
  }

  clear(): Promise<void> {
    return this.jobStore.store.clear(this.partition);
  }

  capture(source: string): Promise<CaptureRecord | null> {
    return this.jobStore.read('captures', digestOf(source));
  }

  captures(): Promise<CaptureRecord[]> {
    return this.jobStore.all('captures');
  }

  updateCapture(source: string, change: (record: CaptureRecord | null) => CaptureRecord | null): Promise<unknown> {
    return this.jobStore.update('captures', digestOf(source), change);
  }

  async addApplied(source: string, keys: number): Promise<void> {
    await this.jobStore.update<number>('applied', digestOf(source), (total) => (total ?? 0) + keys);
  }

  async applied(): Promise<number> {
    return (await this.jobStore.all<number>('applied')).reduce((sum, keys) => sum + keys, 0);
  }

  /** Why a stream's last attempt failed. */
  setFault(stream: string, fault: Fault): Promise<void> {
    return this.jobStore.write('faults', digestOf(stream), fault);
  }

  /** Costs one cheap read where there is none, and may then miss one that has just been set. */
  async clearFault(stream: string): Promise<void> {
    const { store } = this.jobStore;
    const id = digestOf(stream);
    if (await (store.lagging ?? store).get(this.jobStore.partition('faults'), id))
      await this.jobStore.remove('faults', [id]);
  }

  faults(): Promise<Fault[]> {
    return this.jobStore.all('faults');
  }
}

function idsOf(labels: SegmentLabel[]): string[] {
  return labels.map(({ id }) => id);
}

function labelOf(id: string): SegmentLabel {
  const [collectionId = '', at, , kind, count] = id.split('.');
  return { id, collectionId, at: Number(at), kind: kind as SegmentKind, count: Number(count) };
}
