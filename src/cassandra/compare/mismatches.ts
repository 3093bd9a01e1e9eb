/** That a comparison has found rows to differ. Its findings go when the next one begins, and this stays. */
import type { CollectionWork } from '../../engine/work.js';
import type { JobRecord } from '../../job/job.js';
import { type CassandraSpec, filtersRows } from '../../spec/cassandra-spec.js';
import { changedSettings, type Fingerprint } from '../../spec/config.js';
import { digestOf } from '../../store/digest.js';
import type { JobPartitions } from '../../store/job-partitions.js';
import type { EngineContext } from '../job/context.js';

/** Of the comparison's job, under the name that format 2 gave it. Starting afresh does not clear it. */
const PARTITION = 'refutations';
/** The settings in which two jobs may differ, and still expect the same values of a table that both have. */
const NO_BEARING = ['writetime', 'ttl', 'trackRun', 'schema.*.keyspaceTable'];

export interface Mismatch {
  /** The id of the table's record. */
  table: string;
  fingerprint: Fingerprint;
  /** When a difference was last found, in milliseconds since the epoch. */
  at: number;
}

export async function noteMismatch(jobStore: JobPartitions, { job, collection }: CollectionWork): Promise<void> {
  if (job.kind !== 'compare') return;
  const mismatch: Mismatch = { table: collection.id, fingerprint: job.fingerprint, at: Date.now() };
  await jobStore.write(PARTITION, idOf(mismatch), mismatch);
}

/** Those that are about rows which this job covers too. */
export async function mismatchesFor(
  { jobStore, spec }: Pick<EngineContext, 'jobStore' | 'spec'>,
  job: JobRecord,
  table = '',
): Promise<Mismatch[]> {
  const all = await jobStore.sibling({ name: job.name, kind: 'compare' }).all<Mismatch>(PARTITION, table);
  return all.filter(({ fingerprint }) => covers(spec, job.fingerprint, fingerprint));
}

/** For a comparison that has read all of the table, and found it equal. */
export async function clearMismatches(
  context: Pick<EngineContext, 'jobStore' | 'spec'>,
  { job, collection }: CollectionWork,
): Promise<void> {
  const settled = await mismatchesFor(context, job, collection.id);
  if (settled.length > 0) await context.jobStore.remove(PARTITION, settled.map(idOf));
}

function covers({ filter }: CassandraSpec, own: Fingerprint, other: Fingerprint): boolean {
  const mayDiffer = filtersRows(filter) ? NO_BEARING : [...NO_BEARING, 'filter'];
  return changedSettings(own, other).every((setting) => mayDiffer.includes(setting));
}

function idOf({ table, fingerprint }: Mismatch): string {
  return `${table}.${digestOf(JSON.stringify(fingerprint))}`;
}
