import type { Assessment, PlannedServer, Preview, Problem } from '../../model/assessment.js';
import { runIdNote } from '../../model/cdm-counters.js';
import type { CollectionSeed } from '../../model/collection.js';
import { mapConcurrently } from '../../model/concurrency.js';
import { DocferryError } from '../../model/errors.js';
import type { JobOptions } from '../../model/job.js';
import { jobId } from '../../model/job.js';
import type { Json } from '../../model/json.js';
import { digestOf, Ledger } from '../../store/ledger.js';
import { classifyError, isInvalid } from '../connection/errors.js';
import type { Value } from '../connection/raw-rows.js';
import type { Details, Endpoint, EngineContext, TablePair } from '../context.js';
import { Reshaper } from '../data/reshaper.js';
import { Selection } from '../data/selection.js';
import { TargetTable } from '../data/target-table.js';
import { MURMUR3_MINIMUM } from '../ring.js';
import { loadMapping, scanOf, tableAt, tokenBounds } from '../route.js';
import type { Column, Table } from '../schema.js';
import { titleOf } from '../schema.js';
import { chooseRun, createTrackingTables } from '../tracking.js';
import { formatLiteral } from '../values/literal.js';
import { discover } from './discover.js';
import { estimate } from './estimate.js';

const TABLES_AT_ONCE = 4;

export async function assess(context: EngineContext, options: JobOptions): Promise<Assessment> {
  const { pairs, problems } = await discover(context);
  problems.push(...jobProblems(context, options));
  const collections = await mapConcurrently(pairs, TABLES_AT_ONCE, async (pair) => {
    const table = await tableAt(context.origin, pair.origin);
    problems.push(...(await tableProblems(context, pair, table)));
    const names = { source: titleOf(pair.origin), destination: titleOf(pair.target) };
    return {
      ...names,
      kind: 'table',
      ...(await estimate(context.origin, table)),
      indexes: [],
      ownership: 'owned' as const,
    };
  });
  const server = ({ cluster, ring }: Endpoint, role: PlannedServer['role']): PlannedServer => ({
    label: cluster.side,
    address: cluster.address,
    role,
    description: `Cassandra ${ring.version}, ${ring.partitioner}`,
    oplogWindowSeconds: null,
  });
  const servers = [server(context.origin, 'source'), server(context.target, 'destination')];
  return { name: context.spec.name, online: false, servers, collections, problems, estimate: null };
}

function jobProblems(context: EngineContext, options: JobOptions): Problem[] {
  const { spec, kind, origin } = context;
  const problems: Problem[] = [];
  const refuse = (subject: string, message: string, remedy: string): void =>
    void problems.push({ severity: 'error', subject, message, remedy });
  const { min, max } = tokenBounds(context);
  if (min < origin.ring.min || max > origin.ring.max || min > max || max === MURMUR3_MINIMUM) {
    const remedy = `Under ${origin.ring.partitioner}, tokens run from ${origin.ring.min} to ${origin.ring.max}.`;
    refuse('filter.cassandra.partition', 'These bounds are not within the origin’s ring.', remedy);
  }
  if (options.deleteExtra) refuse('--delete-extra', 'docferry never deletes from Cassandra.', 'Leave it out.');
  if (kind === 'guardrail' && (options.sizeLimitBytes ?? spec.guardrailBytes) === null) {
    refuse('guardrail', 'No limit is set.', 'Set spark.cdm.feature.guardrail.colSizeInKB, or give --limit.');
  }
  return problems;
}

