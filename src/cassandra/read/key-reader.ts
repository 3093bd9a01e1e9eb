/** Reads the rows of one table that have given keys, or that lie between two tokens. */
import { chunked } from '../../batching/chunks.js';
import type { ConsistencyLevel } from '../../spec/cassandra-spec.js';
import { equalTo, namesOf, tokenOf } from '../catalog/tables.js';
import type { Cluster, Statement } from '../connection/cluster.js';
import { isReadFailure } from '../connection/errors.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import type { Selection } from '../mapping/selection.js';

/** Within the usual guardrails on IN. */
const KEYS_PER_QUERY = 20;
const PAGE_ROWS = 1000;
export const QUERIES_AT_ONCE = 32;
/** Fewer partitions than this are cheaper to ask for by key. */
export const PARTITIONS_WORTH_A_SCAN = 8;

export class KeyReader {
  constructor(
    private readonly cluster: Cluster,
    private readonly selection: Selection,
    private readonly visit: (row: RawRow) => void,
    private readonly consistency?: ConsistencyLevel,
  ) {}

  /** Reads at most `limit` rows after the token `after`. True if those were all up to and including `last`. */
  async between(after: Value | undefined, last: Value | undefined, limit: number): Promise<boolean> {
    const token = tokenOf(this.selection.table);
    const query = `${this.selection.text} WHERE ${token} > ? AND ${token} <= ? LIMIT ?`;
    const most = Buffer.alloc(4);
    most.writeInt32BE(limit);
    try {
      return (await this.read({ query, params: [after, last, most] }, limit + 1)) < limit;
    } catch (error) {
      // Reading by key passes no other row's tombstones.
      if (isReadFailure(error)) return false;
      throw error;
    }
  }

  /**
   * The keys are one of `queriesFor`'s groups, and may lack their last clustering columns. With `firstOnly`, a key that
   * is alone gets only the first row that begins with it.
   */
  async under(keys: Value[][], { firstOnly }: { firstOnly: boolean }): Promise<void> {
    const { text, table } = this.selection;
    const [first = []] = keys;
    const columns = table.primaryKey.slice(0, first.length);
    const clustering = columns.slice(table.partitionKey.length);
    if (keys.length === 1 || clustering.length === 0) {
      const query = `${text} WHERE ${equalTo(columns)}${firstOnly ? ' LIMIT 1' : ''}`;
      return void (await this.read({ query, params: first }, PAGE_ROWS));
    }
    // Filled up with repeats, so that one prepared statement serves.
    const rests = Array.from({ length: KEYS_PER_QUERY }, (_, index) =>
      (keys[index] ?? first).slice(-clustering.length),
    );
    const tuples = rests.map((parts) => `(${parts.map(() => '?').join(', ')})`).join(', ');
    const query = `${text} WHERE ${equalTo(table.partitionKey)} AND (${namesOf(clustering)}) IN (${tuples})`;
    await this.read({ query, params: [...first.slice(0, table.partitionKey.length), ...rests.flat()] }, PAGE_ROWS);
  }

  /** Gives the number of rows that it saw. */
  private async read(statement: Statement, size: number): Promise<number> {
    let after: string | null = null;
    let count = 0;
    do {
      const page = await this.cluster.read(statement, { size, after, consistency: this.consistency });
      for (const row of page.rows.all()) this.visit(row);
      count += page.rows.length;
      after = page.next;
    } while (after !== null);
    return count;
  }
}

/** Groups the keys of one partition, a group for each query. A key that is shorter than `length` is alone. */
export function queriesFor(keys: Value[][], length: number): Value[][][] {
  const whole = keys.filter((key) => key.length === length);
  const short = keys.filter((key) => key.length < length);
  return [...chunked(whole, KEYS_PER_QUERY), ...chunked(short, 1)];
}
