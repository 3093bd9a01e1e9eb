import type { Work } from '../../engine/work.js';
import type { RangedStage } from '../../job/stages.js';
import type { Provisioning } from '../../spec/mongo-spec.js';
import type { JobStore } from '../../store/job-store.js';
import type { StoreDatabase } from '../../store/store-database.js';
import type { Server, Verb, WriteFailure, WriteReply } from '../connection/server.js';
import type { Details, MongoPlan, MongoRecord } from '../mapping/details.js';
import type { CollectionReader } from '../read/collection-reader.js';

/** Pacing and throughput, for a destination that charges for each request and refuses what exceeds its budget. */
export interface Metering {
  sender(collection: MeteredCollection, work: Work, transmit: Transmit): MeteredSender;
  /** Fits a stage's pages to the budget. */
  paced<Given extends Work>(collection: MeteredCollection, work: Given, stage: RangedStage): Given;
  /** Comes before each range of a copy. */
  raiseThroughput(collection: MeteredCollection, jobStore: JobStore<Details>, signal: AbortSignal): Promise<void>;
  /** Only a transient error is thrown: `lowerAllThroughput` reports the others. */
  lowerThroughput(record: MongoRecord, jobStore: JobStore<Details>): Promise<void>;
  /** Returns a sentence for each that stays raised. */
  lowerAllThroughput(jobStore: JobStore<Details>): Promise<string[]>;
  costOf(plan: MongoPlan, provisioning: Provisioning, verify: boolean): Cost;
  /** What `costOf` takes for granted, a sentence each. */
  costAssumptions(verify: boolean, parallelCollections: number): string[];
  /** How the store writes when it lives here. `throughput` is the config's. */
  storeWriter(database: string, throughput: number | null): StoreDatabase['write'];
}

export interface MeteredCollection {
  record: MongoRecord;
  provisioning: Provisioning;
  destination: CollectionReader;
}

export interface MeteredSender {
  /** In no order, and again until each has taken effect or is refused. Returns the failures that are a document's own. */
  send(verb: Verb, statements: Statement[], batchLimit: number): Promise<WriteFailure[]>;
}

export interface Statement {
  /** The place by which a failure names it. */
  index: number;
  statement: Buffer;
  /** Of the document within it. */
  documentBytes: number;
}

/** Sends one command at once, if the attempt still holds its lease. */
export type Transmit = (server: Server, verb: Verb, statements: Buffer[]) => Promise<WriteReply>;

/** Of one collection's copy and verification. */
export interface Cost {
  requestUnits: number;
  seconds: number;
  /** By name: how long it occupies each budget that it shares with other collections. */
  budgetSeconds: Record<string, number>;
}
