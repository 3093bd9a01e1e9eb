/** The last step of every offline run, cut-over, rollback and comparison, in any engine. It asks the servers. */
import { mapConcurrently } from '../batching/concurrency.js';
import type { Change, ClosingQuestions, ClosingResult } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { isOpen } from '../job/collection-record.js';
import type { JobStore } from '../store/job-store.js';

const MAX_REASONS = 20;
const RECORDS_AT_ONCE = 8;
/** After these the collection has work to do, so no verdict can be given now. */
const REOPENING: Change['kind'][] = ['destination-replaced', 'appeared', 'unverified'];

export const NOT_READY: ClosingResult = { outcome: 'not-ready' };

/** In the `lastRound` it refuses in place of giving a collection new work. A cut-over also refuses a lost destination. */
export async function closingCheck(
  jobStore: JobStore,
  work: Work,
  questions: ClosingQuestions,
  { lastRound, isCutover = false }: { lastRound: boolean; isCutover?: boolean },
): Promise<ClosingResult> {
  if (work.job.kind === 'guardrail')
    return { outcome: 'accepted', moment: { at: Date.now(), positions: {}, limits: [] } };
  const obstacles = await questions.obstacles();
  if (obstacles.length > 0) return refused(...obstacles);

  const identities = await questions.identities();
  await saveChanges(jobStore, work, identities);
  const lost = identities.filter(({ kind }) => kind === 'destination-replaced');
  if (lost.length > 0 && (isCutover || lastRound))
    return refused(
      ...lost.map(({ sentence }) => `${sentence} It is copied again, and whatever it holds now is left alone.`),
    );
  const records = (await jobStore.collections()).filter(({ state }) => state !== 'dropped');
  if (records.some((record) => isOpen(record) || record.state === 'blocked')) return NOT_READY;

  const changes = await questions.changes(records);
  const reopening = changes.filter(({ kind }) => REOPENING.includes(kind));
  await saveChanges(jobStore, work, lastRound ? changes.filter((it) => !reopening.includes(it)) : changes);
  if (reopening.length > 0 && !lastRound) return NOT_READY;

  const { reasons, moment } = await questions.conclusion();
  const unsettled = reopening.map(
    ({ sentence }) => `${sentence} Stop all writes to both sides, and give the command again.`,
  );
  return unsettled.length + reasons.length > 0 ? refused(...unsettled, ...reasons) : { outcome: 'accepted', moment };
}

/** The findings of a collection that is checked again go first, so that a crash leaves none from before. */
export async function saveChanges(jobStore: JobStore, work: Work, changes: Change[]): Promise<void> {
  await mapConcurrently(changes, RECORDS_AT_ONCE, async (change) => {
    const { id, kind } = change;
    const provided = change.provided?.bind(change);
    if (provided && !provided(await jobStore.collection(id))) return;
    if (kind === 'destination-replaced') await jobStore.findingsOf(id).clear();
    if (kind === 'unverified') await jobStore.findingsOf(id).clearDifferences();
    await work.report(id, await change.event(), provided);
  });
}

export function refused(...reasons: string[]): ClosingResult {
  return { outcome: 'refused', reasons: abridged(reasons) };
}

export function abridged(reasons: string[]): string[] {
  const more = reasons.length - MAX_REASONS;
  // The last one may be the way out.
  return more > 0 ? [...reasons.slice(0, MAX_REASONS - 1), `And ${more} more.`, ...reasons.slice(-1)] : reasons;
}
