import type { Table } from '../catalog/tables.js';
import { isReadFailure } from '../connection/errors.js';
import { type RawRows, sizeOf } from '../connection/raw-rows.js';
import type { ClusterSide } from '../job/context.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { type Cursor, Pager } from '../read/pager.js';

const SAMPLE_ROWS = 20;
/** Above the most rows that a small table may have. */
const COUNTED_ROWS = 55_000;
const PAGE = 5000;
/** Among many tombstones pages are small and slow, and an estimate is not worth more of them. */
const MOST_PAGES = 30;

export interface Estimate {
  estimatedDocuments: number;
  estimatedBytes: number;
}

/**
 * Cassandra's own estimates are often absent or stale. So rows are counted from the ring's start, either to the end or
 * until the share of the ring that they cover shows the table to be large.
 */
export async function estimate(side: ClusterSide, table: Table): Promise<Estimate> {
  const { min, max } = side.ring;
  let [sampled, bytes] = [0, 0];
  let reached = await scanFromStart(
    side,
    scanOf(new Selection(table, table.columns, []), null),
    SAMPLE_ROWS,
    (rows) => {
      [sampled, bytes] = [sampled + rows.length, bytes + sizeOf(rows.all().flat())];
      return sampled >= SAMPLE_ROWS;
    },
  );
  const meanBytes = bytes / Math.max(1, sampled);
  let counted = sampled;
  const wholeRing = (token: bigint): number =>
    Math.round((counted * Number(max - min + 1n)) / Number(token - min + 1n));
  if (reached < max) {
    const size = Math.max(SAMPLE_ROWS, Math.min(PAGE, Math.floor(8e6 / (meanBytes + 1))));
    counted = 0;
    reached = await scanFromStart(side, scanOf(new Selection(table, [], []), null), size, (rows, token) => {
      counted += rows.length;
      return counted >= COUNTED_ROWS || wholeRing(token) >= 2 * COUNTED_ROWS || counted * meanBytes > 20e6;
    });
  }
  return { estimatedDocuments: wholeRing(reached), estimatedBytes: Math.round(wholeRing(reached) * meanBytes) };
}

/** From the ring's start, until `isEnough` or for a few pages. Gives the token that it has reached. */
export async function scanFromStart(
  side: ClusterSide,
  query: string,
  size: number,
  isEnough: (rows: RawRows, reached: bigint) => boolean,
): Promise<bigint> {
  const { min, max } = side.ring;
  const pager = new Pager(side, query);
  let cursor: Cursor = { from: min, page: null };
  try {
    for (let pages = 0; pages < MOST_PAGES; pages++) {
      const { rows, next } = await pager.read(cursor, max, size);
      const reached = next?.from ?? max;
      if (isEnough(rows, reached) || !next) return reached;
      cursor = next;
    }
  } catch (error) {
    // The copy names the range that cannot be read, unless a filter spares it that one.
    if (!isReadFailure(error)) throw error;
  }
  return cursor.from;
}
