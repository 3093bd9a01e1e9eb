/** Counts rows by their tokens alone. */
import type { CollectionWork } from '../../engine/work.js';
import type { Table } from '../catalog/tables.js';
import type { RawRows } from '../connection/raw-rows.js';
import type { ClusterSide } from '../job/context.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { type PageResult, ringScan, type TokenSpan, walkAlone } from './walk.js';

export const COUNTING_PAGE_ROWS = 10_000;
/** More than the most rows that a small table may have fit into these. */
const BRIEF_PAGES = 30;

export interface Count {
  rows: number;
  exact: boolean;
}

export function countingQuery(table: Table): string {
  return scanOf(new Selection(table, [], []), null);
}

export function counting(counter: string): (rows: RawRows) => Promise<PageResult> {
  return (rows) => Promise.resolve({ tally: { [counter]: rows.length }, flagged: [] });
}

/** For a table of which a job is to read only a part. A large one is estimated from the start of the ring. */
export async function countBriefly(side: ClusterSide, table: Table, work: CollectionWork): Promise<Count> {
  const scan = { ...ringScan(side, countingQuery(table), { paced: false }), pageRows: COUNTING_PAGE_ROWS };
  let pages = 0;
  const isEnough = (): Promise<boolean> => Promise.resolve(++pages >= BRIEF_PAGES);
  const { span, tally } = await walkAlone(scan, work, counting('read'), { isEnough });
  const { read = 0, unreadable = 0 } = tally;
  const { min, max } = side.ring;
  const reached = BigInt((span as TokenSpan | null)?.from ?? max);
  return {
    rows: Math.round((read * Number(max - min + 1n)) / Number(reached - min + 1n)),
    exact: !span && !unreadable,
  };
}
