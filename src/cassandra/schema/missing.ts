/** What the target lacks, and how it would be made from the origin's schema. */
import type { Problem } from '../../engine/assessment.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { OF_TABLE, readDefinition, readUserTypes } from '../catalog/read-table.js';
import type { Table, TableName } from '../catalog/tables.js';
import { columnNamed, keyspacesOf, resolveName, tableOf, tablesOf, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import type { EngineContext, TableNames } from '../job/context.js';
import { loadMapping, mappingTo, tableAt } from '../job/table-pair.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { unskippedColumns } from '../mapping/columns.js';
import type { CqlType, UserTypes } from '../values/types.js';
import { parseType } from '../values/types.js';
import type { OptionValue, TableOptions } from './cql.js';
import { keyspaceCql, tableCql, typeCql } from './cql.js';
import { featureProblems } from './features.js';
import { replicationProblems } from './replication.js';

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
