/** Tables that `keyspace.*` covers, and that have appeared at the origin since the job listed its own. */
import type { Work } from '../engine/work.js';
import { freshRecord } from '../job/collection-record.js';
import { titleOf } from './catalog/tables.js';
import type { EngineContext, TableNames, TableRecord } from './job/context.js';
import { assess } from './plan/assess.js';
import type { Discovery } from './plan/discover.js';
import { discover } from './plan/discover.js';
import { planTables } from './start.js';

export interface NewTables {
  /** A sentence for each table that the job has taken on. */
  added: string[];
  /** Why it cannot take them on, with the remedies. */
  refusals: string[];
  targetOnly: string[];
}

export function appearanceOf({ origin }: TableNames): string {
  return `The table ${titleOf(origin)} has appeared at the origin.`;
}

export async function newTables(context: EngineContext, records: TableRecord[]): Promise<TableNames[]> {
  return unrecorded(await discover(context), records);
}

/** They pass the same checks as those that the job began with. */
export async function addNewTables(context: EngineContext, { job }: Work): Promise<NewTables> {
  const { jobStore } = context;
  const [discovery, records] = await Promise.all([discover(context), jobStore.collections()]);
  const { targetOnly } = discovery;
  const tables = unrecorded(discovery, records);
  if (tables.length === 0) return { added: [], refusals: [], targetOnly };
  const { problems } = await assess(context, job.options);
  const errors = problems.filter(({ severity }) => severity === 'error');
  const added = tables.map(appearanceOf);
  if (errors.length > 0 || unrecorded({ ...discovery, tables: [] }, records).length > 0) {
    const reasons = errors.map(({ subject, message, remedy }) => `${subject}: ${message} ${remedy ?? ''}`.trim());
    return { added: [], refusals: [...added, ...reasons], targetOnly };
  }
  const { plans, notes } = await planTables(context, tables, records[0]?.details.run?.id ?? null);
  await jobStore.addCollections(plans.map((plan) => freshRecord(job, plan)));
  if (notes.length > 0) await jobStore.updateJob((stored) => ({ ...stored, notes: [...stored.notes, ...notes] }));
  return { added, refusals: [], targetOnly };
}

function unrecorded({ tables, refused }: Discovery, records: TableRecord[]): TableNames[] {
  const known = new Set(records.map(({ source, destination }) => `${source} ${destination}`));
  return [...tables, ...refused].filter(({ origin, target }) => !known.has(`${titleOf(origin)} ${titleOf(target)}`));
}
