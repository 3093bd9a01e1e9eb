/** CDM's `cdm_run_info` and `cdm_run_details`. They serve users' scripts and reruns; resuming does not depend on them. */
import { chunked } from '../../batching/chunks.js';
import { mapConcurrently } from '../../batching/concurrency.js';
import { cdmCounters } from '../../job/cdm-counters.js';
import { DocferryError } from '../../messages/errors.js';
import { divide, listOf, type Part } from '../catalog/ring.js';
import { quote, type TableName, tablesOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { repeated } from '../connection/retry.js';
import type { Details, EngineContext, TableRecord } from './context.js';
import { keepParts, tokenBounds } from './token-ranges.js';

export type PartStatus = 'NOT_STARTED' | 'STARTED' | 'PASS' | 'FAIL' | 'DIFF' | 'DIFF_CORRECTED';

const TABLES = {
  cdm_run_info:
    'table_name text, run_id bigint, run_type text, prev_run_id bigint, start_time timestamp, end_time timestamp, ' +
    'run_info text, status text, PRIMARY KEY (table_name, run_id)',
  cdm_run_details:
    'table_name text, run_id bigint, start_time timestamp, token_min bigint, token_max bigint, status text, ' +
    'run_info text, PRIMARY KEY ((table_name, run_id), token_min)',
};
export const TRACKING_TABLES = Object.keys(TABLES);

const OF_RUN = 'table_name = ? AND run_id = ?';
const PARTS_PER_BATCH = 200;

interface RunRow {
  run_id: bigint;
  prev_run_id: bigint | null;
  /** In microseconds, by the cluster's clock where docferry wrote it. */
  started: bigint | null;
  run_type: string;
  status: string;
  run_info: string | null;
}

export async function createTrackingTables(cluster: Cluster, keyspace: string): Promise<void> {
  // Even with IF NOT EXISTS, the statement takes the right to create.
  const present = await tablesOf(cluster, keyspace);
  for (const [name, columns] of Object.entries(TABLES).filter(([each]) => !present.includes(each))) {
    await cluster.changeSchema(`CREATE TABLE IF NOT EXISTS ${quote(keyspace)}.${name} (${columns})`);
  }
}

function runTypeOf({ kind }: Pick<EngineContext, 'kind'>): string {
  return kind === 'compare' ? 'VALIDATE' : 'MIGRATE';
}

/** The columns are 64 bits wide, so RandomPartitioner's tokens are cut short, as CDM cuts them. */
function stored(token: bigint): bigint {
  return BigInt.asIntN(64, token);
}

/** Decides which earlier run, if any, this one completes. `emptiedAt` is the target's, in milliseconds. */
export async function chooseRun(
  context: Pick<EngineContext, 'kind' | 'spec' | 'target'>,
  { keyspace, table }: TableName,
  id: string,
  emptiedAt: number,
): Promise<Details['run']> {
  const { previousRunId, autoRerun } = context.spec.tracking ?? {};
  const columns = 'run_id, prev_run_id, writetime(start_time) AS started, run_type, status, run_info';
  const query = `SELECT ${columns} FROM ${quote(keyspace)}.cdm_run_info WHERE table_name = ?`;
  const runs = await context.target.cluster.query<RunRow>(query, [table]);
  const runWith = (wanted: string): RunRow | undefined => runs.find(({ run_id }) => String(run_id) === wanted);
  if (runWith(id)) {
    throw new DocferryError(
      'failed',
      `Run ${id} exists already for ${table}.`,
      'Give another trackRun.runId, or none.',
    );
  }
  const latest = runs.findLast(({ run_type }) => run_type === runTypeOf(context));
  const fellShort = latest?.status !== 'ENDED' || /Partitions Failed: [1-9]/.test(latest.run_info ?? '');
  const previous = previousRunId ? runWith(previousRunId) : autoRerun && fellShort ? latest : undefined;
  // A copy's record does not say that any range was compared.
  const isNoCheck = context.kind === 'compare' && previous?.run_type !== runTypeOf(context);
  if (!previous || previous.status === 'NOT_STARTED' || isNoCheck) return { id, previous: null };
  const followsEmptying = lineageOf(previous, runs).some(({ started }) => Number(started) < emptiedAt * 1000);
  if (context.kind === 'compare') return { id, previous: followsEmptying ? null : String(previous.run_id) };
  // What that run has passed may have been deleted since, or copied under another filter.
  return { id, previous: String(previous.run_id), comparesAll: true };
}

/** The run, and those whose finished parts it has built on. */
function lineageOf(run: RunRow, runs: RunRow[]): RunRow[] {
  const others = runs.filter((each) => each !== run);
  const earlier = others.find(({ run_id, run_type }) => run_id === run.prev_run_id && run_type === run.run_type);
  return earlier && earlier.status !== 'NOT_STARTED' ? [run, ...lineageOf(earlier, others)] : [run];
}

/** One table's tracked run. */
export class TrackedRun {
  private readonly cluster: Cluster;
  private readonly info: string;
  private readonly details: string;
  private readonly key: [string, bigint];

  private constructor(
    private readonly context: EngineContext,
    private readonly record: TableRecord,
    private readonly run: NonNullable<Details['run']>,
  ) {
    const { keyspace, table } = record.details.target;
    this.cluster = context.target.cluster;
    this.info = `${quote(keyspace)}.cdm_run_info`;
    this.details = `${quote(keyspace)}.cdm_run_details`;
    this.key = [table, BigInt(run.id)];
  }

  static of(context: EngineContext, record: TableRecord): TrackedRun | null {
    const { run } = record.details;
    return run && new TrackedRun(context, record, run);
  }

  async start(): Promise<void> {
    const { context, record, run } = this;
    const all = listOf(divide(tokenBounds(context), record.details.numParts));
    const sampled = all.map((part) => this.sampled(part));
    const parts = run.previous ? await this.leftBy(BigInt(run.previous), sampled) : all;
    if (run.previous) await keepParts(context, record, parts);
    const fields = 'run_type = ?, prev_run_id = ?, start_time = ?, status = ?';
    // As in CDM, a run that was asked for is recorded even if it was not found.
    const previous = BigInt(run.previous ?? context.spec.tracking?.previousRunId ?? 0);
    await this.setInfo(fields, [runTypeOf(context), previous, new Date(), 'NOT_STARTED']);
    await this.setStatus(parts.map((part) => [part, 'NOT_STARTED']));
    await this.setInfo('status = ?', ['STARTED']);
  }

  async setStatus(statuses: [Part, PartStatus][]): Promise<void> {
    const query = `UPDATE ${this.details} SET token_max = ?, status = ?, start_time = ? WHERE ${OF_RUN} AND token_min = ?`;
    const statements = statuses.map(([part, status]) => {
      const { min, max } = this.run.previous ? part : this.sampled(part);
      const started = status === 'NOT_STARTED' ? undefined : new Date();
      return { query, params: [stored(max), status, started, ...this.key, stored(min)] };
    });
    await mapConcurrently(chunked(statements, PARTS_PER_BATCH), 4, (some) => repeated(() => this.cluster.write(some)));
  }

  async end(outcome: 'completed' | 'blocked'): Promise<void> {
    const { context, record } = this;
    const { rejected } = await context.jobStore.findingsOf(record.id).count();
    const counters = cdmCounters(context.kind, record.tallies, { rejected, blocked: Number(outcome === 'blocked') });
    const summary = counters.map(({ name, count }) => `${name}: ${count}`).join('; ');
    await this.setInfo('end_time = ?, run_info = ?, status = ?', [new Date(), summary, 'ENDED']);
  }

  /** The share that `token.percent` leaves. CDM records that, and a rerun reads all of it. */
  private sampled({ min, max }: Part): Part {
    return { min, max: min + ((max - min) * BigInt(this.context.spec.filter.percent)) / 100n };
  }

  private async setInfo(assignments: string, values: unknown[]): Promise<void> {
    await this.cluster.query(`UPDATE ${this.info} SET ${assignments} WHERE ${OF_RUN}`, [...values, ...this.key]);
  }

  private async leftBy(previous: bigint, all: Part[]): Promise<Part[]> {
    const query = `SELECT token_min, token_max, status FROM ${this.details} WHERE ${OF_RUN}`;
    const rows = await this.cluster.query<{ token_min: bigint; token_max: bigint; status: string }>(query, [
      this.key[0],
      previous,
    ]);
    if (rows.length === 0) return all;
    const isDone = ({ status }: { status: string }): boolean => status === 'PASS' || status === 'DIFF_CORRECTED';
    let left = rows.filter((row) => !isDone(row)).map(({ token_min: min, token_max: max }) => ({ min, max }));
    if (stored(this.context.origin.ring.max) !== this.context.origin.ring.max) {
      // Tokens that were cut short cannot be read back: a part is left out only if it is recognised as done.
      const done = new Set(rows.filter(isDone).map(({ token_min, token_max }) => `${token_min} ${token_max}`));
      left = all.filter(({ min, max }) => !done.has(`${stored(min)} ${stored(max)}`));
    }
    return left.flatMap((part) => listOf(divide(part, this.context.spec.tracking?.rerunMultiplier ?? 1)));
  }
}
