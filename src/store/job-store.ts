import type { Work } from '../engine/work.js';
import type { CollectionPlan, CollectionRecord } from '../job/collection-record.js';
import { jobId, type JobKind, type JobRecord, type JobRef } from '../job/job.js';
import type { JobRecords } from '../job/rules.js';
import type { Tally } from '../job/stages.js';
import type { ThroughputSample } from '../job/status.js';
import type { CollectionEvent, Facts } from '../lifecycle/events.js';
import { firstRecord, next, withFacts } from '../lifecycle/next.js';
import type { Fault } from '../messages/errors.js';
import { Findings } from './findings.js';
import { JobPartitions } from './job-partitions.js';
import { upgradedJob } from './upgrade.js';

export interface Controls {
  paused: boolean;
  docsPerSecond: number | null;
  /** Of two saves the higher one counts, whichever arrives last. */
  version?: number;
}

type Provided<Details> = (stored: CollectionRecord<Details> | null) => boolean;

/** Without `at`, it happens as it is saved. */
export type DatedEvent<Details = unknown> = CollectionEvent<Details> & { at?: number };

/** A running range's figures. They serve `status` alone: the checkpoint is Temporal's. */
export interface RangeProgress {
  collection: string;
  step: number;
  range: string;
  tally: Tally;
  fault: Fault | null;
}

/** One job's records, typed. `Details` is what its engine keeps for each collection. */
export class JobStore<Details = unknown> extends JobPartitions {
  async job(): Promise<JobRecord | null> {
    const stored = await this.read<JobRecord>('job', 'record');
    return stored && upgradedJob(stored);
  }

  /** The records of all jobs of this migration. */
  async jobsOf(name: string): Promise<JobRecords> {
    const kinds: JobKind[] = ['migrate', 'rollback', 'compare', 'guardrail'];
    const records = await Promise.all(kinds.map((kind) => this.sibling({ name, kind }).job()));
    return Object.fromEntries(records.flatMap((record) => (record ? [[record.kind, record]] : [])));
  }

  /** Another job's records, in the same store. */
  sibling(job: JobRef): JobStore<Details> {
    return new JobStore(this.store, jobId(job));
  }

  /** For figures that are asked for again and again, and decide nothing. */
  forPolling(): JobStore<Details> {
    return this.store.lagging ? new JobStore(this.store.lagging, this.jobId) : this;
  }

  saveJob(record: JobRecord): Promise<void> {
    return this.write('job', 'record', record);
  }

  updateJob(change: (record: JobRecord) => JobRecord): Promise<JobRecord | null> {
    return this.update<JobRecord>('job', 'record', (record) => record && change(upgradedJob(record)));
  }

  controls(): Promise<Controls | null> {
    return this.read('job', 'controls');
  }

  /** Returns those that count. */
  async saveControls(controls: Controls): Promise<Controls> {
    const isNewer = (stored: Controls | null): boolean => !stored || (stored.version ?? 0) < (controls.version ?? 0);
    return (await this.update<Controls>('job', 'controls', (it) => (isNewer(it) ? controls : null))) ?? controls;
  }

  async throughput(): Promise<ThroughputSample[]> {
    return (await this.read<ThroughputSample[]>('job', 'throughput')) ?? [];
  }

  saveThroughput(samples: ThroughputSample[]): Promise<void> {
    return this.write('job', 'throughput', samples);
  }

  collection(id: string): Promise<CollectionRecord<Details> | null> {
    return this.read('collections', id);
  }

  collections(): Promise<CollectionRecord<Details>[]> {
    return this.all('collections');
  }

  async collectionsAmong(ids: string[]): Promise<Map<string, CollectionRecord<Details>>> {
    const entries = await this.store.getMany<CollectionRecord<Details>>(this.partition('collections'), ids);
    return new Map(entries.map(({ id, value }) => [id, value]));
  }

  /** For a job that starts from scratch. */
  clearCollections(): Promise<void> {
    return this.clear('collections');
  }

  /** A job's first list. */
  addCollections(job: JobRecord, plans: CollectionPlan<Details>[]): Promise<void> {
    const entries = plans.map((plan) => ({ id: plan.id, value: firstRecord(job, plan) }));
    return this.store.putIfAbsent(this.partition('collections'), entries);
  }

  /**
   * The only writer of a collection's state. Returns the new record, or null if it was left as it is: no event applies
   * to it, or `provided` does not hold.
   */
  async saveState(
    job: Pick<JobRecord, 'kind' | 'flows' | 'options'>,
    id: string,
    events: DatedEvent<Details>[],
    provided: Provided<Details> = () => true,
  ): Promise<CollectionRecord<Details> | null> {
    let changed: CollectionRecord<Details> | null = null;
    await this.update<CollectionRecord<Details>>('collections', id, (stored) => {
      changed = null;
      for (const event of provided(stored) ? events : [])
        changed = next(job, changed ?? stored, event, event.at ?? Date.now()) ?? changed;
      return changed;
    });
    return changed;
  }

  /** For what an engine must not lose in a crash, and learns in the middle of a stage. */
  async saveFacts(id: string, facts: Facts<Details>): Promise<void> {
    await this.update<CollectionRecord<Details>>('collections', id, (stored) => stored && withFacts(stored, facts));
  }

  /** Names come and go for weeks, and each would otherwise leave records behind. */
  async removeCollection(id: string): Promise<void> {
    await this.clear('leases', `${id}.`);
    await this.remove('collections', [id]);
  }

  /** Keeps the records of a job that is about to be replaced, since they show what it has put at the destination. */
  async keepAsReplaced(records: CollectionRecord<Details>[]): Promise<void> {
    const entries = records.map((value) => ({ id: value.id, value }));
    if (entries.length > 0) await this.store.put(this.partition('replaced'), entries);
  }

  replacedCollection(id: string): Promise<CollectionRecord<Details> | null> {
    return this.read('replaced', id);
  }

  replacedCollections(): Promise<CollectionRecord<Details>[]> {
    return this.all('replaced');
  }

  progress(): Promise<RangeProgress[]> {
    return this.all('progress');
  }

  saveProgress(progress: RangeProgress): Promise<void> {
    return this.write('progress', `${progress.collection}.${progress.step}.${progress.range}`, progress);
  }

  clearProgress(collection: string): Promise<void> {
    return this.clear('progress', `${collection}.`);
  }

  findingsOf(collectionId: string): Findings {
    return new Findings(this, collectionId);
  }
}

/** Gives `Work.report`. Only the engine that calls it knows what its details are. */
export function reporter(jobStore: JobStore, job: JobRecord): Work['report'] {
  return <Details>(...[id, event, provided]: [string, CollectionEvent<Details>, Provided<Details>?]) =>
    (jobStore as JobStore<Details>).saveState(job, id, [event], provided);
}
