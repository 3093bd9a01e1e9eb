import type { CollectionRecord } from '../model/collection.js';
import { DocferryError } from '../model/errors.js';
import type { Details, Endpoint, EngineContext, TablePair } from './context.js';
import { Reshaper } from './data/reshaper.js';
import type { Selection } from './data/selection.js';
import { TargetTable } from './data/target-table.js';
import type { Mapping } from './plan/mapping.js';
import { mapTables } from './plan/mapping.js';
import type { Part, Parts } from './ring.js';
import { divide } from './ring.js';
import type { Table, TableName } from './schema.js';
import { readTable, titleOf, tokenOf } from './schema.js';

/** One table's way from origin to target. */
export interface Route {
  context: EngineContext;
  mapping: Mapping;
  reshaper: Reshaper;
  target: TargetTable;
}

export function detailsOf({ details }: CollectionRecord): Details {
  return details as unknown as Details;
}

export async function tableAt({ cluster }: Endpoint, name: TableName): Promise<Table> {
  const table = await readTable(cluster, name);
  if (table) return table;
  throw new DocferryError('failed', `The ${cluster.side} has no table ${titleOf(name)}.`, 'Create it, and run again.');
}

export async function loadMapping(context: EngineContext, pair: TablePair): Promise<Mapping> {
  const [origin, target] = await Promise.all([
    tableAt(context.origin, pair.origin),
    tableAt(context.target, pair.target),
  ]);
  return mapTables(context.spec, context.converters, origin, target);
}

/** Reads both schemas afresh, so that a mended table is seen as it is now. */
export async function loadRoute(context: EngineContext, record: CollectionRecord): Promise<Route> {
  const mapping = await loadMapping(context, detailsOf(record));
  const problem = mapping.problems.find(({ severity }) => severity === 'error');
  if (problem) throw new DocferryError('failed', `${problem.subject}: ${problem.message}`, problem.remedy);
  const target = new TargetTable(mapping);
  return { context, mapping, target, reshaper: new Reshaper(context.spec, mapping, target) };
}

export function tokenBounds({ spec, origin }: EngineContext): Part {
  return { min: BigInt(spec.filter.minToken ?? origin.ring.min), max: BigInt(spec.filter.maxToken ?? origin.ring.max) };
}

/** The query for an inclusive range of tokens. The user's condition has a line to itself, as it may end in a comment. */
export function scanOf({ text, table }: Selection, where: string | null): string {
  const range = `${text} WHERE ${tokenOf(table)} >= ? AND ${tokenOf(table)} <= ?`;
  return where === null ? range : `${range} AND ${where}\nALLOW FILTERING`;
}

/** The parts of the origin that the job covers: all, or what an earlier run left. */
export async function partsOf(context: EngineContext, record: CollectionRecord): Promise<Parts> {
  const { run, numParts } = detailsOf(record);
  if (!run?.previous) return divide(tokenBounds(context), numParts);
  const kept = await context.ledger.read<[string, string][]>('marks', `${record.id}.parts`);
  if (!kept)
    throw new DocferryError('failed', 'The store has lost this rerun’s token ranges.', 'Begin again with --restart.');
  return kept.map(([min, max]) => ({ min: BigInt(min), max: BigInt(max) }));
}

export function keepParts({ ledger }: EngineContext, record: CollectionRecord, parts: Part[]): Promise<void> {
  return ledger.write(
    'marks',
    `${record.id}.parts`,
    parts.map(({ min, max }) => [String(min), String(max)]),
  );
}
