import type { RawValue } from '../../bson/elements.js';
import { packKey } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import { consentOf, type Permit, type Reason } from '../../job/permit.js';
import { differencesAt } from '../compare/differences.js';
import type { Replicator } from '../copy/replicator.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { keysOf } from '../job/mapped-document.js';
import type { ReplicatedPair } from '../job/pair-roles.js';
import { isProtected } from '../ownership/existing.js';
import { deletedByOthers, ownWritesAmong } from '../ownership/own-writes.js';
import { decideRepair, type RepairTerms } from './decision.js';

export interface RepairPolicy {
  permit?: Permit | null;
  adds?: RepairTerms['adds'];
  /** Whether the destination's history shows that someone else wrote under this raw key. */
  isForeign?: (rawKey: string) => boolean;
}

const FOREIGN_WRITE = { cause: 'foreign-write', reason: 'someone else has written to the destination' } as const;

/**
 * Looks at keys of a streamed collection, repairs what there is a reason to, and records the rest as findings.
 * Returns whether any finding existed before or exists now.
 */
export async function repairKeys(
  pair: ReplicatedPair & Pick<CollectionPair, 'eventless'>,
  replicator: Replicator,
  keys: RawValue[],
  policy: RepairPolicy,
): Promise<boolean> {
  const { permit = null, adds, isForeign } = policy;
  const [present, found] = await Promise.all([pair.findings.among(keys.map(packKey)), differencesAt(pair, keys)]);
  const earlier = new Map(present.map((finding) => [finding.rawKey, finding]));
  const own = await ownWritesAmong(pair, found);
  const deleted = await deletedByOthers(pair, found);
  const isOthers = (rawKey: string): boolean =>
    deleted.has(rawKey) || (isForeign?.(rawKey) ?? false) || earlier.get(rawKey)?.cause === 'foreign-write';
  const terms: RepairTerms = {
    permit,
    adds,
    rollback: pair.job.kind === 'rollback' ? consentOf(pair.job) : null,
    shared: pair.details.ownership === 'shared',
    recopiedWhole: pair.ordered && pair.dedicated,
  };

  // A rollback deletes what no feed has reported as deleted only when it is told to.
  const infersDeletes = pair.job.kind !== 'rollback' || pair.eventless || pair.job.options.deleteExtra;
  const byReason = new Map<string, { reason: Reason | null; findings: Finding[] }>();
  const remaining: Finding[] = [];
  for (const finding of found) {
    const { kind, rawKey } = finding;
    const facts = {
      kind,
      earlier: earlier.get(rawKey),
      isOwnWrite: own.has(rawKey) && (kind !== 'extra' || infersDeletes),
      isOthers: isOthers(rawKey),
      isProtected: isProtected(pair, finding, permit),
    };
    const decision = decideRepair(facts, terms);
    if (decision.action === 'record')
      remaining.push(kind === 'rejected' ? { ...finding, cause: 'uncaptured' } : finding);
    if (decision.action !== 'write') continue;
    const key = JSON.stringify(decision.reason);
    const group = byReason.get(key) ?? { reason: decision.reason, findings: [] };
    byReason.set(key, group);
    group.findings.push(finding);
  }
  for (const { reason, findings } of byReason.values()) {
    if (reason) await replicator.delete(keysOf(findings.filter(({ kind }) => kind === 'extra')), reason);
    const wanted = keysOf(findings.filter(({ kind }) => kind !== 'extra'));
    remaining.push(...(await replicator.reconcile(wanted, { reason, readBack: true })).findings);
  }

  const attributed = remaining.map((finding) => {
    if (finding.kind === 'rejected') return finding;
    const seenAt = earlier.get(finding.rawKey)?.seenAt ?? Date.now();
    return { ...finding, seenAt, ...(isOthers(finding.rawKey) ? FOREIGN_WRITE : {}) };
  });
  await pair.findings.replace(present, attributed);
  return present.length + attributed.length > 0;
}
