/** What tells a table from an earlier one of its name, and from itself before it lost data. Any role may read it all. */
import { types } from 'cassandra-driver';
import type { Cluster } from '../connection/cluster.js';
import { OF_TABLE } from './read-table.js';
import type { TableName } from './tables.js';

/** A TRUNCATE needs every node, so a few witnesses are enough. */
const WITNESSES = 5;
const UUID_VERSION_AT = 14;

export interface TableIdentity {
  id: string;
  /** By host id: when that node last truncated the table, in milliseconds since the epoch; 0 for never. */
  truncatedAt: Record<string, number>;
  /** By name: when a column was last dropped. Older records have none. */
  droppedAt?: Record<string, number>;
}

/** Asks the nodes once, for any number of tables. */
export async function identityReader(cluster: Cluster): Promise<(name: TableName) => Promise<TableIdentity | null>> {
  const answers = await cluster.queryNodes<{ truncated_at: Record<string, Buffer> | null }>(
    'SELECT truncated_at FROM system.local',
  );
  return async ({ keyspace, table }) => {
    const query = `SELECT id FROM system_schema.tables ${OF_TABLE}`;
    const drops = `SELECT column_name, dropped_time FROM system_schema.dropped_columns ${OF_TABLE}`;
    const [[row], dropped] = await Promise.all([
      cluster.query<{ id: { toString(): string } | null }>(query, [keyspace, table]),
      cluster.query<{ column_name: string; dropped_time: Date }>(drops, [keyspace, table]),
    ]);
    if (!row) return null;
    const id = row.id?.toString() ?? '';
    const times = [...answers.keys()].sort().map((host): [string, number] => {
      // A position in the commit log, and then the time.
      const record = answers.get(host)?.[0]?.truncated_at?.[id];
      return [host, record ? Number(record.readBigInt64BE(record.length - 8)) : 0];
    });
    const droppedAt = Object.fromEntries(dropped.map((each) => [each.column_name, Number(each.dropped_time)]));
    return { id, truncatedAt: Object.fromEntries(times), droppedAt };
  };
}

/** What a record keeps of it. */
export function abridged(identity: TableIdentity | null): TableIdentity | null {
  if (!identity) return null;
  return { ...identity, truncatedAt: Object.fromEntries(Object.entries(identity.truncatedAt).slice(0, WITNESSES)) };
}

/** What has become of the table, to follow "has been"; null if nothing has. */
export function fateOf(before: TableIdentity | null, now: TableIdentity | null): string | null {
  if (!now) return before ? 'dropped' : null;
  if (before?.id !== now.id) return 'recreated';
  const isTruncated = Object.entries(before.truncatedAt).some(([host, at]) => (now.truncatedAt[host] ?? 0) > at);
  return isTruncated ? 'truncated' : null;
}

/** When the table was last truncated or made, in milliseconds since the epoch; 0 if that is not known. */
export function emptiedAt(identity: TableIdentity | null): number {
  if (!identity) return 0;
  // A table's id is a time-based UUID, unless the cluster or a CREATE TABLE chooses another.
  const isTimeBased = identity.id[UUID_VERSION_AT] === '1';
  const madeAt = isTimeBased ? Number(types.TimeUuid.fromString(identity.id).getDate()) : 0;
  return Math.max(madeAt, ...Object.values(identity.truncatedAt));
}

/** A column that is added again under its name stays empty. */
export function columnsDroppedSince(before: TableIdentity | null, now: TableIdentity | null): string[] {
  const known = before?.droppedAt;
  return known ? Object.entries(now?.droppedAt ?? {}).flatMap(([name, at]) => (known[name] === at ? [] : name)) : [];
}
