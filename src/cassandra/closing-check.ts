/** Whether the tables are still those that were copied and compared. */
import { mapConcurrently } from '../batching/concurrency.js';
import type { ClosingResult, SinceVerdict } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { freshRecord, reopenedAt } from '../job/collection-record.js';
import { movesData } from '../job/job.js';
import { doubtsReader } from './doubts.js';
import type { EngineContext, Identities, TableRecord } from './job/context.js';
import { changesOf, forRecord, identitiesReader, originProblem } from './job/identities.js';
import { skipsFinishedParts } from './job/token-ranges.js';
import { TABLES_AT_ONCE } from './plan/discover.js';
import { createMissingSchema } from './schema/create.js';

const NO_HISTORY =
  'Cassandra keeps no history of writes, so a row that was written or deleted on either side after it was read would go unseen.';
const NOT_COMPARED = 'Rows that only the target has were not looked for, and writetimes and TTLs were not compared.';
const SKIPPED_PARTS = 'The token ranges that an earlier tracked run had finished were not read.';

export async function closingCheck(context: EngineContext, work: Work, lastRound: boolean): Promise<ClosingResult> {
  const limits = context.kind === 'guardrail' ? [] : [NO_HISTORY, NOT_COMPARED];
  const lost = await confirmTables(context, work);
  if (lost.length > 0 && lastRound) return { outcome: 'refused', reasons: lost.map((it) => `${it} It is done again.`) };
  const records = await context.jobStore.collections();
  if (records.some(({ state }) => state !== 'completed')) return { outcome: 'not-ready' };
  const check = work.job.options.verify ? 'compare' : 'extras';
  if (records.some((record) => skipsFinishedParts(record, check))) limits.push(SKIPPED_PARTS);
  return { outcome: 'accepted', moment: { at: Date.now(), positions: {}, limits } };
}

/**
 * Begins anew each table whose target has been truncated, dropped or made anew, and gives a sentence for each.
 * A table whose verdict is in doubt is checked again.
 */
export async function confirmTables(context: EngineContext, work: Work): Promise<string[]> {
  if (context.kind === 'guardrail') return [];
  const records = await context.jobStore.collections();
  await createMissingSchema(
    context,
    records.map(({ details }) => details),
  );
  const [identitiesOf, doubtsOf] = await Promise.all([identitiesReader(context), doubtsReader(context)]);
  const lost = await mapConcurrently(records, TABLES_AT_ONCE, async (record) => {
    const now = await identitiesOf(record.details);
    const { origin, target } = changesOf(record, now);
    // The first release noted no identities.
    if (!record.details.identities) await checkAgain(context, work, record, now);
    else if (target) await beginAnew(context, work, record, now);
    else if (origin && record.state === 'completed' && !record.problems.includes(originProblem(origin))) {
      await context.jobStore.updateCollection(record.id, (stored) => ({
        ...stored,
        verdict: 'differences',
        problems: [...stored.problems, originProblem(origin)],
      }));
    } else if (!origin && (await doubtsOf(record, now)).length > 0) await checkAgain(context, work, record, now);
    return target ?? [];
  });
  return lost.flat();
}

export async function changesSinceVerdict(context: EngineContext): Promise<SinceVerdict> {
  const [records, identitiesOf, doubtsOf] = await Promise.all([
    context.jobStore.collections(),
    identitiesReader(context),
    doubtsReader(context),
  ]);
  const changes = await mapConcurrently(records, TABLES_AT_ONCE, async (record) => {
    const now = await identitiesOf(record.details);
    const fates = Object.values(changesOf(record, now)).filter((change) => change !== null);
    return fates.length > 0 ? fates : doubtsOf(record, now);
  });
  return { changes: changes.flat(), unknown: [] };
}

async function beginAnew(
  { jobStore }: EngineContext,
  { job }: Work,
  record: TableRecord,
  now: Identities,
): Promise<void> {
  const { run, identities } = record.details;
  await jobStore.findingsOf(record.id).clear();
  const details = {
    ...record.details,
    // What an earlier run had copied is gone too.
    run: run && { ...run, previous: null },
    identities: { origin: identities?.origin ?? null, target: forRecord(now).target },
  };
  await jobStore.updateCollection(record.id, (stored) => ({
    ...freshRecord(job, { ...record, details }),
    step: stored.step + 1,
  }));
}

/** The record takes the tables as they are. If it was finished, they are checked once more, and no row is written. */
async function checkAgain(
  { jobStore }: EngineContext,
  { job }: Work,
  record: TableRecord,
  now: Identities,
): Promise<void> {
  if (record.state === 'completed') await jobStore.findingsOf(record.id).clearDifferences();
  await jobStore.updateCollection(record.id, (stored) => {
    const noted = { ...stored, details: { ...stored.details, identities: forRecord(now) } };
    return stored.state === 'completed' ? reopenedAt(job, noted, movesData(job) ? 'indexes' : 'compare') : noted;
  });
}
