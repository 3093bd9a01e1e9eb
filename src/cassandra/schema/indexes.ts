/** Secondary indexes. They are built after the copy, which is quicker than keeping them up during it. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { CollectionWork } from '../../engine/work.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { TransientError } from '../../messages/errors.js';
import { qualified, quote, quoteText, type TableName } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import { isRefusal } from '../connection/errors.js';
import type { Details, EngineContext, TableRecord } from '../job/context.js';
import { loadMapping } from '../job/table-pair.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { lossProblem } from '../mapping/losses.js';
import { unquoted } from '../values/types.js';
import { literalOf } from './cql.js';
import { refusalOf } from './create.js';
import { createsSchema } from './missing.js';

const POLL_MS = 250;
/** After this, the step fails and is tried again, so that `status` shows what it waits for. */
const PATIENCE_MS = 20_000;

interface Index {
  table: string;
  name: string;
  /** Null for a custom index of whole rows. */
  column: string | null;
  /** `keys`, `values`, `entries` or `full`, for a collection. */
  part: string | null;
  className: string | null;
  options: Record<string, string>;
}

export interface WantedIndex {
  name: string;
  /** Null if the target has it. */
  cql: string | null;
}

type Sides = Pick<EngineContext, 'origin' | 'target'>;

async function indexesIn(cluster: Cluster, keyspace: string): Promise<Index[]> {
  const rows = await cluster.query<{ table_name: string; index_name: string; options: Record<string, string> | null }>(
    'SELECT table_name, index_name, options FROM system_schema.indexes WHERE keyspace_name = ?',
    [keyspace],
  );
  return rows.map((row) => {
    const { target, class_name: className = null, ...options } = row.options ?? {};
    const [, part = null, column = target] = /^(keys|values|entries|full)\((.*)\)$/s.exec(target ?? '') ?? [];
    return {
      table: row.table_name,
      name: row.index_name,
      column: column ? unquoted(column) : null,
      part,
      className,
      options,
    };
  });
}

/** The origin's indexes on the columns that are copied, by the names that they have or get at the target. */
export async function wantedIndexes({ origin, target }: Sides, mapping: ColumnMapping): Promise<WantedIndex[]> {
  const [models, present] = await Promise.all([
    indexesIn(origin.cluster, mapping.origin.keyspace),
    indexesIn(target.cluster, mapping.target.keyspace),
  ]);
  const { table } = mapping.target;
  return models
    .filter((model) => model.table === mapping.origin.table)
    .flatMap((model): WantedIndex[] => {
      const fed = mapping.columnSources.find((each) => each.from === 'column' && each.origin.name === model.column);
      if (!fed && model.column !== null) return [];
      const column = fed?.target.name ?? null;
      const isLike = (index: Index): boolean =>
        index.table === table &&
        index.column === column &&
        index.part === model.part &&
        !index.className === !model.className;
      const like = present.find(isLike);
      if (like) return [{ name: like.name, cql: null }];
      // The name of an index is unique in its keyspace.
      const name = present.some((index) => index.name === model.name) ? `${table}_${model.name}` : model.name;
      return [{ name, cql: indexCql(mapping.target, { ...model, name, column }) }];
    });
}

function indexCql(table: TableName, { name, column, part, className, options }: Index): string {
  const target = column === null ? '' : part ? `${part}(${quote(column)})` : quote(column);
  const index = `INDEX IF NOT EXISTS ${quote(name)} ON ${qualified(table)} (${target})`;
  if (className === null) return `CREATE ${index}`;
  const settings = Object.keys(options).length > 0 ? ` WITH OPTIONS = ${literalOf(options)}` : '';
  return `CREATE CUSTOM ${index} USING ${quoteText(className)}${settings}`;
}

export async function buildIndexes(
  context: EngineContext,
  { collection, signal }: CollectionWork<Details>,
): Promise<Details> {
  const { details } = collection;
  if (!createsSchema(context)) return details;
  const { cluster } = context.target;
  const refusedIndexes: Record<string, string> = {};
  const wanted = await wantedIndexes(context, await loadMapping(context, details));
  for (const { name, cql } of wanted) {
    const refusal = cql && (await refusalOf(cluster, cql));
    if (refusal) refusedIndexes[name] = refusal;
  }
  const names = wanted.map(({ name }) => name).filter((name) => !(name in refusedIndexes));
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(POLL_MS, undefined, { signal })) {
    const building = (await unbuilt(cluster, details.target.keyspace, names)) ?? [];
    if (building.length === 0) return { ...details, indexes: names, refusedIndexes };
    if (performance.now() > deadline) {
      throw new TransientError(`The target is still building ${building.join(', ')}. See nodetool compactionstats.`);
    }
  }
}

/** Those that `buildIndexes` left in place, and that are gone. */
export async function droppedIndexes(context: EngineContext, { target, indexes = [] }: Details): Promise<string[]> {
  if (!createsSchema(context) || indexes.length === 0) return [];
  const present = await indexesIn(context.target.cluster, target.keyspace);
  return indexes.filter((name) => !present.some((index) => index.name === name && index.table === target.table));
}

export async function checkIndexes(
  context: EngineContext,
  { details }: TableRecord,
  mapping: ColumnMapping,
): Promise<CheckResult> {
  if (!createsSchema(context)) return { problems: [], notes: [] };
  const wanted = await wantedIndexes(context, mapping);
  const result: CheckResult = { problems: [], notes: [] };
  for (const { name } of wanted.filter(({ cql }) => cql !== null)) {
    const refusal = details.refusedIndexes?.[name];
    const { severity, message, remedy } = lossProblem(context.spec, mapping.origin, {
      part: `index:${name}`,
      what: `The index ${name} is missing${refusal ? `, since the target refused it: ${refusal.replace(/\.$/, '')}` : ''}.`,
      then: 'The table does without it.',
      remedy: 'Create one on that column, and run again.',
    });
    if (severity === 'error') result.problems.push(`${message} ${remedy}`);
    else result.notes.push(message);
  }
  const names = wanted.filter(({ cql }) => cql === null).map(({ name }) => name);
  if ((await unbuilt(context.target.cluster, details.target.keyspace, names)) !== null) return result;
  const note = `Without SELECT on system."IndexInfo", it is not known whether ${names.join(', ')} has been built yet.`;
  return { ...result, notes: [...result.notes, note] };
}

/** Those that some node has not finished. Null where the role may not see that. */
async function unbuilt(cluster: Cluster, keyspace: string, names: string[]): Promise<string[] | null> {
  if (names.length === 0) return [];
  // Despite its name, that column holds the keyspace.
  const query = 'SELECT index_name FROM system."IndexInfo" WHERE table_name = ?';
  try {
    const nodes = [...(await cluster.queryNodes<{ index_name: string }>(query, [keyspace])).values()];
    return names.filter((name) => !nodes.every((built) => built.some(({ index_name }) => index_name === name)));
  } catch (error) {
    if (isRefusal(error)) return null;
    throw error;
  }
}
