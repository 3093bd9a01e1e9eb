import type { CollectionRecord } from '../job/collection-record.js';
import type { JobKind, JobRecord, JobRef } from '../job/job.js';
import { jobId } from '../job/job.js';
import type { JobRecords } from '../job/rules.js';
import type { Tally } from '../job/stages.js';
import type { ThroughputSample } from '../job/status.js';
import type { Fault } from '../messages/errors.js';
import { Findings } from './findings.js';
import { JobPartitions } from './job-partitions.js';

export interface Controls {
  paused: boolean;
  docsPerSecond: number | null;
}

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
  job(): Promise<JobRecord | null> {
    return this.read('job', 'record');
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
    return this.update<JobRecord>('job', 'record', (record) => record && change(record));
  }

  controls(): Promise<Controls | null> {
    return this.read('job', 'controls');
  }

  saveControls(controls: Controls): Promise<void> {
    return this.write('job', 'controls', controls);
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

  /** Adds those that are not there yet. */
  addCollections(records: CollectionRecord<Details>[]): Promise<void> {
    return this.store.putIfAbsent(
      this.partition('collections'),
      records.map((value) => ({ id: value.id, value })),
    );
  }

  updateCollection(
    id: string,
    change: (record: CollectionRecord<Details>) => CollectionRecord<Details> | null,
  ): Promise<CollectionRecord<Details> | null> {
    return this.update<CollectionRecord<Details>>('collections', id, (record) => record && change(record));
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
