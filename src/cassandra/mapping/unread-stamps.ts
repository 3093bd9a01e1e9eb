/** What is said, in the plan and in the report, where the origin does not tell a writetime or TTL. */
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { type Column, isKey } from '../catalog/tables.js';
import type { ColumnMapping } from './columns.js';

interface Advice {
  message: string;
  remedy: string;
}

/** A key that outlived its cells would leave an empty row behind for every ordinary `INSERT … USING TTL`. */
export const KEY_EXPIRES =
  'Cassandra does not tell the TTL of a row’s key. Where all cells of a row expire, the row goes with them at the target, even if its key was inserted without a TTL.';

/** The copied columns whose writetime and TTL the origin does not tell. Counters have neither. */
export function unreadColumns({ origin, columnSources }: Pick<ColumnMapping, 'origin' | 'columnSources'>): Column[] {
  if (origin.hasCounters) return [];
  return origin.columns.filter(
    (column) => !isKey(column) && !column.hasStamps && columnSources.some((each) => each.origin === column),
  );
}

/** No property says when a value expires whose TTL cannot be read. */
export function leavesTtlOpen({ ttl, unreadableTtl }: Pick<CassandraSpec, 'ttl' | 'unreadableTtl'>): boolean {
  return ttl.from === 'cell' && unreadableTtl === null;
}

/** The refusal of a table in which something expires, while the properties leave that open. */
export function ttlQuestion(mapping: ColumnMapping): Advice {
  const { defaultTtl } = mapping.origin;
  const sign = defaultTtl > 0 ? `The table has a default TTL of ${defaultTtl} s` : 'Cells of the table have a TTL';
  return {
    message: `${sign}, and the origin does not tell the TTL of ${untold(mapping)}. A guess could let lasting data expire, or keep expiring data for ever.`,
    remedy:
      'Add one of two lines. "spark.cdm.docferry.unreadableTtl row" gives it the highest TTL in its row, as CDM does, or the origin’s default TTL where the row tells none. With "spark.cdm.docferry.unreadableTtl none" it never expires.',
  };
}

/** Null where every stamp can be read, or the properties say what the TTL is to be. */
export function unreadStamps(
  spec: Pick<CassandraSpec, 'ttl' | 'unreadableTtl'>,
  mapping: ColumnMapping,
): Advice | null {
  const isTold = unreadColumns(mapping).length === 0 && !mapping.selected.every(isKey);
  if (isTold || mapping.origin.hasCounters || !leavesTtlOpen(spec)) return null;
  return {
    message: `The origin does not tell the writetime and TTL of ${untold(mapping)}. No TTL has been seen in the table, so none is written.`,
    remedy: 'If the application sets one there, give it in transform.custom.ttl.',
  };
}

function untold(mapping: ColumnMapping): string {
  const names = unreadColumns(mapping).map(({ name }) => name);
  return names.length > 0 ? names.join(', ') : 'a row that has only its key';
}
