import { problem, type Problem } from '../../engine/assessment.js';
import { DocferryError } from '../../messages/errors.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import type { Findings } from '../../store/findings.js';
import type { JobPartitions } from '../../store/job-partitions.js';
import { readTable } from '../catalog/read-table.js';
import { grantOf, seesUnmasked } from '../catalog/rights.js';
import { type Column, columnNamed, isKey, qualified, type Table, type TableName, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { type ColumnMapping, mapTables } from '../mapping/columns.js';
import { Reshaper } from '../mapping/reshaper.js';
import { TargetTable } from '../mapping/target-table.js';
import type { ClusterSide, EngineContext, TableNames, TableRecord } from './context.js';

/** An origin table and its target, with both schemas as they are now. */
export interface TablePair {
  mapping: ColumnMapping;
  reshaper: Reshaper;
  target: TargetTable;
  targetCluster: Cluster;
  /** A row has the same token on both sides. */
  keepsTokens: boolean;
  /** A comparison passes over a column that JSON is extracted to, where it is filled already. */
  leavesFilledJson: boolean;
  /** Which counters may lose what the target has counted. `restored` are those that it lacked before they were written. */
  windsBack: 'any' | 'restored' | 'none';
  /** The target's columns that nothing fills, and that the config does not leave to others. They must hold no value. */
  unfilled: Column[];
  /** Each cell is to expire with its original. */
  keepsTtls: boolean;
  writesAtPresentTime: boolean;
  /** Rows in a batch; null lets docferry choose. */
  batchSize: number | null;
  jobStore: JobPartitions;
  findings: Findings;
}

export async function tableAt({ cluster }: ClusterSide, name: TableName): Promise<Table> {
  const table = await readTable(cluster, name);
  if (table) return table;
  throw new DocferryError('failed', `The ${cluster.side} has no table ${titleOf(name)}.`, 'Create it, and run again.');
}

export async function loadMapping(
  context: Pick<EngineContext, 'converters' | 'origin' | 'spec' | 'target'>,
  names: TableNames,
): Promise<ColumnMapping> {
  const [origin, target] = await Promise.all([
    tableAt(context.origin, names.origin),
    tableAt(context.target, names.target),
  ]);
  const mapping = await mappingTo(context, origin, target);
  const filled = mapping.columnSources.map((columnSource) => columnSource.target);
  const read = [...filled, ...unfilledColumns(context.spec, mapping)];
  mapping.problems.push(...(await maskProblems(context.target.cluster, target, read)));
  return mapping;
}

function unfilledColumns(spec: CassandraSpec, { target, columnSources }: ColumnMapping): Column[] {
  if (spec.existingDocuments === 'others' || spec.extractJson?.exclusive) return [];
  const named = [
    ...columnSources.map((source) => source.target),
    ...spec.skip.map((name) => columnNamed(target, name)),
  ];
  return target.columns.filter((column) => !isKey(column) && !named.includes(column));
}

export function keepsTokens(
  { origin, target }: Pick<EngineContext, 'origin' | 'target'>,
  mapping: ColumnMapping,
): boolean {
  return mapping.keepsPartitions && origin.ring.partitioner === target.ring.partitioner;
}

/** It asks the target nothing, so that table need not exist yet. */
export async function mappingTo(
  context: Pick<EngineContext, 'converters' | 'origin' | 'spec'>,
  origin: Table,
  target: Table,
): Promise<ColumnMapping> {
  const mapping = mapTables(context.spec, context.converters, origin, target);
  mapping.problems.push(...(await maskProblems(context.origin.cluster, origin, mapping.selected)));
  return mapping;
}

/** A masked value looks like any other, so it would be copied, or compared, in place of the real one. */
export async function maskProblems(cluster: Cluster, table: Table, read: Column[]): Promise<Problem[]> {
  const columns = read.filter(({ mask }) => mask !== null);
  const masked = columns.map(({ name }) => name);
  if (masked.length === 0 || (await seesUnmasked(cluster, table))) return [];
  const message = `The ${cluster.side} masks ${masked.join(', ')} for the role ${cluster.role}, so docferry cannot read the real values.`;
  const grant = grantOf(cluster, ['UNMASK'], qualified(table));
  const remedy = columns.some(isKey) ? grant : `${grant} Or name them in schema.origin.column.skip.`;
  return [problem('error', titleOf(table), message, remedy)];
}

/**
 * CDM finds no writetime in a table whose values are all unfrozen collections and UDTs, so its corrections bear the
 * present time and overrule whatever the target holds. Those who set `autocorrect.*` for such a table count on that.
 */
function withCorrectionTime(
  { kind, spec }: Pick<EngineContext, 'kind' | 'spec'>,
  { selected }: ColumnMapping,
): CassandraSpec {
  const corrects = kind === 'compare' && (spec.autocorrect.missing || spec.autocorrect.mismatch);
  const hasWritetime = spec.useCollections || selected.some((column) => !isKey(column) && !column.type.multiCell);
  return corrects && !hasWritetime && !selected.every(isKey) && spec.writetime.from === 'cell'
    ? { ...spec, writetime: { from: 'server' } }
    : spec;
}

function countersToWindBack({ kind, spec }: Pick<EngineContext, 'kind' | 'spec'>): TablePair['windsBack'] {
  if (spec.overwriteCounters || (kind === 'compare' && spec.autocorrect.mismatch)) return 'any';
  return spec.autocorrect.missingCounter ? 'restored' : 'none';
}

export function assertNoError(problems: Problem[]): void {
  const error = problems.find(({ severity }) => severity === 'error');
  if (error) throw new DocferryError('failed', `${error.subject}: ${error.message}`, error.remedy);
}

/** Reads both schemas afresh, so that a corrected table is seen as it is now. */
export async function loadTablePair(context: EngineContext, record: TableRecord): Promise<TablePair> {
  const mapping = await loadMapping(context, record.details);
  assertNoError(mapping.problems);
  const target = new TargetTable(mapping);
  const { jobStore } = context;
  const spec = withCorrectionTime(context, mapping);
  return {
    mapping,
    reshaper: new Reshaper(spec, mapping, target),
    target,
    targetCluster: context.target.cluster,
    keepsTokens: keepsTokens(context, mapping),
    leavesFilledJson: context.kind === 'compare' && !spec.extractJson?.overwrite,
    windsBack: countersToWindBack(context),
    unfilled: unfilledColumns(spec, mapping),
    keepsTtls: spec.ttl.from === 'cell',
    writesAtPresentTime: spec.writetime.from === 'server',
    batchSize: spec.batchSize,
    jobStore,
    findings: jobStore.findingsOf(record.id),
  };
}
