import { setTimeout as sleep } from 'node:timers/promises';
import { identityOf, keyOf, unpackKey } from '../../bson/keys.js';
import type { RangeWork, Work } from '../../engine/work.js';
import type { Finding, FindingKind } from '../../job/findings.js';
import { consentOf } from '../../job/permit.js';
import { addTallies, type Range, type Tally } from '../../job/stages.js';
import { ChangeLog } from '../../store/change-log.js';
import { digestOf } from '../../store/digest.js';
import { differencesAt, SETTLE_MS } from '../compare/differences.js';
import { Replicator } from '../copy/replicator.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { isBeingStreamed } from '../job/context.js';
import { keysOf } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import { isProtected } from '../ownership/existing.js';
import { WriteGuard } from '../write/write-guard.js';

/** The id of the last finding that has been dealt with. */
export type FindingsSpan = { afterFinding: string | null };
export const ALL_FINDINGS: FindingsSpan = { afterFinding: null };

const LIVE_ROUNDS = 3;
const LIVE_WAIT_MS = 10_000;

/** Tries the rejected documents again. */
export function retryRange(pair: CollectionPair, work: RangeWork, range: Range): Promise<Range> {
  return overFindings(pair, work, range, 'rejected', async (findings, replicator) => {
    // A rollback had permission to write these documents, and has not used it yet.
    const permit = pair.permit ?? (pair.job.kind === 'rollback' ? consentOf(pair.job) : null);
    const result = await replicator.reconcile(keysOf(findings), {
      reason: permit,
      readBack: false,
    });
    await pair.findings.replace(findings, result.findings);
    return { written: result.written };
  });
}

/** Looks at each difference again, after repairing it if the job repairs. What is equal by now is forgotten. */
export async function recheckRange(pair: CollectionPair, work: RangeWork, range: Range): Promise<Range> {
  const live = await isBeingStreamed(pair.job.kind, pair.migrationStore);

  if (pair.job.kind === 'compare' && !pair.repairs && !range.tally.read) await sleep(SETTLE_MS);
  // A capped collection or a time series is repaired as a whole.
  const deletion = pair.ordered ? null : pair.permitToDelete;
  const reason = pair.permit;
  const isRepairable = (finding: Finding): boolean =>
    isExtra(finding)
      ? deletion !== null && !isProtected(pair, finding, deletion)
      : !pair.ordered && (reason !== null || (finding.kind === 'missing' && pair.repairs));
  return overFindings(pair, work, range, undefined, async (page, replicator) => {
    const findings = page.filter(({ kind }) => kind !== 'rejected');
    let present = await stillPresent(pair, findings);
    const repairable = present.filter(isRepairable);
    const refused: Finding[] = [];
    if (repairable.length > 0) {
      if (deletion) await replicator.delete(keysOf(repairable.filter(isExtra)), deletion);
      const wanted = keysOf(repairable.filter((finding) => !isExtra(finding)));
      refused.push(...(await replicator.reconcile(wanted, { reason, readBack: false })).findings);
      present = await stillPresent(pair, present);
    }
    if (live) present = await outlastStream(pair, work, present);
    const known = new Set(refused.map(({ rawKey }) => rawKey));
    const remaining = [...refused, ...present.filter(({ rawKey }) => !known.has(rawKey))];
    await pair.findings.replace(findings, remaining);
    const left = new Set(remaining.map(({ rawKey }) => rawKey));
    return { repaired: repairable.filter(({ rawKey }) => !left.has(rawKey)).length };
  });
}

function stillPresent(pair: ComparedPair, findings: Finding[]): Promise<Finding[]> {
  return differencesAt(pair, keysOf(findings));
}

function isExtra({ kind }: Finding): boolean {
  return kind === 'extra';
}

/** A suspect remains only if it differs, and the stream leaves it untouched, each time the stream has caught up. */
async function outlastStream(
  pair: ComparedPair & Pick<CollectionPair, 'migrationStore'>,
  work: Work,
  suspects: Finding[],
): Promise<Finding[]> {
  const log = new ChangeLog(pair.migrationStore);
  const versions = async (): Promise<Map<string, string>> => {
    const digests = new Map<string, string>();
    for await (const page of pair.destination.lookup(keysOf(suspects))) {
      for (const document of page.documents()) digests.set(identityOf(keyOf(document)), digestOf(document));
    }
    return digests;
  };
  for (let round = 0; round < LIVE_ROUNDS && suspects.length > 0; round++) {
    const before = await versions();
    const started = Date.now();
    do await sleep(SETTLE_MS, undefined, { signal: work.signal });
    while (
      Date.now() - started < LIVE_WAIT_MS &&
      ((await log.heads()).byCollection.get(pair.id)?.[0]?.at ?? Infinity) < started
    );
    const after = await versions();
    suspects = (await stillPresent(pair, suspects)).filter(({ rawKey }) => {
      const identity = identityOf(unpackKey(rawKey));
      return before.get(identity) === after.get(identity);
    });
  }
  return suspects;
}

async function overFindings(
  pair: CollectionPair,
  work: RangeWork,
  range: Range,
  kind: FindingKind | undefined,
  handle: (findings: Finding[], replicator: Replicator) => Promise<Tally>,
): Promise<Range> {
  const { jobStore } = pair;
  // Also where it only looks, so that it gives the lease back: without a fence, the next repair would wait that out.
  return WriteGuard.hold({ jobStore, name: `${pair.id}.mend`, work, exclusive: true }, async (guard) => {
    const replicator = new Replicator(pair, guard, work);
    let reached = range;
    for await (const page of pair.findings.pages(kind, (range.span as FindingsSpan).afterFinding ?? undefined)) {
      await work.pace(page.length);
      const tally = await handle(
        page.map(({ value }) => value),
        replicator,
      );
      const span: FindingsSpan = { afterFinding: page.at(-1)?.id ?? null };
      reached = { ...range, span, tally: addTallies(reached.tally, { read: page.length }, tally) };
      work.checkpoint(reached);
      if (work.shouldYield()) return reached;
    }
    return { ...reached, span: null };
  });
}
