/** What the target lacks, and how it would be made from the origin's schema. */
import { problem, type Problem } from '../../engine/assessment.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { OF_TABLE, readDefinition, readUserTypes } from '../catalog/read-table.js';
import type { Table, TableName } from '../catalog/tables.js';
import { columnNamed, keyspacesOf, resolveName, tableOf, tablesOf, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import type { EngineContext, TableNames } from '../job/context.js';
import { loadMapping, mappingTo, tableAt } from '../job/table-pair.js';
import { type ColumnMapping, unskippedColumns } from '../mapping/columns.js';
import { type CqlType, parseType, type UserTypes } from '../values/types.js';
import { keyspaceCql, type OptionValue, tableCql, type TableOptions, typeCql } from './cql.js';
import { featureProblems } from './features.js';

/** Columns of `system_schema.tables` that are no options, or that Cassandra 4 lists and no longer takes. */
const NO_OPTION = /^(keyspace_name|table_name|id|flags|extensions|\w*read_repair_chance)$/;

export interface MissingSchema {
  keyspaces: string[];
  /** Creates the keyspaces, and then the types, each after those that it uses. */
  groundwork: string[];
  tables: { table: Table; options: TableOptions }[];
  problems: Problem[];
}

type Context = Pick<EngineContext, 'kind' | 'origin' | 'spec' | 'storePlace' | 'target'>;

export function createsSchema({ kind, spec }: Pick<EngineContext, 'kind' | 'spec'>): boolean {
  return kind === 'migrate' && spec.createSchema !== null;
}

export function statementsOf({ groundwork, tables }: MissingSchema): string[] {
  return [...groundwork, ...tables.map(({ table, options }) => tableCql(table, options))];
}

/** Nothing is missing for a job that creates no schema. */
export async function missingSchema(context: Context, pairs: TableNames[]): Promise<MissingSchema> {
  const missing: MissingSchema = { keyspaces: [], groundwork: [], tables: [], problems: [] };
  if (!createsSchema(context)) return missing;
  const { spec, origin, target, storePlace } = context;
  const present = await keyspacesOf(target.cluster);
  const needed = [...('keyspace' in storePlace ? [storePlace] : []), ...pairs.map((names) => names.target)];
  for (const keyspace of new Set(needed.map((each) => each.keyspace))) {
    if (!present.includes(keyspace)) addKeyspace(missing, context, keyspace);
    const tables = await tablesOf(target.cluster, keyspace);
    const userTypes = new Map(await readUserTypes(target.cluster, keyspace));
    for (const names of pairs.filter((each) => each.target.keyspace === keyspace)) {
      const model = tables.includes(names.target.table) ? null : await readDefinition(origin.cluster, names.origin);
      if (!model) continue;
      tables.push(names.target.table);
      const shaped = reshaped(spec, model, names.target);
      for (const type of shaped.columns.flatMap((column) => userTypesIn(column.type))) {
        if (userTypes.has(type.name ?? '')) continue;
        userTypes.set(type.name ?? '', { fields: type.fields, types: type.parts.map(({ text }) => text) });
        missing.groundwork.push(typeCql(keyspace, type));
      }
      const options = await sharedOptions(origin.cluster, target.cluster, names.origin);
      missing.tables.push({ table: withTypes(shaped, userTypes), options });
      missing.problems.push(...(await featureProblems(target.cluster, shaped)));
    }
  }
  return missing;
}

/** To the target's table as it is, or as it will be. */
export async function plannedMapping(
  context: EngineContext,
  names: TableNames,
  missing: MissingSchema,
): Promise<ColumnMapping> {
  const created = missing.tables.find(({ table }) => titleOf(table) === titleOf(names.target));
  if (!created) return loadMapping(context, names);
  return mappingTo(context, await tableAt(context.origin, names.origin), created.table);
}

function addKeyspace(missing: MissingSchema, { spec, target }: Context, keyspace: string): void {
  const replication = spec.createSchema?.replication ?? null;
  missing.keyspaces.push(keyspace);
  if (replication) missing.groundwork.push(keyspaceCql(keyspace, replication));
  missing.problems.push(...replicationProblems(keyspace, replication, target.cluster.dataCentres));
}

/** Without the skipped columns, and with the new names. */
function reshaped(spec: CassandraSpec, model: Table, name: TableName): Table {
  const columns = unskippedColumns(spec, model).map((column) => {
    const renamed = spec.rename.find(({ from }) => columnNamed(model, from) === column);
    return renamed ? { ...column, name: resolveName(renamed.to, []) } : column;
  });
  return tableOf(name, columns, model.isCompact);
}

/** A type that the target has already may differ from the origin's. */
function withTypes(table: Table, userTypes: UserTypes): Table {
  const columns = table.columns.map((column) => ({ ...column, type: parseType(column.type.text, userTypes) }));
  return tableOf(table, columns, table.isCompact);
}

function userTypesIn(type: CqlType): CqlType[] {
  return [...type.parts.flatMap(userTypesIn), ...(type.kind === 'udt' ? [type] : [])];
}

/** The origin's options, as far as the target's release has them. */
async function sharedOptions(origin: Cluster, target: Cluster, { keyspace, table }: TableName): Promise<TableOptions> {
  const [[row], known] = await Promise.all([
    origin.query<{ '[json]': string }>(`SELECT JSON * FROM system_schema.tables ${OF_TABLE}`, [keyspace, table]),
    target.query<{ column_name: string }>(`SELECT column_name FROM system_schema.columns ${OF_TABLE}`, [
      'system_schema',
      'tables',
    ]),
  ]);
  const options = Object.entries(JSON.parse(row?.['[json]'] ?? '{}') as Record<string, OptionValue | null>);
  return Object.fromEntries(
    options.flatMap(([name, value]) =>
      value !== null && !NO_OPTION.test(name) && known.some(({ column_name }) => column_name === name)
        ? [[name, value]]
        : [],
    ),
  );
}

const USUAL_REPLICAS = 3;

/** Holds the replication of a keyspace that is to be created against the nodes, by data centre, the local one first. */
export function replicationProblems(
  keyspace: string,
  replication: Record<string, string> | null,
  nodes: ReadonlyMap<string, number>,
): Problem[] {
  const [[local, localNodes] = ['dc1', USUAL_REPLICAS]] = nodes;
  const remedy = `Set spark.cdm.docferry.schema.replication, such as {'class': 'NetworkTopologyStrategy', '${local}': ${Math.min(localNodes, USUAL_REPLICAS)}}.`;
  const refusal = (message: string): Problem[] => [problem('error', keyspace, message, remedy)];
  if (!replication) return refusal('The target has no such keyspace, and its replication is not stated.');
  const { class: strategy = '', ...counts } = replication;
  if (!/(Simple|NetworkTopology)Strategy$/.test(strategy)) {
    const message = `${strategy} is no strategy of Cassandra’s own, so its options are not checked.`;
    return [problem('warning', keyspace, message, 'Check the spelling.')];
  }
  const isSimple = strategy.endsWith('SimpleStrategy');
  const known = ['replication_factor', ...(isSimple ? [] : nodes.keys())];
  const unknown = Object.keys(counts).filter((name) => !known.includes(name));
  if (unknown.length > 0)
    return refusal(`The replication names ${unknown.join(', ')}, and takes only ${known.join(', ')}.`);

  // Such a keyspace is created without complaint, and every request to it then waits for nodes that never come.
  const place = isSimple ? 'the target' : local;
  const present = isSimple ? [...nodes.values()].reduce((sum, count) => sum + count, 0) : localNodes;
  const replicas = parseInt(counts[local] ?? counts.replication_factor ?? '0');
  if (!(replicas > 0)) return refusal(`The replication puts no replica in ${place}, where docferry writes.`);
  if (replicas <= present) return [];
  const excess = `The replication asks for ${replicas} replicas in ${place}, which has ${present} node${present === 1 ? '' : 's'}.`;
  return present > replicas / 2
    ? [problem('warning', keyspace, `${excess} A read at ALL, as after a counter’s timeout, cannot succeed.`, remedy)]
    : refusal(`${excess} No quorum could be reached.`);
}
