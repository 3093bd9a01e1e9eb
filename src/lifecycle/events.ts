import type { Balance } from '../job/balance.js';
import type { CollectionPlan } from '../job/collection-record.js';
import type { FindingCounts } from '../job/findings.js';
import type { Permit } from '../job/permit.js';
import type { Range, Tally } from '../job/stages.js';
import type { Fault } from '../messages/errors.js';

/** What a collection's last stage has found. */
export interface CheckResult {
  problems: string[];
  notes: string[];
  /** The comparison has left part of the collection unread, so it cannot be `verified`. */
  isPartial?: boolean;
  /** For whatever holds documents and is not being streamed. One that does not add up becomes a problem. */
  balance?: Balance;
}

/** What the work on a collection reports. */
export type WorkEvent =
  | { type: 'stageStarted' }
  /** The stage has been split into these ranges, or they have reached these checkpoints. */
  | { type: 'checkpointed'; ranges: Range[] }
  /** The ranges have stopped before their end. A report from any that is still running no longer counts. */
  | { type: 'rangesStopped'; ranges: Range[] }
  | { type: 'stageDone'; tally?: Tally }
  | { type: 'finished'; result: CheckResult; findings: FindingCounts }
  /** A transient error is only shown. Any other blocks the collection. */
  | { type: 'failed'; fault: Fault; findings?: FindingCounts };

/** What has happened on the servers, or what the operator has asked for. */
export type OutsideEvent<Details> =
  /** The collection has appeared, or its destination has been recreated. Its work begins from nothing. */
  | { type: 'listed'; plan: CollectionPlan<Details> }
  /** With a permit, the destination is still to be dropped. */
  | { type: 'dropped'; permit?: Permit }
  /** The source has been recreated or dropped, while its destination must stay. */
  | { type: 'sourceReplaced'; permit: Permit | null }
  | { type: 'schemaChanged'; permit: Permit | null }
  /** `repair` compares also in a job without verification, and adds what is missing. */
  | { type: 'verificationOutdated'; repair: boolean; permit?: Permit | null; buildsIndexes?: boolean }
  | { type: 'retried'; consent: Permit | null }
  | { type: 'differenceFound'; problems?: string[]; findings?: FindingCounts }
  | { type: 'undone' }
  | { type: 'findingsCounted'; findings: FindingCounts }
  | { type: 'balanceTaken'; balance: Balance }
  | { type: 'cutOver'; findings: FindingCounts };

/** What an engine keeps on the record. It never changes the collection's state. */
export interface Facts<Details> {
  details?: Partial<Details>;
  notes?: string[];
}

/** Any event may bring facts along. */
export type CollectionEvent<Details = unknown> = (WorkEvent | OutsideEvent<Details> | { type: 'learned' }) &
  Facts<Details>;
