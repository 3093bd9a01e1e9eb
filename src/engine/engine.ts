import type { CollectionPlan, CollectionRecord } from '../job/collection-record.js';
import type { Deployments, JobOptions, JobRecord, VerdictMoment } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { Permit } from '../job/permit.js';
import type { JobScope } from '../job/scope.js';
import type { Range, RangedStage } from '../job/stages.js';
import type { JobStatus, Wait } from '../job/status.js';
import type { CheckResult, CollectionEvent } from '../lifecycle/events.js';
import type { Fault } from '../messages/errors.js';
import type { Flow } from '../spec/common-spec.js';
import type { Assessment, Preview } from './assessment.js';
import type { RehearsalRequest, RehearsedAssessment } from './rehearsal.js';
import type { CollectionWork, RangeWork, Work } from './work.js';

/**
 * A database engine, opened for one job. Every step may be repeated after a crash, so each is idempotent. `Details` is
 * what it keeps in each collection's record.
 */
export interface Engine<Details = unknown> {
  /** Connects and reads only. `thorough` adds the checks that scan data, which `plan` wants and `run` does not. */
  assess(request: { flows: Flow[]; options: JobOptions; thorough: boolean }): Promise<Assessment>;
  preview(documentsPerCollection: number): Promise<Preview[]>;
  /** A thorough `assess` that also tries the destination, in a scratch database. */
  rehearse?(request: RehearsalRequest): Promise<RehearsedAssessment>;
  /** Notes the source's position if the job is online, then lists its collections. */
  planCollections(
    work: Work,
  ): Promise<{ plans: CollectionPlan<Details>[] } & Pick<JobRecord, 'notes' | 'accountNotes'>>;
  deployments(): Promise<Deployments>;
  /** From the config alone. */
  scope(): JobScope;
  /** Holds the records against the servers, when a job is taken up again. */
  changesOnResume(work: Work): Promise<Change<Details>[]>;
  /** Creates the destination. Returns the collection's new `details`. */
  prepare(work: CollectionWork<Details>): Promise<Details>;
  /** Notes where both sides are before they are compared. Returns the collection's new `details`. */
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
  closingQuestions(work: Work): Promise<ClosingQuestions<Details>>;
  /** Reads only. */
  changesSinceVerdict(job: JobRecord, signal: AbortSignal): Promise<SinceVerdict>;
  /** Puts back what was saved under this id. */
  undo?(work: Work, undoId: string): Promise<Restoration>;
  /** Runs once when the whole job has completed. */
  conclude?(work: Work): Promise<void>;
  /** Writes the status where the config asks for a copy of it. Called every few seconds, and at the end. */
  publish?(job: JobRecord, status: JobStatus): Promise<void>;
  /** Undoes what must not outlast the work, such as raised throughput or, for the whole job, a write block. */
  release(collection: CollectionRecord<Details> | null): Promise<void>;
  /** What the servers keep this process waiting for. It asks them nothing, so it answers whatever their state. */
  waits(): Wait[];
  /** The one place where errors are judged. The result holds no document values. */
  classify(error: unknown): Fault;
  readonly live?: LiveEngine<Details>;
  close(): Promise<void>;
}

/** Something that has happened on the servers, and that a collection's record does not show yet. Finding it writes nothing. */
export interface Change<Details = unknown> {
  id: string;
  /** `unverified` has the collection compared again. `noted` only brings the record up to date. */
  kind: 'destination-replaced' | 'appeared' | 'unverified' | 'differs' | 'noted';
  sentence: string;
  /** Called only if the change is saved. It may remove the engine's own records of documents that are gone. */
  event(): Promise<CollectionEvent<Details>> | CollectionEvent<Details>;
  provided?(stored: CollectionRecord<Details> | null): boolean;
}

/** What the closing check asks an engine, in this order. */
export interface ClosingQuestions<Details = unknown> {
  /** What rules out any verdict now, such as a write that is still running. A sentence each. */
  obstacles(): Promise<string[]>;
  /** Is each collection still the one on record? */
  identities(): Promise<Change<Details>[]>;
  /** Has any changed since it was verified, or appeared? */
  changes(records: CollectionRecord<Details>[]): Promise<Change<Details>[]>;
  /** The moment counts only if there are no reasons to refuse. */
  conclusion(): Promise<{ reasons: string[]; moment: VerdictMoment }>;
}

export type ClosingResult =
  | { outcome: 'accepted'; moment: VerdictMoment }
  | { outcome: 'refused'; reasons: string[] }
  /** Collections need work before the next try. */
  | { outcome: 'not-ready' };

/** A cut-over takes either `block` or `quiet`. */
export type CutoverStep = 'prepare' | 'block' | 'quiet' | 'data' | 'constraints' | 'close';

export interface CutoverTerms {
  /** What is left of `--timeout`. */
  timeoutSeconds: number | null;
  blockWrites: boolean;
  /** When the operator asked, in milliseconds since the epoch. */
  requestedAt: number;
  /** What others have written to the destination stays there, and ends as findings in place of a refusal. */
  keepDestinationWrites: boolean;
}

export interface StepRequest {
  step: CutoverStep;
  terms: CutoverTerms;
  /** From the step before; null for the first. Any worker may get the next step. */
  memory: Json;
}

export type StepResult =
  | ClosingResult
  /** `blockMs` is how long a write block may last. */
  | { outcome: 'passed'; blockMs?: number }
  /** The source was written to, or a server failed for a moment, so the checks so far prove nothing. */
  | { outcome: 'again' };

/** A sentence for each write block and each index that a refused cut-over could not take back. */
export interface Undone {
  blocks: string[];
  indexes: string[];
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
  /** To be compared and repaired. Naming any also follows a source that lost its history again from now. */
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
  /** Takes the place of `apply` for every source. */
  cutoverStep(work: Work, request: StepRequest): Promise<StepResult & { memory: Json }>;
  /** Without `work` the store is out of reach, and only the write blocks are lifted. */
  undoCutover(
    work: Work | null,
    request: Pick<StepRequest, 'memory'> & Pick<CutoverTerms, 'timeoutSeconds'>,
  ): Promise<Undone>;
  recopy(work: Work, request: RecopyRequest<Details>): Promise<void>;
}
