/** Whether the tables are still those that were copied and compared. */
import { mapConcurrently } from '../batching/concurrency.js';
import type { Change, ClosingQuestions, SinceVerdict } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import type { JobRecord } from '../job/job.js';
import { listOf } from '../messages/wording.js';
import { columnsDroppedSince } from './catalog/identity.js';
import { titleOf } from './catalog/tables.js';
import { type Mismatch, mismatchesFor } from './compare/mismatches.js';
import type { Details, EngineContext, Identities, TableNames, TableRecord } from './job/context.js';
import { changesOf, forRecord, identitiesReader, originProblem } from './job/identities.js';
import { skipsFinishedParts } from './job/token-ranges.js';
import { assess } from './plan/assess.js';
import { discover, type Discovery, TABLES_AT_ONCE } from './plan/discover.js';
import { createMissingSchema } from './schema/create.js';
import { droppedIndexes } from './schema/indexes.js';
import { planTables } from './start.js';

/** As it is never known, a `run` after a verdict always checks the tables again. */
const NO_HISTORY = 'Cassandra keeps no history of writes, so only a new comparison can tell whether rows have changed.';
const NOT_COMPARED = 'Writetimes were not compared, nor the TTLs that a cluster does not tell or that the config sets.';
const SKIPPED_PARTS = 'The token ranges that an earlier tracked run had finished were not read.';

type TableChange = Change<Details>;

export function closingQuestions(context: EngineContext, work: Work): ClosingQuestions<Details> {
  const found = { refusals: [] as string[], targetOnly: [] as string[], records: [] as TableRecord[] };
  return {
    obstacles: () => Promise.resolve([]),
    identities: () => presentChanges(context, work.job),
    changes: async (records) => {
      const discovery = await discover(context);
      Object.assign(found, { targetOnly: discovery.targetOnly, records });
      const tables = unrecorded(discovery, records);
      if (tables.length === 0) return [];
      // New tables pass the same checks as those that the job began with.
      const errors = (await assess(context, work.job.options)).problems.filter(({ severity }) => severity === 'error');
      if (errors.length === 0 && !tables.some((it) => discovery.refused.includes(it)))
        return appearances(context, tables, records);
      const reasons = errors.map(({ subject, message, remedy }) => `${subject}: ${message} ${remedy ?? ''}`.trim());
      found.refusals = [...tables.map(appearanceOf), ...reasons];
      return [];
    },
    conclusion: () => {
      const moment = { at: Date.now(), positions: {}, limits: limitsOf(found.records, found.targetOnly) };
      return Promise.resolve({ reasons: found.refusals, moment });
    },
  };
}

/** Cassandra cannot say whether rows have changed since a verdict, so they are read again. */
export function changesOnResume(context: EngineContext, job: JobRecord): Promise<TableChange[]> {
  return presentChanges(context, job, job.verdictMoment?.at);
}

export async function changesSinceVerdict(context: EngineContext, job: JobRecord): Promise<SinceVerdict> {
  const records = await context.jobStore.collections();
  const [changes, discovery] = await Promise.all([tableChanges(context, job, records), discover(context)]);
  const sentences = changes.flatMap(({ sentence }) => sentence || []);
  return { changes: [...sentences, ...unrecorded(discovery, records).map(appearanceOf)], unknown: [NO_HISTORY] };
}

async function presentChanges(context: EngineContext, job: JobRecord, verdictAt?: number): Promise<TableChange[]> {
  const records = await context.jobStore.collections();
  await createMissingSchema(
    context,
    records.map(({ details }) => details),
  );
  return tableChanges(context, job, records, verdictAt);
}