async function tableProblems(context: EngineContext, pair: TablePair, table: Table): Promise<Problem[]> {
  const { origin, spec, kind, ledger } = context;
  const problems: Problem[] = [];
  const refuse = (message: string, remedy: string): void =>
    void problems.push({ severity: 'error', subject: titleOf(table), message, remedy });
  if (spec.filter.where !== null) {
    const token = origin.ring.tokenBytes(1n);
    const statement = { query: scanOf(new Selection(table, [], []), spec.filter.where), params: [token, token] };
    await origin.cluster.read(statement, { size: 1 }).catch((error: unknown) => {
      if (!isInvalid(error)) throw error;
      refuse(
        `The whereCondition is refused: ${classifyError(error).message}`,
        'Write it as it would follow AND in CQL.',
      );
    });
  }
  if (kind === 'guardrail') return problems;
  const mapping = await loadMapping(context, pair);
  if (kind === 'compare' && (spec.autocorrect.missing || spec.autocorrect.mismatch)) {
    const migration = await new Ledger(ledger.store, jobId({ name: spec.name, kind: 'migrate' })).job();
    if (migration?.state === 'running' && new TargetTable(mapping).accumulates) {
      refuse(
        'Its migration is unfinished, and two writers could add to a counter or list twice.',
        'Finish or abort it first.',
      );
    }
  }
  return [...problems, ...mapping.problems];
}

export async function enroll(context: EngineContext): Promise<{ seeds: CollectionSeed[]; notes: string[] }> {
  const { spec, kind } = context;
  const { pairs, problems } = await discover(context);
  const [problem] = problems;
  if (problem) throw new DocferryError('failed', `${problem.subject}: ${problem.message}`, problem.remedy);
  const tracking = kind === 'guardrail' ? null : spec.tracking;
  const runId = tracking && (tracking.runId ?? String(Date.now() * 1000));
  const notes = runId === null ? [] : [runIdNote(runId)];
  for (const keyspace of new Set(tracking ? pairs.map(({ target }) => target.keyspace) : [])) {
    await createTrackingTables(context.target.cluster, keyspace);
  }
  const seeds = await mapConcurrently(pairs, TABLES_AT_ONCE, async (pair): Promise<CollectionSeed> => {
    const [source, destination] = [titleOf(pair.origin), titleOf(pair.target)];
    const run = runId === null ? null : await chooseRun(context, pair.target, runId);
    if (run?.previous)
      notes.push(`${source}: only the token ranges that run ${run.previous} left unfinished are covered.`);
    const details: Details = { ...pair, numParts: spec.numParts, run };
    const size = await estimate(context.origin, await tableAt(context.origin, pair.origin));
    return {
      id: digestOf(`${source} ${destination}`, 16),
      source,
      destination,
      task: 0,
      ...size,
      details: details as unknown as Json,
    };
  });
  return { seeds, notes };
}

export async function preview(context: EngineContext, size: number): Promise<Preview[]> {
  const { origin, spec } = context;
  const shown = (columns: Column[], values: Value[]): Record<string, string> =>
    Object.fromEntries(columns.map(({ name, type }, index) => [name, formatLiteral(type, values[index] ?? null)]));
  const previews: Preview[] = [];
  for (const pair of (await discover(context)).pairs) {
    const mapping = await loadMapping(context, pair);
    if (mapping.problems.some(({ severity }) => severity === 'error')) continue;
    const reshaper = new Reshaper(spec, mapping, new TargetTable(mapping));
    const { min, max } = tokenBounds(context);
    const params = [min, max].map((token) => origin.ring.tokenBytes(token));
    const { rows } = await origin.cluster.read(
      { query: scanOf(reshaper.selection, spec.filter.where), params },
      { size },
    );
    for (const row of rows.all()) {
      const { entries, rejections } = reshaper.reshape([row]);
      const after = entries.flatMap(({ units }) =>
        units.map(({ shape, key, cells }) =>
          shown([...shape.key, ...shape.columns], [...key, ...cells.map((cell) => cell?.value ?? null)]),
        ),
      );
      const before = shown(mapping.selected, row.slice(1));
      previews.push({ source: titleOf(pair.origin), before, after, rejection: rejections[0]?.reason ?? null });
    }
  }
  return previews;
}
