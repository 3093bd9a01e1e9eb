import { mapConcurrently } from '../../batching/concurrency.js';
import type { Assessment, PlannedCollection, PlannedServer, Problem } from '../../engine/assessment.js';
import { problem } from '../../engine/assessment.js';
import type { JobOptions } from '../../job/job.js';
import type { TableRight } from '../catalog/rights.js';
import { MURMUR3_MINIMUM } from '../catalog/ring.js';
import { type Table, titleOf } from '../catalog/tables.js';
import { classifyError, isInvalid, isUnauthorized } from '../connection/errors.js';
import type { ClusterSide, EngineContext, TableNames } from '../job/context.js';
import { maskProblems, tableAt } from '../job/table-pair.js';
import { tokenBounds } from '../job/token-ranges.js';
import { type ColumnMapping, isWorkable, unskippedColumns } from '../mapping/columns.js';
import { withAcceptingLine } from '../mapping/losses.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { TargetTable } from '../mapping/target-table.js';
import { unreadColumns } from '../mapping/unread-stamps.js';
import { wantedIndexes } from '../schema/indexes.js';
import { createsSchema, missingSchema, type MissingSchema, plannedMapping, statementsOf } from '../schema/missing.js';
import { discover, TABLES_AT_ONCE } from './discover.js';
import { estimate } from './estimate.js';
import { tableLosses, unmatchedSkips, unreadTtlProblems } from './losses.js';
import { jobRightProblems, tableRightProblems } from './rights.js';

export async function assess(context: EngineContext, options: JobOptions): Promise<Assessment> {
  const { tables, problems } = await discover(context);
  problems.push(...jobProblems(context, options));
  const missing = await missingSchema(context, tables);
  problems.push(...missing.problems, ...(await jobRightProblems(context, tables, missing)));
  const assessed = await mapConcurrently(tables, TABLES_AT_ONCE, (names) =>
    assessTable(context, options, names, missing),
  );
  problems.push(...assessed.flatMap((each) => each.problems));
  const mappings = assessed.flatMap(({ mapping }) => mapping ?? []);
  if (writes(context, options) && mappings.length === tables.length)
    problems.push(...unmatchedSkips(context.spec, mappings));
  const collections = assessed.map(({ planned }) => planned);
  const statements = [...statementsOf(missing), ...assessed.flatMap(({ indexCql }) => indexCql)];
  const server = ({ cluster, ring }: ClusterSide, role: PlannedServer['role']): PlannedServer => ({
    label: cluster.side,
    address: cluster.address,
    role,
    description: `Cassandra ${ring.version}, ${ring.partitioner}`,
    oplogWindowSeconds: null,
  });
  const servers = [server(context.origin, 'source'), server(context.target, 'destination')];
  return {
    name: context.spec.name,
    online: false,
    servers,
    collections,
    problems: withAcceptingLine(context.spec, problems),
    estimate: null,
    ...(statements.length > 0 && { statements }),
  };
}

function jobProblems(context: Pick<EngineContext, 'kind' | 'origin' | 'spec'>, options: JobOptions): Problem[] {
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

interface AssessedTable {
  planned: PlannedCollection;
  problems: Problem[];
  indexCql: string[];
  /** Absent where the assessment ended before it. */
  mapping?: ColumnMapping;
}

function writes({ kind, spec }: EngineContext, options: JobOptions): boolean {
  return kind === 'migrate' || options.repair || spec.autocorrect.missing || spec.autocorrect.mismatch;
}

async function assessTable(
  context: EngineContext,
  options: JobOptions,
  names: TableNames,
  missing: MissingSchema,
): Promise<AssessedTable> {
  const { origin, target, spec, kind } = context;
  const [source, destination] = [titleOf(names.origin), titleOf(names.target)];
  const unsized = { estimatedDocuments: 0, estimatedBytes: 0 };
  const planned: PlannedCollection = {
    source,
    destination,
    kind: 'table',
    ...unsized,
    indexes: [],
    ownership: 'owned',
  };
  const targetRights: TableRight[] = writes(context, options) ? ['SELECT', 'MODIFY'] : ['SELECT'];
  const problems = [
    ...(await tableRightProblems(origin.cluster, names.origin, ['SELECT'])),
    ...(kind === 'guardrail' ? [] : await tableRightProblems(target.cluster, names.target, targetRights)),
  ];
  if (problems.length > 0) return { planned, problems, indexCql: [] };

  const table = await tableAt(origin, names.origin);
  Object.assign(planned, await estimate(origin, table));
  problems.push(...(await conditionProblems(context, table)));
  if (kind === 'guardrail') {
    problems.push(...(await maskProblems(origin.cluster, table, unskippedColumns(spec, table))));
    return { planned, problems, indexCql: [] };
  }
  const mapping = await plannedMapping(context, names, missing);
  problems.push(...mapping.problems, ...(await rivalProblems(context, mapping)));
  if (!isWorkable(mapping)) return { planned, problems, indexCql: [], mapping };
  problems.push(...(await tableLosses(context, mapping)), ...filterNotes(context, mapping));
  if (writes(context, options)) problems.push(...(await unreadTtlProblems(context, mapping)));

  const wanted = createsSchema(context) ? await wantedIndexes(context, mapping) : [];
  const lacked = wanted.flatMap(({ name, cql }) => (cql ? { name, cql } : []));
  if (lacked.length > 0) problems.push(...(await tableRightProblems(target.cluster, names.target, ['ALTER'])));
  const indexes = lacked.map(({ name }) => name);
  return { planned: { ...planned, indexes }, problems, indexCql: lacked.map(({ cql }) => cql), mapping };
}

function filterNotes({ spec }: EngineContext, mapping: ColumnMapping): Problem[] {
  const unread = unreadColumns(mapping).map(({ name }) => name);
  if (spec.filter.minWritetime === null || unread.length === 0) return [];
  const message = `The origin does not tell the writetime of ${unread.join(', ')}, so a row with such a value passes filter.java.writetime.min whatever its age.`;
  return [problem('note', titleOf(mapping.origin), message)];
}

async function conditionProblems({ origin, spec }: EngineContext, table: Table): Promise<Problem[]> {
  if (spec.filter.where === null) return [];
  const token = origin.ring.tokenBytes(1n);
  const statement = { query: scanOf(new Selection(table, [], []), spec.filter.where), params: [token, token] };
  try {
    await origin.cluster.read(statement, { size: 1 });
    return [];
  } catch (error) {
    if (!isInvalid(error) && !isUnauthorized(error)) throw error;
    const message = `The whereCondition is refused: ${classifyError(error).message}`;
    return [problem('error', titleOf(table), message, 'Write it as it would follow AND in CQL.')];
  }
}

async function rivalProblems({ jobStore, kind, spec }: EngineContext, mapping: ColumnMapping): Promise<Problem[]> {
  if (kind !== 'compare' || !(spec.autocorrect.missing || spec.autocorrect.mismatch)) return [];
  const migration = await jobStore.sibling({ name: spec.name, kind: 'migrate' }).job();
  if (migration?.state !== 'running' || !new TargetTable(mapping).accumulates) return [];
  const message = 'Its migration is unfinished, and two writers could add to a counter or list twice.';
  return [problem('error', titleOf(mapping.origin), message, 'Finish or abort it first.')];
}
