/** Whether the tables are still those that were copied and compared. */
import { mapConcurrently } from '../batching/concurrency.js';
import type { ClosingResult, SinceVerdict } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { freshRecord, reopenedAt } from '../job/collection-record.js';
import { movesData } from '../job/job.js';
import { listOf } from '../messages/wording.js';
import { doubtsReader } from './doubts.js';
import type { EngineContext, Identities, TableRecord } from './job/context.js';
import { changesOf, forRecord, identitiesReader, originProblem } from './job/identities.js';
import { skipsFinishedParts } from './job/token-ranges.js';
import { addNewTables, appearanceOf, newTables } from './new-tables.js';
import { TABLES_AT_ONCE } from './plan/discover.js';
import { createMissingSchema } from './schema/create.js';

/** As it is never known, a `run` after a verdict always checks the tables again. */
const NO_HISTORY = 'Cassandra keeps no history of writes, so only a new comparison can tell whether rows have changed.';
const NOT_COMPARED = 'Writetimes were not compared, nor the TTLs that a cluster does not tell or that the config sets.';
const SKIPPED_PARTS = 'The token ranges that an earlier tracked run had finished were not read.';

export async function closingCheck(context: EngineContext, work: Work, lastRound: boolean): Promise<ClosingResult> {
  const lost = await confirmTables(context, work);
  const { added, refusals, targetOnly } = await addNewTables(context, work);
  if (refusals.length > 0) return { outcome: 'refused', reasons: refusals };
  const reasons = [...lost.map((it) => `${it} It is done again.`), ...added];
  if (reasons.length > 0 && lastRound) return { outcome: 'refused', reasons };
  const records = await context.jobStore.collections();
  if (records.some(({ state }) => state !== 'completed')) return { outcome: 'not-ready' };
  const limits = context.kind === 'guardrail' ? [] : limitsOf(records, targetOnly);
  return { outcome: 'accepted', moment: { at: Date.now(), positions: {}, limits } };
}

function limitsOf(records: TableRecord[], targetOnly: string[]): string[] {
  const oldest = records.reduce((at, { details }) => Math.min(at, details.verification?.at ?? at), Date.now());
  return [
    `Cassandra keeps no history of writes, so a row that was written or deleted on either side after it was read would go unseen. The first rows were read at ${new Date(oldest).toISOString()}.`,
    NOT_COMPARED,
    ...(records.some((record) => skipsFinishedParts(record, 'compare')) ? [SKIPPED_PARTS] : []),
    ...(targetOnly.length > 0
      ? [`These tables are only at the target, and were not read: ${listOf(targetOnly)}.`]
      : []),
  ];
}

/** When a job is taken up again. Cassandra cannot say whether rows have changed since a verdict, so they are read again. */
export async function resumeTables(context: EngineContext, work: Work): Promise<void> {
  await confirmTables(context, work);
  const verdictAt = work.job.verdictMoment?.at;
  if (context.kind === 'guardrail' || verdictAt === undefined) return;
  for (const record of await context.jobStore.collections()) {
    if (hasPassed(record) && (record.finishedAt ?? 0) <= verdictAt) await checkAgain(context, work, record, null);
  }
}

function hasPassed({ state, verdict }: TableRecord): boolean {
  return state === 'completed' && verdict !== 'differences';
}

/** Its check was not the one that the job asks for now. */
function isOutdated({ spec }: EngineContext, { job }: Work, record: TableRecord): boolean {
  const { verification } = record.details;
  const fits =
    verification?.existingDocuments === spec.existingDocuments && (verification.by === 'values' || !job.options.verify);
  return hasPassed(record) && !fits;
}

/**
 * Begins anew each table whose target has been truncated, dropped or made anew, and gives a sentence for each.
 * A table whose verdict is in doubt is checked again.
 */
async function confirmTables(context: EngineContext, work: Work): Promise<string[]> {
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
    } else if (!origin && (isOutdated(context, work, record) || (await doubtsOf(record, now)).length > 0)) {
      await checkAgain(context, work, record, now);
    }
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
  return {
    changes: [...changes.flat(), ...(await newTables(context, records)).map(appearanceOf)],
    unknown: [NO_HISTORY],
  };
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
  now: Identities | null,
): Promise<void> {
  if (record.state === 'completed') await jobStore.findingsOf(record.id).clearDifferences();
  await jobStore.updateCollection(record.id, (stored) => {
    const noted = now ? { ...stored, details: { ...stored.details, identities: forRecord(now) } } : stored;
    return stored.state === 'completed' ? reopenedAt(job, noted, movesData(job) ? 'indexes' : 'compare') : noted;
  });
}
