/** Reads the pages of a stretch of the ring, also where tombstones make a replica give up. */
import { MURMUR3_MINIMUM, tokenIn } from '../catalog/ring.js';
import { classifyError, isReadFailure } from '../connection/errors.js';
import { RawRows } from '../connection/raw-rows.js';
import type { ClusterSide } from '../job/context.js';

const SHRINK = { tokens: 8n, rows: 4 };
/** A server that is merely overloaded times out on any page, so smaller ones are tried only a few times. */
const MOST_TIMEOUTS = 2;

export interface Cursor {
  /** No row with a lower token is left to read. */
  from: bigint;
  /** The server's paging position. */
  page: string | null;
  /** A query must reach the paging position's token. This is at or past it, where `from` may not be. */
  reach?: bigint;
}

export interface ScannedPage {
  /** There may be none, although more follow. */
  rows: RawRows;
  next: Cursor | null;
}

/**
 * A replica counts the tombstones that it passes for one page. Fewer rows help where they lie between live rows, and
 * fewer tokens where they lie side by side. The error does not say which, so both shrink, and both grow back.
 */
export class Pager {
  /** The most tokens after the first that a query covers. */
  private width: bigint;
  private rows = Infinity;
  /** The token of a partition that a replica gave up on even with pages of one row. */
  unreadable: bigint | null = null;

  /** `query` takes the inclusive bounds of the tokens. */
  constructor(
    private readonly side: ClusterSide,
    private readonly query: string,
  ) {
    this.width = side.ring.max - side.ring.min;
  }

  async read(cursor: Cursor, max: bigint, mostRows: number): Promise<ScannedPage> {
    const { from, reach = from } = cursor;
    for (let timeouts = 0; ;) {
      const upper = least(max, from + this.width < reach ? reach : from + this.width);
      const size = Math.min(mostRows, this.rows);
      try {
        const page = await this.readUpTo(cursor, upper, size);
        this.width = least(this.width * 2n + 1n, this.side.ring.max - this.side.ring.min);
        this.rows = Math.ceil(this.rows * 1.25);
        return page.next || upper === max ? page : { ...page, next: { from: upper + 1n, page: null } };
      } catch (error) {
        const isTooMuch = isReadFailure(error) || (classifyError(error).timedOut && ++timeouts <= MOST_TIMEOUTS);
        if (isReadFailure(error) && upper === from && size === 1) this.unreadable = from;
        if (!isTooMuch || (upper <= reach && size === 1)) throw error;
        this.width = (upper - from) / SHRINK.tokens;
        this.rows = Math.ceil(size / SHRINK.rows);
      }
    }
  }

  private async readUpTo({ from, page }: Cursor, upper: bigint, size: number): Promise<ScannedPage> {
    if (upper === MURMUR3_MINIMUM) return { rows: RawRows.NONE, next: null };
    const { cluster, ring } = this.side;
    const params = [from, upper].map((token) => ring.tokenBytes(token));
    const { rows, next } = await cluster.read({ query: this.query, params }, { size, after: page });
    if (next === null) return { rows, next };
    return {
      rows,
      next: rows.length > 0 ? { from: tokenIn(rows.at(-1)), page: next } : { from, page: next, reach: upper },
    };
  }
}

function least(a: bigint, b: bigint): bigint {
  return a < b ? a : b;
}