/** A change that is only docferry's own, such as a check that the job now asks for, has an empty sentence. */
async function tableChanges(
  context: EngineContext,
  job: JobRecord,
  records: TableRecord[],
  verdictAt = -Infinity,
): Promise<TableChange[]> {
  const [identitiesOf, mismatches] = await Promise.all([
    identitiesReader(context),
    job.kind === 'migrate' ? mismatchesFor(context, job) : [],
  ]);
  const changes = await mapConcurrently(records, TABLES_AT_ONCE, async (record): Promise<TableChange | null> => {
    const { id, details, state, verdict, finishedAt } = record;
    const now = await identitiesOf(details);
    const { origin, target } = changesOf(record, now);
    if (target) {
      const sentence = [origin, target].filter(Boolean).join(' ');
      return {
        id,
        kind: 'destination-replaced',
        sentence,
        event: () => ({ type: 'listed', plan: planAfterLoss(record, now) }),
      };
    }
    if (origin) {
      const problems = [originProblem(origin)];
      return {
        id,
        kind: 'differs',
        sentence: origin,
        event: () => ({ type: 'differenceFound', problems }),
        provided: (it) => it?.state === 'completed',
      };
    }
    const noted = { identities: forRecord(now) };
    const hasPassed = state === 'completed' && verdict !== 'differences';
    const doubts = hasPassed ? await reasonsToVerify(context, record, now, mismatches) : [];
    const isOutdated = hasPassed && (!fitsJob(context, job, record) || (finishedAt ?? 0) <= verdictAt);
    // A record of format 1 has no identities.
    if (doubts.length > 0 || isOutdated || (state === 'completed' && !details.identities)) {
      const event = { type: 'verificationOutdated', repair: false, buildsIndexes: true, details: noted } as const;
      return { id, kind: 'unverified', sentence: doubts.join(' '), event: () => event };
    }
    return details.identities
      ? null
      : { id, kind: 'noted', sentence: '', event: () => ({ type: 'learned', details: noted }) };
  });
  return changes.filter((it) => it !== null);
}

/** What speaks against a good verdict while the table is still the same one, a sentence each. */
async function reasonsToVerify(
  context: EngineContext,
  { id, source, destination, details, finishedAt }: TableRecord,
  now: Identities,
  mismatches: Mismatch[],
): Promise<string[]> {
  const droppedAt = (side: keyof Identities, title: string): string[] =>
    columnsDroppedSince(details.identities?.[side] ?? null, now[side]).map(
      (name) => `The column ${name} of ${title} has been dropped at the ${side}.`,
    );
  const indexes = await droppedIndexes(context, details);
  const differedSince = mismatches.some(({ table, at }) => table === id && at > (finishedAt ?? Infinity));
  return [
    ...droppedAt('origin', source),
    ...droppedAt('target', destination),
    ...indexes.map((name) => `The index ${name} of ${destination} has been dropped at the target.`),
    ...(differedSince ? [`A later comparison has found differences between ${source} and its copy.`] : []),
  ];
}

/** Its check was the one that the job asks for now. */
function fitsJob({ spec }: EngineContext, job: JobRecord, { details: { verification } }: TableRecord): boolean {
  return (
    verification?.existingDocuments === spec.existingDocuments && (verification.by === 'values' || !job.options.verify)
  );
}

function planAfterLoss(record: TableRecord, now: Identities): TableRecord {
  const { run, identities } = record.details;
  // What an earlier tracked run had copied is gone too.
  const changes = {
    run: run && { ...run, previous: null },
    identities: { origin: identities?.origin ?? null, target: forRecord(now).target },
  };
  return { ...record, details: { ...record.details, ...changes } };
}

async function appearances(
  context: EngineContext,
  tables: TableNames[],
  records: TableRecord[],
): Promise<TableChange[]> {
  const { plans, notes } = await planTables(context, tables, records[0]?.details.run?.id ?? null);
  if (notes.length > 0)
    await context.jobStore.updateJob((job) => ({ ...job, notes: [...new Set([...job.notes, ...notes])] }));
  return plans.map((plan) => ({
    id: plan.id,
    kind: 'appeared',
    sentence: appearanceOf(plan.details),
    event: () => ({ type: 'listed', plan }),
  }));
}

function appearanceOf({ origin }: TableNames): string {
  return `The table ${titleOf(origin)} has appeared at the origin.`;
}

/** Those that `keyspace.*` covers, and that have appeared since the job listed its own. */
function unrecorded({ tables, refused }: Discovery, records: TableRecord[]): TableNames[] {
  const known = new Set(records.map(({ source, destination }) => `${source} ${destination}`));
  return [...tables, ...refused].filter(({ origin, target }) => !known.has(`${titleOf(origin)} ${titleOf(target)}`));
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
