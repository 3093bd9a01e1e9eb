/** The losses that the two tables' columns do not show. */
import type { Problem } from '../../engine/assessment.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import type { Table, TableName } from '../catalog/tables.js';
import { columnNamed, resolveName } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import type { EngineContext } from '../job/context.js';
import type { ColumnMapping } from '../mapping/columns.js';
import type { LossWording } from '../mapping/losses.js';
import { lossProblem } from '../mapping/losses.js';
import { wantedIndexes } from '../schema/indexes.js';
import { createsSchema } from '../schema/missing.js';
import { findThriftCells } from './thrift-cells.js';

/** A comparison answers only for rows, and a migration for the schema too. */
export async function tableLosses(context: EngineContext, mapping: ColumnMapping): Promise<Problem[]> {
  const losses = await thriftLosses(context, mapping.origin);
  if (context.kind === 'migrate') {
    losses.push(
      ...maskLosses(mapping),
      ...(await (createsSchema(context) ? viewLosses : indexLosses)(context, mapping)),
    );
  }
  return losses.map((loss) => lossProblem(context.spec, mapping.origin, loss));
}

async function thriftLosses({ origin }: EngineContext, table: Table): Promise<LossWording[]> {
  const answer = await findThriftCells(origin, table);
  if (answer === 'none') return [];
  return [
    {
      part: 'thrift-cells',
      what: `This compact table ${answer === 'found' ? 'holds' : 'may hold'} cells that only Thrift can see.`,
      then: 'Such cells are neither copied nor compared.',
      remedy:
        'To keep them, copy from a restored backup on which ALTER TABLE … DROP COMPACT STORAGE has made rows of them.',
    },
  ];
}

function maskLosses({ columnSources }: ColumnMapping): LossWording[] {
  return columnSources.flatMap(({ origin, target }) =>
    origin?.mask && !target.mask
      ? {
          part: `mask:${origin.name}`,
          what: `The origin masks the column ${origin.name}, and the target does not mask ${target.name}.`,
          then: 'Every role that may read the target’s table sees the real values.',
          remedy: 'Mask it at the target, or name it in schema.origin.column.skip.',
        }
      : [],
  );
}

async function indexLosses(context: EngineContext, mapping: ColumnMapping): Promise<LossWording[]> {
  return (await wantedIndexes(context, mapping))
    .filter(({ cql }) => cql !== null)
    .map(({ name }) => ({
      part: `index:${name}`,
      what: `The target lacks the origin’s index ${name}.`,
      then: 'The index is not built.',
      remedy: 'Create it, or have it built after the copy: spark.cdm.docferry.schema.create true.',
    }));
}

async function viewLosses({ origin, target }: EngineContext, mapping: ColumnMapping): Promise<LossWording[]> {
  const [wanted, present] = await Promise.all([
    viewsOf(origin.cluster, mapping.origin),
    viewsOf(target.cluster, mapping.target),
  ]);
  return wanted
    .filter((name) => !present.includes(name))
    .map((name) => ({
      part: `view:${name}`,
      what: `The target lacks the materialized view ${name}, and docferry creates no views.`,
      then: 'The view is not created.',
      remedy: 'Create the table and the view at the target first.',
    }));
}

async function viewsOf(cluster: Cluster, { keyspace, table }: TableName): Promise<string[]> {
  const views = await cluster.query<{ view_name: string; base_table_name: string }>(
    'SELECT view_name, base_table_name FROM system_schema.views WHERE keyspace_name = ?',
    [keyspace],
  );
  return views.filter(({ base_table_name }) => base_table_name === table).map(({ view_name }) => view_name);
}

/**
 * A misspelt name in `column.skip` would let through the very values that were to stay behind. A name that only some of
 * the tables have is fine, unless another one spells it in another letter case.
 */
export function unmatchedSkips(spec: CassandraSpec, mappings: ColumnMapping[]): Problem[] {
  return spec.skip.flatMap((written) => {
    const name = resolveName(written, [written]);
    const has = ({ origin, target }: ColumnMapping): boolean =>
      [origin, target].some((table) => columnNamed(table, written));
    const hasInOtherCase = ({ origin }: ColumnMapping): boolean =>
      origin.columns.some(
        (column) =>
          column.name.toLowerCase() === name.toLowerCase() &&
          !spec.skip.some((other) => columnNamed(origin, other) === column),
      );
    const suspects = mappings.filter((mapping) => !has(mapping) && hasInOtherCase(mapping));
    const unmatched = suspects.length > 0 || mappings.some(has) ? suspects : mappings.slice(0, 1);
    return unmatched.map(({ origin }) =>
      lossProblem(spec, origin, {
        part: `unmatched-skip:${name}`,
        what: `schema.origin.column.skip names ${written}, but the table has no such column.`,
        then: 'Nothing is skipped for that name.',
        remedy: 'Check the spelling and the letter case.',
      }),
    );
  });
}
