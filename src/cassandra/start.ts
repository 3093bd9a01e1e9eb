import { mapConcurrently } from '../batching/concurrency.js';
import { runIdNote } from '../job/cdm-counters.js';
import type { CollectionPlan } from '../job/collection-record.js';
import { digestOf } from '../store/digest.js';
import { emptiedAt } from './catalog/identity.js';
import { titleOf } from './catalog/tables.js';
import type { Details, EngineContext, TableNames } from './job/context.js';
import { forRecord, identitiesReader } from './job/identities.js';
import { assertNoError, tableAt } from './job/table-pair.js';
import { chooseRun, createTrackingTables } from './job/tracking.js';
import { discover, TABLES_AT_ONCE } from './plan/discover.js';
import { estimate } from './plan/estimate.js';
import { createMissingSchema } from './schema/create.js';

export async function planCollections(
  context: EngineContext,
): Promise<{ plans: CollectionPlan<Details>[]; notes: string[] }> {
  const { spec, kind } = context;
  const { tables, problems } = await discover(context);
  assertNoError(problems);
  const tracking = kind === 'guardrail' ? null : spec.tracking;
  const runId = tracking && (tracking.runId ?? String(Date.now() * 1000));
  const notes = runId === null ? [] : [runIdNote(runId)];
  const planned = await planTables(context, tables, runId);
  return { plans: planned.plans, notes: [...notes, ...planned.notes] };
}

/** Creates what the target lacks for them. `runId` is null unless the run is tracked. */
export async function planTables(
  context: EngineContext,
  tables: TableNames[],
  runId: string | null,
): Promise<{ plans: CollectionPlan<Details>[]; notes: string[] }> {
  const { spec } = context;
  const notes = await createMissingSchema(context, tables);
  for (const keyspace of new Set(runId !== null ? tables.map(({ target }) => target.keyspace) : [])) {
    await createTrackingTables(context.target.cluster, keyspace);
  }
  const identitiesOf = await identitiesReader(context);
  const plans = await mapConcurrently(tables, TABLES_AT_ONCE, async (names): Promise<CollectionPlan<Details>> => {
    const [source, destination] = [titleOf(names.origin), titleOf(names.target)];
    const identities = await identitiesOf(names);
    const run = runId === null ? null : await chooseRun(context, names.target, runId, emptiedAt(identities.target));
    const details: Details = { ...names, numParts: spec.numParts, run, identities: forRecord(identities) };
    const size = await estimate(context.origin, await tableAt(context.origin, names.origin));
    return {
      id: digestOf(`${source} ${destination}`, 16),
      source,
      destination,
      task: 0,
      ...size,
      details,
    };
  });
  return { plans, notes };
}
