import type { Fault } from '../messages/errors.js';
import type { Balance } from './balance.js';
import type { FindingCounts, Verdict } from './findings.js';
import type { Permit } from './permit.js';
import type { Range, RangedStage, Stage, Tally } from './stages.js';

export interface EstimatedSize {
  estimatedDocuments: number;
  estimatedBytes: number;
}

/** What an engine knows of a collection, or table, before any work. */
export interface CollectionPlan<Details = unknown> extends EstimatedSize {
  /** Stable for a pair of namespaces; letters and digits only. */
  id: string;
  /** `db.collection` or `keyspace.table`. */
  source: string;
  destination: string;
  /** Index into the job's `flows`. */
  task: number;

  /** The engine's own facts, as plain JSON. */
  details: Details;
  /** It ends with the pass that it was given for. */
  permit?: Permit | null;
}

/** `streaming` is an online collection that is copied and verified; `dropped` left the source while streaming. */
export type CollectionState = 'pending' | 'working' | 'blocked' | 'streaming' | 'completed' | 'dropped';

export interface CollectionRecord<Details = unknown> extends CollectionPlan<Details> {
  state: CollectionState;
  stage: Stage;
  /** Grows each time a stage opens, so that a repeated or stale report of one is recognised. */
  step: number;
  tallies: Partial<Record<RangedStage, Tally>>;
  /** Milliseconds spent in each stage. */
  durations: Partial<Record<Stage, number>>;
  /** The open stage's ranges, as of its start or of the moment it was blocked. */
  ranges: Range[] | null;
  /** Compare, and add what is missing, although the job's options do not ask for it. */
  repair: boolean;
  /** When a change at the source last gave the collection new work. */
  reopenedAt: number | null;
  stageStartedAt: number | null;
  startedAt: number | null;
  finishedAt: number | null;
  fault: Fault | null;
  verdict: Verdict | null;
  /** Of the verdict. A streamed collection gets it at the cut-over. */
  balance?: Balance | null;
  findings: FindingCounts;
  /** Differences that are no single document's: indexes, options, views, counts, order. */
  problems: string[];
  notes: string[];
}

const SMALL_BYTES = 16 * 1024 * 1024;
const SMALL_DOCUMENTS = 50_000;

/** A small collection costs more in steps than in data. */
export function isSmall({ estimatedBytes, estimatedDocuments }: EstimatedSize): boolean {
  return estimatedBytes <= SMALL_BYTES && estimatedDocuments <= SMALL_DOCUMENTS;
}

/** Whether it has stages left to run. */
export function isOpen({ state }: { state: CollectionState }): boolean {
  return state === 'pending' || state === 'working';
}

/** What workflows know of a collection. */
export interface CollectionRef {
  id: string;
  source: string;
  destination: string;
  stage: Stage;
  /** Small collections run within one activity, beside the large ones. */
  small: boolean;
}

/** Names in workflows are for people; this keeps the list of all collections within one payload. */
const SHOWN_NAME_LENGTH = 100;

export function refOf(record: CollectionRecord): CollectionRef {
  const [source, destination] = [
    record.source.slice(0, SHOWN_NAME_LENGTH),
    record.destination.slice(0, SHOWN_NAME_LENGTH),
  ];
  return { id: record.id, source, destination, stage: record.stage, small: isSmall(record) };
}
