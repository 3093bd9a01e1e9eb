/** What is said, in the plan and in the report, where the origin does not tell a writetime or TTL. */
import type { CassandraSpec } from '../../spec/cassandra-spec.js';
import { isKey } from '../catalog/tables.js';
import type { ColumnMapping } from './columns.js';

const BY_NEIGHBOUR = 'ttl.names or transform.custom.ttl give it a TTL.';
const WITHOUT_NEIGHBOUR =
  'transform.custom.ttl gives each a TTL, and schema.origin.column.ttl.automatic=false the target’s default, as in CDM.';

/** A key that outlived its cells would leave an empty row behind for every ordinary `INSERT … USING TTL`. */
export const KEY_EXPIRES =
  'Cassandra does not tell the TTL of a row’s key. Where all cells of a row expire, the row goes with them at the target, even if its key was inserted without a TTL.';

/** Null where every stamp can be read, or the properties say what the TTL is to be. */
export function unreadStamps(
  { ttl }: Pick<CassandraSpec, 'ttl'>,
  { origin, selected }: ColumnMapping,
): { message: string; remedy: string } | null {
  if (origin.hasCounters || ttl.from !== 'cell') return null;
  const values = selected.filter((column) => !isKey(column));
  const unread = values.filter(({ hasStamps }) => !hasStamps).map(({ name }) => name);
  const untold = `The origin does not tell the writetime and TTL of ${unread.join(', ')}.`;
  if (unread.length < values.length) {
    const message = `${untold} Such a value takes its row’s highest writetime and no TTL, so it never expires at the target.`;
    return unread.length > 0 ? { message, remedy: BY_NEIGHBOUR } : null;
  }
  const keyOnly = 'Cassandra does not tell the writetime and TTL of a row that has only its key.';
  const message = `${values.length > 0 ? untold : keyOnly} Each is written with the time of the copy and no TTL, so none expires at the target.`;
  return { message, remedy: WITHOUT_NEIGHBOUR };
}
