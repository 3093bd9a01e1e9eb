/** The losses that the two tables' columns do not show. */
import { problem, type Problem } from '../../engine/assessment.js';
import type { CheckResult } from '../../lifecycle/events.js';
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { OF_TABLE } from '../catalog/read-table.js';
import { columnNamed, isKey, qualified, resolveName, type Table, type TableName, titleOf } from '../catalog/tables.js';
import type { Cluster } from '../connection/cluster.js';
import type { ClusterSide, EngineContext } from '../job/context.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { acceptedText, lossProblem, type LossWording } from '../mapping/losses.js';
import { rowLossesOf } from '../mapping/reshaper.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { Stamper } from '../mapping/stamps.js';
import { leavesTtlOpen, ttlQuestion, unreadColumns, unreadStamps } from '../mapping/unread-stamps.js';
import { wantedIndexes } from '../schema/indexes.js';
import { createsSchema } from '../schema/missing.js';
import { parseType } from '../values/types.js';
import { scanFromStart } from './estimate.js';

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

/** For a table's verdict. An accepted loss is a note. Any other has appeared since the plan, and is a problem. */
export async function lossReport(context: EngineContext, mapping: ColumnMapping): Promise<CheckResult> {
  const losses = [...mapping.problems.filter(({ loss }) => loss), ...(await tableLosses(context, mapping))];
  const ofRows = rowLossesOf(context.spec, mapping).filter(({ accepted }) => accepted);
  return {
    problems: losses.flatMap(({ severity, message, remedy }) => (severity === 'error' ? `${message} ${remedy}` : [])),
    notes: [
      ...losses.flatMap(({ severity, message }) => (severity === 'error' ? [] : message)),
      ...ofRows.map(acceptedText),
    ],
  };
}

// Thrift can write cells of any name to a compact table without clustering columns. CQL shows only the declared ones.

const THRIFT_PAGE_ROWS = 5000;

/** `unknown` is the answer for a table that is too large to search in a plan, or whose hidden cells cannot be read. */
async function findThriftCells(side: ClusterSide, table: Table): Promise<'found' | 'none' | 'unknown'> {
  const { cluster, ring } = side;
  // Cassandra 4 has no Thrift, so no client can read such cells there.
  if (!table.isCompact || !ring.version.startsWith('3.')) return 'none';
  const key = [table.keyspace, table.table];
  const [[options], listed] = await Promise.all([
    cluster.query<{ flags: string[] | null }>(`SELECT flags FROM system_schema.tables ${OF_TABLE}`, key),
    cluster.query<{ column_name: string; kind: string; type: string }>(
      `SELECT column_name, kind, type FROM system_schema.columns ${OF_TABLE}`,
      key,
    ),
  ]);
  if (options?.flags?.includes('super')) return 'unknown';
  const hidden = listed.find(
    ({ column_name, kind }) => kind === 'clustering' && !table.columns.some(({ name }) => name === column_name),
  );
  if (!hidden) return 'none';

  const uncompacted = await cluster.connectWithoutCompact();
  try {
    const [row] = await uncompacted.query<object>(`SELECT * FROM ${qualified(table)} LIMIT 1`);
    // Releases before 3.0.16 and 3.11.2 hide the column all the same.
    if (row && !(hidden.column_name in row)) return 'unknown';
    const cellName = { name: hidden.column_name, type: parseType(hidden.type), kind: 'clustering' } as const;
    const selection = new Selection(table, [{ ...cellName, descending: false, hasStamps: false, mask: null }], []);
    let found = 0;
    const reached = await scanFromStart(
      { cluster: uncompacted, ring },
      scanOf(selection, null),
      THRIFT_PAGE_ROWS,
      (rows) => {
        found += rows.all().filter(([, name]) => name).length;
        return found > 0;
      },
    );
    return found > 0 ? 'found' : reached === ring.max ? 'none' : 'unknown';
  } finally {
    await uncompacted.close();
  }
}

// What a job that writes must know of the writetimes and TTLs that the origin does not tell.

const SAMPLE_ROWS = 10_000;
const PAGE_ROWS = 1000;

export async function unreadTtlProblems(context: EngineContext, mapping: ColumnMapping): Promise<Problem[]> {
  const isRefused = await needsTtlChoice(context, mapping);
  const advice = isRefused ? ttlQuestion(mapping) : unreadStamps(context.spec, mapping);
  if (!advice) return [];
  return [problem(isRefused ? 'error' : 'warning', titleOf(mapping.origin), advice.message, advice.remedy)];
}

/** It reads only the first rows. The writer stops the table at any later one that needs the choice. */
async function needsTtlChoice({ spec, origin }: EngineContext, mapping: ColumnMapping): Promise<boolean> {
  const { origin: table, selected } = mapping;
  if (!leavesTtlOpen(spec) || table.hasCounters) return false;
  const stamped = selected.filter(({ hasStamps }) => hasStamps);
  const hasUnread = unreadColumns(mapping).length > 0;
  if (table.defaultTtl > 0 && (hasUnread || stamped.length === 0)) return true;
  if (stamped.length === 0 || (table.defaultTtl === 0 && !hasUnread)) return false;

  const selection = new Selection(table, selected.filter(isKey), stamped);
  const stamper = new Stamper(spec, mapping, selection);
  let [read, found] = [0, 0];
  await scanFromStart(origin, scanOf(selection, null), PAGE_ROWS, (rows) => {
    read += rows.length;
    found += rows.all().filter((row) => stamper.needsTtlChoice(row)).length;
    return found > 0 || read >= SAMPLE_ROWS;
  });
  return found > 0;
}
