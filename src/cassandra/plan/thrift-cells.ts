/** Thrift can write cells of any name to a compact table without clustering columns. CQL shows only the declared ones. */
import { OF_TABLE } from '../catalog/read-table.js';
import type { Table } from '../catalog/tables.js';
import { qualified } from '../catalog/tables.js';
import type { ClusterSide } from '../job/context.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { parseType } from '../values/types.js';
import { scanFromStart } from './estimate.js';

const PAGE_ROWS = 5000;

/** `unknown` is the answer for a table that is too large to search in a plan, or whose hidden cells cannot be read. */
export async function findThriftCells(side: ClusterSide, table: Table): Promise<'found' | 'none' | 'unknown'> {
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
    const reached = await scanFromStart({ cluster: uncompacted, ring }, scanOf(selection, null), PAGE_ROWS, (rows) => {
      found += rows.all().filter(([, name]) => name).length;
      return found > 0;
    });
    return found > 0 ? 'found' : reached === ring.max ? 'none' : 'unknown';
  } finally {
    await uncompacted.close();
  }
}
