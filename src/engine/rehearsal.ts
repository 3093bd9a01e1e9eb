import type { Finding } from '../job/findings.js';
import type { Flow } from '../spec/common-spec.js';
import type { Assessment } from './assessment.js';

export interface RehearsalRequest {
  flows: Flow[];
  /** When it fires, the rehearsal removes what it has made, and then throws. */
  signal: AbortSignal;
  /** Gets what the user must hear before the result, such as the cost. */
  say(text: string): void;
}

/** What became of one collection in the scratch database. */
export interface RehearsedCollection {
  source: string;
  destination: string;
  /** Sampled, and so sent unless a modifier rejected them. Of a time series, buckets. */
  documents: number;
  bytes: number;
  largestBytes: number;
  /** The names in `acceptLoss` of what the destination refused, accepted or not. */
  losses: string[];
  refused: number;
  changed: number;
  /** The first of the refused and of the changed documents. */
  findings: Omit<Finding, 'rawKey'>[];
}

export interface Rehearsal {
  /** The scratch database on each destination. */
  database: string;
  collections: RehearsedCollection[];
  /** Of the samples' writes, one collection at a time. Null if nothing was written. */
  rate: { documentsPerSecond: number; bytesPerSecond: number } | null;
  /** The estimate that was stated first; null unless a destination charges by request unit. */
  requestUnits: number | null;
}

/** Its `problems` include the rehearsal's. */
export interface RehearsedAssessment extends Assessment {
  /** Null when an error other than a loss has to be fixed first. */
  rehearsal: Rehearsal | null;
}
