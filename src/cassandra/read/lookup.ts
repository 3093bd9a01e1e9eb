/** Reads what the target holds under given keys. */
import { mapConcurrently } from '../../batching/concurrency.js';
import type { ConsistencyLevel } from '../../spec/cassandra-spec.js';
import type { Column } from '../catalog/tables.js';
import type { RawRow } from '../connection/raw-rows.js';
import type { TablePair } from '../job/table-pair.js';
import type { MappedRow } from '../mapping/reshaper.js';
import { identityOf, Selection } from '../mapping/selection.js';
import { type ColumnGroup, givenPartOf, type RowWrite } from '../mapping/target-table.js';
import { KeyReader, PARTITIONS_WORTH_A_SCAN, QUERIES_AT_ONCE, queriesFor } from './key-reader.js';

export interface StoredRow {
  selection: Selection;
  row: RawRow;
}

export interface LookupOptions {
  withStamps: boolean;
  consistency?: ConsistencyLevel;
  /** The columns to read beside the key, in place of the group's own. */
  columnsOf?: (group: ColumnGroup) => Column[];
}

type LookedUpPair = Pick<TablePair, 'keepsTokens' | 'target' | 'targetCluster'>;

/** `entries` are in the origin's token order. Rows that the target lacks are absent from the result. */
export async function lookUp(
  pair: LookedUpPair,
  entries: MappedRow[],
  options: LookupOptions,
): Promise<Map<RowWrite, StoredRow>> {
  const stored = new Map<RowWrite, StoredRow>();
  for (const group of [pair.target.regular, pair.target.statics]) {
    if (group) await lookUpGroup(pair, group, entries, options, stored);
  }
  return stored;
}

async function lookUpGroup(
  { keepsTokens, targetCluster }: LookedUpPair,
  group: ColumnGroup,
  entries: MappedRow[],
  { withStamps, consistency, columnsOf }: LookupOptions,
  stored: Map<RowWrite, StoredRow>,
): Promise<void> {
  const { table, key, isStatic } = group;
  const columns = columnsOf?.(group) ?? group.columns;
  const stamped = withStamps ? columns.filter(({ hasStamps }) => hasStamps) : [];
  const selection = new Selection(table, [...table.primaryKey, ...columns], stamped);
  const partitions = new Map<string, RowWrite[]>();
  const wanted = new Map<string, RowWrite[]>();
  for (const { partition, rowWrites } of entries) {
    for (const rowWrite of rowWrites.filter((each) => each.group === group)) {
      append(partitions, partition, rowWrite);
      append(wanted, identityOf(rowWrite.key), rowWrite);
    }
  }
  const keep = (row: RawRow): void => {
    const rowWrites = wanted.get(identityOf(row.slice(1, 1 + key.length))) ?? [];
    for (const rowWrite of rowWrites) stored.set(rowWrite, { selection, row });
  };
  const reader = new KeyReader(targetCluster, selection, keep, consistency);
  // Where both sides have the same tokens, one query finds most rows. The first partition may have begun pages ago.
  const isScanned =
    keepsTokens &&
    !isStatic &&
    partitions.size >= PARTITIONS_WORTH_A_SCAN &&
    (await reader.between(entries[0]?.source[0], entries.at(-1)?.source[0], entries.length));
  const open = isScanned ? partitionsAtFirstToken(entries) : [...partitions.keys()];
  const queries = open.flatMap((partition) => {
    const unfound = (partitions.get(partition) ?? []).filter((rowWrite) => !stored.has(rowWrite));
    return queriesFor(
      unfound.map((rowWrite) => givenPartOf(rowWrite.key)),
      key.length,
    );
  });
  // A short key sorts before all that begin with it.
  await mapConcurrently(queries, QUERIES_AT_ONCE, (keys) => reader.under(keys, { firstOnly: true }));
}

function partitionsAtFirstToken(entries: MappedRow[]): string[] {
  const token = entries[0]?.source[0];
  const end = entries.findIndex(({ source }) => !token || !source[0]?.equals(token));
  return [...new Set(entries.slice(0, end < 0 ? undefined : end).map(({ partition }) => partition))];
}

export function append<Key, Item>(groups: Map<Key, Item[]>, key: Key, item: Item): void {
  const group = groups.get(key);
  if (group) group.push(item);
  else groups.set(key, [item]);
}
