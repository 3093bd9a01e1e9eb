/** Looks for rows that only the target has. Where rows merge, it looks for values that no row of the origin has too. */
import { setTimeout as sleep } from 'node:timers/promises';
import { mapConcurrently } from '../../batching/concurrency.js';
import type { RangeWork } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Range } from '../../job/stages.js';
import { type Column, isKey } from '../catalog/tables.js';
import type { Details, EngineContext } from '../job/context.js';
import type { TablePair } from '../job/table-pair.js';
import { identityOf, scanOf, Selection } from '../mapping/selection.js';
import { givenPartOf } from '../mapping/target-table.js';
import { keyOf } from '../read/findings.js';
import { KeyReader, QUERIES_AT_ONCE, queriesFor } from '../read/key-reader.js';
import { append, type StoredRow } from '../read/lookup.js';
import { tracedColumns, traceOf } from '../read/traces.js';
import { type Scan, walk } from '../read/walk.js';
import { differsOnlyByExpiry } from './expiry.js';
import { noteMismatch } from './mismatches.js';
import { checksumOf, holdsOthersRows } from './occupancy.js';
import { Owners, type TargetRow } from './owners.js';

/** A copy outlives its original by the time that it took to write, which is seldom more than this. */
const EXPIRY_LAG_MS = 3000;

export async function extrasRange(
  context: EngineContext,
  pair: TablePair,
  scan: Omit<Scan, 'query'>,
  work: RangeWork<Details>,
  range: Range,
): Promise<Range> {
  const owners = await Owners.of(context, work, pair.mapping);
  const areOthers = holdsOthersRows(context, work.collection.details);
  const comparesValues = work.collection.details.verification?.by === 'values';
  return walk({ ...scan, query: scanOf(owners.selection, null) }, work, range, async (rows) => {
    const { matched, otherConstants, otherSources, unknown } = await owners.sort(rows.all());
    // An application that writes to both sides may have written the origin's row, or deleted this one, only just now.
    const suspects = areOthers ? [] : await owners.lacking(unknown);
    const extra = await lasting(pair, suspects, work.signal);
    const findings: Finding[] = [
      ...extra.map(({ row }): Finding => ({ kind: 'extra', ...keyOf(owners.selection, row) })),
      ...(comparesValues ? await foreignValues(pair, owners, matched) : []),
    ];
    if (findings.length > 0) await noteMismatch(pair.jobStore, work);
    await pair.findings.add(findings);
    const others = areOthers ? unknown.length : 0;
    return {
      tally: {
        ...{ read: rows.length, matched: matched.length + unknown.length - others - suspects.length },
        ...{
          otherConstants,
          otherSources,
          others,
          othersChecksum: areOthers ? checksumOf(unknown) : 0,
          extra: extra.length,
          expired: suspects.length - extra.length,
        },
      },
      flagged: [],
    };
  });
}

/** Those that the target still has, and that are not about to expire. */
async function lasting(pair: TablePair, suspects: TargetRow[], signal: AbortSignal): Promise<TargetRow[]> {
  const values = pair.mapping.target.columns.filter((column) => !isKey(column));
  const cellsOf = (stored: StoredRow): Column[] => {
    const isStaticOnly = stored.selection.isStaticOnly(stored.row);
    return values.filter((it) => (isStaticOnly || it.kind !== 'static') && stored.selection.value(stored.row, it));
  };
  const hidesTtl = (stored: StoredRow): boolean => cellsOf(stored).every(({ hasStamps }) => !hasStamps);
  let stored = await readAgain(pair, suspects, values);
  if (!pair.mapping.target.hasCounters && [...stored.values()].some(hidesTtl)) {
    await sleep(EXPIRY_LAG_MS, undefined, { signal });
    stored = await readAgain(pair, suspects, values);
  }
  return suspects.filter(({ key }) => {
    const row = stored.get(identityOf(key));
    return row && (hidesTtl(row) || !cellsOf(row).every((column) => differsOnlyByExpiry(column, null, row)));
  });
}

/** The comparison lets a newer value stand for that of a row which has merged with another, so here its origin is found. */
async function foreignValues(pair: TablePair, owners: Owners, rows: TargetRow[]): Promise<Finding[]> {
  const { mapping } = pair;
  const columns = tracedColumns(mapping);
  const cells = rows.flatMap((each) =>
    columns.flatMap((column) => {
      const value = owners.selection.value(each.row, column);
      const key = column.kind === 'static' ? each.key.slice(0, mapping.target.partitionKey.length) : each.key;
      return value ? { token: each.token, key, trace: traceOf(key, { column, value }), of: each, column } : [];
    }),
  );
  const suspects = await owners.lacking(await owners.lacking(cells));
  const stored = await readAgain(pair, [...new Set(suspects.map(({ of }) => of))], columns);
  const paths = new Map<TargetRow, string[]>();
  for (const { of, column } of suspects) {
    const row = stored.get(identityOf(of.key));
    if (row?.selection.value(row.row, column) && !differsOnlyByExpiry(column, null, row))
      append(paths, of, column.name);
  }
  return [...paths].map(([{ row }, names]) => ({
    ...{ kind: 'different', variant: 'value', paths: names },
    ...keyOf(owners.selection, row),
  }));
}

/** By the identity of their keys. */
async function readAgain(
  { mapping: { target }, targetCluster }: TablePair,
  rows: TargetRow[],
  columns: Column[],
): Promise<Map<string, StoredRow>> {
  const stamped = columns.filter(({ hasStamps }) => hasStamps);
  const selection = new Selection(target, [...target.primaryKey, ...columns], stamped);
  const stored = new Map<string, StoredRow>();
  const reader = new KeyReader(targetCluster, selection, (row) => {
    stored.set(identityOf(row.slice(1, 1 + target.primaryKey.length)), { selection, row });
  });
  const partitions = new Map<string, TargetRow['key'][]>();
  for (const { key } of rows)
    append(partitions, identityOf(key.slice(0, target.partitionKey.length)), givenPartOf(key));
  const queries = [...partitions.values()].flatMap((keys) => queriesFor(keys, target.primaryKey.length));
  await mapConcurrently(queries, QUERIES_AT_ONCE, (keys) => reader.under(keys, { firstOnly: true }));
  return stored;
}
