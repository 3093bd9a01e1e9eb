import type { Balance } from '../job/balance.js';
import type { CollectionPlan, CollectionRecord, Permit } from '../job/collection-record.js';
import type { Deployments, JobOptions, JobRecord, VerdictMoment } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { JobScope } from '../job/scope.js';
import type { Range, RangedStage } from '../job/stages.js';
import type { JobStatus, Wait } from '../job/status.js';
import type { Fault } from '../messages/errors.js';
import type { Flow } from '../spec/common-spec.js';
import type { Assessment, Preview } from './assessment.js';
import type { RehearsalRequest, RehearsedAssessment } from './rehearsal.js';
import type { CollectionWork, RangeWork, Work } from './work.js';

export interface CheckResult {
  problems: string[];
  notes: string[];
  /** The comparison has left part of the collection unread, so it cannot be `verified`. */
  isPartial?: boolean;
  /** From `finish`, for whatever holds documents and is at rest. One that does not add up becomes a problem. */
  balance?: Balance;
}

/**
 * A database engine, opened for one job. Every step may be repeated after a crash, so each is idempotent. `Details` is
 * what it keeps in each collection's record.
 */
export interface Engine<Details = unknown> {
  /** A server charges for requests or rations them, so more of them at once gain nothing. */
  readonly isMetered?: boolean;
  /** Connects and reads only. `thorough` adds the checks that scan data, which `plan` wants and `run` does not. */
  assess(request: { flows: Flow[]; options: JobOptions; thorough: boolean }): Promise<Assessment>;
  preview(documentsPerCollection: number): Promise<Preview[]>;
  /** A thorough `assess` that also tries the destination, in a scratch database. Null for an engine that cannot. */
  readonly rehearse: ((request: RehearsalRequest) => Promise<RehearsedAssessment>) | null;
  /** Notes the source's position if the job is online, then lists its collections. */
  planCollections(work: Work): Promise<{ plans: CollectionPlan<Details>[]; notes: string[] }>;
  deployments(): Promise<Deployments>;
  /** From the config alone. */
  scope(): JobScope;
  /** Begins anew each collection whose destination is not the one on record, and completes records of older formats. */
  confirmCollections(work: Work): Promise<void>;
  /** Creates the destination. Returns the collection's new `details`. */
  prepare(work: CollectionWork<Details>): Promise<Details>;
  /** Notes where both sides stand before they are compared. Returns the collection's new `details`. */
  beginVerification(work: CollectionWork<Details>): Promise<Details>;
  /** Spans that tile the stage's work, about `pieces` of them. None skips the stage. */
  split(work: CollectionWork<Details>, stage: RangedStage, pieces: number): Promise<Json[]>;
  /** Spans that tile what remains of a range, with about `documents` in each but the last. One means no split. */
  subdivide(
    work: CollectionWork<Details>,
    stage: RangedStage,
    span: Json,
    pieces: number,
    documents: number,
  ): Promise<Json[]>;
  /** Works until the span is used up or `shouldYield` says so. */
  runRange(work: RangeWork<Details>, stage: RangedStage, range: Range): Promise<Range>;
  buildIndexes(work: CollectionWork<Details>): Promise<Details>;
  /** The last checks: schema, and counts that share no blind spot with the ranges. */
  finish(work: CollectionWork<Details>): Promise<CheckResult & { details: Details }>;
  /** Asks the servers whether an offline job's verdict holds now. In the `lastRound` it reopens no collection. */
  closingCheck(work: Work, request: { lastRound: boolean }): Promise<ClosingResult>;
  /** Reads only. */
  changesSinceVerdict(job: JobRecord, signal: AbortSignal): Promise<SinceVerdict>;
  /** Puts back what was saved under this id. Null for an engine that saves nothing. */
  readonly undo: ((work: Work, undoId: string) => Promise<Restoration>) | null;
  /** Runs once when the whole job has completed. */
  conclude(work: Work): Promise<void>;
  /** Writes the status where the config asks for a copy of it. Called every few seconds, and at the end. */
  publish(job: JobRecord, status: JobStatus): Promise<void>;
  /** Undoes what must not outlast the work, such as raised throughput or, for the whole job, a write block. */
  release(collection: CollectionRecord<Details> | null): Promise<void>;
  /** What the servers keep this process waiting for. It asks them nothing, so it answers whatever their state. */
  waits(): Wait[];
  /** The one place where errors are judged. The result holds no document values. */
  classify(error: unknown): Fault;
  /** Null for an engine that only works offline. */
  readonly live: LiveEngine<Details> | null;
  close(): Promise<void>;
}

export type ClosingResult =
  | { outcome: 'accepted'; moment: VerdictMoment }
  | { outcome: 'refused'; reasons: string[] }
  /** Collections need work before the next try. */
  | { outcome: 'not-ready' };

export interface CutoverTerms {
  /** The answer comes within a few seconds of this, whatever the servers do. */
  timeoutSeconds: number | null;
  blockWrites: boolean;
  /** When the operator asked, in milliseconds since the epoch. */
  requestedAt?: number;
  /** What others have written to the destination stays there, and ends as findings in place of a refusal. */
  keepDestinationWrites?: boolean;
}

export interface SinceVerdict {
  /** A sentence each. */
  changes: string[];
  /** What could not be asked, a sentence each. */
  unknown: string[];
}

export interface SparedDocument {
  collection: string;
  key: string;
  reason: string;
}

export interface Restoration {
  restored: number;
  /** Saved documents that were not put back. */
  spared: number;
  /** The first thousand of them. */
  sparedKeys: SparedDocument[];
}

export interface RecopyRequest<Details = unknown> {
  /** To be compared again, with nothing overwritten. */
  doubtful: CollectionRecord<Details>[];
  /** To be compared and mended. Naming any also follows a source that lost its history again from now. */
  named: CollectionRecord<Details>[];
  /** Null when none is named. */
  consent: Permit | null;
}

export interface LiveEngine<Details = unknown> {
  /** Labels of the servers that are followed. */
  sources(flows: Flow[]): string[];
  /** Fills the change log until cancelled. */
  capture(work: Work, source: string): Promise<never>;
  /** Empties the change log until cancelled. */
  apply(work: Work, source: string): Promise<never>;
  /** Does what `apply` in another process has asked of its `siblings`, and gives the answer. It never rejects. */
  applyShare(work: Work, share: unknown): Promise<unknown>;
  /** Takes the place of `apply` for every source, and decides. */
  cutOver(work: Work, terms: CutoverTerms): Promise<ClosingResult>;
  /** Lifts the write blocks that this process has set, also while the store is down. Names those that may stand. */
  unblockSources(): Promise<string[]>;
  recopy(work: Work, request: RecopyRequest<Details>): Promise<void>;
}
