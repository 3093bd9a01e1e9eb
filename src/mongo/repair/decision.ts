import type { Finding, FindingKind } from '../../job/findings.js';
import { OWN_WRITE, type Permit, type Reason, SOURCE_CHANGE } from '../../job/permit.js';
import { isForeignWrite } from '../ownership/own-writes.js';

/** What is known of one key of a streamed collection that differs now. */
export interface KeyFacts {
  kind: FindingKind;
  /** What was on record under the key before. */
  earlier: Finding | undefined;
  /** A receipt shows the destination's document to be as docferry wrote it. */
  isOwnWrite: boolean;
  /** Someone else is known to have written or deleted it. */
  isOthers: boolean;
  /** An extra document that the permit does not cover, since it may be someone else's from before the job. */
  isProtected: boolean;
}

export interface RepairTerms {
  permit: Permit | null;
  /** Which missing documents to add. Someone may have deleted one on purpose, so `undeleted` leaves those as findings. */
  adds: 'undeleted' | 'all' | undefined;
  /** A rollback's own permission to write; null in a migration. */
  rollback: Reason | null;
  /** In a shared destination the conflict policy decides what a different document means. */
  shared: boolean;
  /** Adding to a capped collection pushes its oldest documents out, so the cut-over copies it again as a whole. */
  recopiedWhole: boolean;
}

/** A write without a reason adds what is missing, and overwrites nothing. */
export type RepairDecision = { action: 'write'; reason: Reason | null } | { action: 'record' } | { action: 'pass' };

export function decideRepair(facts: KeyFacts, terms: RepairTerms): RepairDecision {
  const { kind, earlier, isOthers } = facts;
  const wasRejected = earlier?.kind === 'rejected';
  if (kind === 'missing' && terms.recopiedWhole && !wasRejected) return { action: 'pass' };
  const reason = reasonToDestroy(facts, terms);
  const isAdded = kind === 'missing' && (terms.adds === 'all' || (terms.adds === 'undeleted' && !isOthers));
  const isTried = isAdded || (kind === 'different' && terms.shared) || (kind !== 'extra' && wasRejected);
  return reason || isTried ? { action: 'write', reason } : { action: 'record' };
}

function reasonToDestroy(
  { kind, earlier, isOwnWrite, isProtected }: KeyFacts,
  { permit, rollback }: RepairTerms,
): Reason | null {
  const isSpared = isProtected || (permit?.sparesForeignWrites && earlier && isForeignWrite(earlier));
  if (permit && !isSpared && (kind !== 'extra' || permit.deletesExtra)) return permit;
  // A write that was rejected is still owed.
  if (earlier?.kind === 'rejected' && !earlier.ignored && kind !== 'extra')
    return earlier.cause ? rollback : SOURCE_CHANGE;
  return isOwnWrite ? OWN_WRITE : null;
}
