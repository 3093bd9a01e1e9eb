/** Pages through a range's parts, and keeps its checkpoint. */
import type { CollectionWork, RangeWork } from '../../engine/work.js';
import { addTallies, type Range, type Tally } from '../../job/stages.js';
import { DocferryError } from '../../messages/errors.js';
import { describePart, divide, indexOfToken, type Part, partAt, type Parts, tokenIn } from '../catalog/ring.js';
import { classifyError } from '../connection/errors.js';
import { type RawRow, RawRows } from '../connection/raw-rows.js';
import type { ClusterSide } from '../job/context.js';
import type { PartStatus, TrackedRun } from '../job/tracking.js';
import { type Cursor, Pager, type ScannedPage } from './pager.js';

const FIRST_PAGE_ROWS = 50;
const RING_PAGE_ROWS = 1000;
const PAGE_BYTES = 2 * 1024 * 1024;
/** A page that has waited this long is read again, since its TTLs have run on. */
const STALE_MS = 5000;
const WORST_LAST = ['PASS', 'DIFF_CORRECTED', 'DIFF', 'FAIL'] as const;

export type PartOutcome = (typeof WORST_LAST)[number];

/** What remains of a range: the parts from `first` to `last`, less what lies before the paging position. */
export type TokenSpan = {
  first: number;
  last: number;
  page: string | null;
  /** The token at which reading goes on, in decimal. Without it, the paging position lies somewhere in `first`. */
  from?: string;
  /** Of the part `first`, so far. */
  outcome: PartOutcome;
  /** For a stage that reads both clusters, one after the other. */
  side?: 'origin';
};

export interface Scan {
  endpoint: ClusterSide;
  /** Takes the inclusive bounds of the tokens. */
  query: string;
  parts: Parts;
  /** The leading share of each part that is read. */
  percent: number;
  pageRows: number;
  tracked: TrackedRun | null;
  /** Whether its rows count towards the rate limit. */
  paced: boolean;
  /** A partition that no page gets through is tallied as `unreadable`, and does not fail the range. */
  passesUnreadable?: boolean;
}

export interface PageResult {
  tally: Tally;
  /** Rows that keep their part from passing. */
  flagged: { source: RawRow; outcome: PartOutcome }[];
}

interface Fetched extends ScannedPage {
  /** The last part that the query covers. */
  through: number;
  readAt: number;
  unreadable?: number;
}

/** Cuts a span at its parts' borders. The first piece keeps the paging position. */
export function cut(span: TokenSpan, pieces: number): TokenSpan[] {
  const length = span.last - span.first + 1;
  const count = Math.min(pieces, length);
  const start = (index: number): number => span.first + Math.floor((index * length) / count);
  return Array.from({ length: count }, (_, index) => ({
    ...(index === 0 ? span : { page: null, outcome: 'PASS' as const, ...(span.side && { side: span.side }) }),
    first: start(index),
    last: start(index + 1) - 1,
  }));
}

/** Reads the next page while `handle` works on this one. */
export async function walk(
  scan: Scan,
  work: RangeWork,
  range: Range,
  handle: (rows: RawRows) => Promise<PageResult>,
  isEnough?: (range: Range) => Promise<boolean>,
): Promise<Range> {
  let span = range.span as TokenSpan;
  let { tally } = range;
  let size = Math.min(scan.pageRows, FIRST_PAGE_ROWS);
  const pager = new Pager(scan.endpoint, scan.query);
  const fetch = (from: Position): Promise<Fetched> => {
    const fetching = fetchPage(scan, pager, from, scan.paced ? Math.min(size, work.batchLimit()) : size);
    // It is not awaited if the page before it fails.
    fetching.catch(() => undefined);
    return fetching;
  };
  let failing = { first: span.first, last: span.first };
  try {
    for (let ahead = fetch(span); ;) {
      let page = await ahead;
      await work.pace(scan.paced ? page.rows.length : 0);
      if (performance.now() - page.readAt > STALE_MS) page = await fetch(span);
      const meanBytes = (page.rows.bytes + 1) / Math.max(1, page.rows.length);
      size = Math.max(1, Math.min(scan.pageRows, size * 8, Math.floor(PAGE_BYTES / meanBytes)));
      const next = positionAfter(scan, span, page);
      if (next.first <= span.last) ahead = fetch(next);
      const { rows } = page;
      if (rows.length > 0) failing = { first: partOf(scan, rows.at(0)), last: partOf(scan, rows.at(-1)) };

      const result = rows.length > 0 ? await handle(rows) : { tally: {}, flagged: [] };
      const outcomes = new Map([[span.first, span.outcome]]);
      for (const { source, outcome } of result.flagged) {
        const index = partOf(scan, source);
        if (WORST_LAST.indexOf(outcome) > WORST_LAST.indexOf(outcomes.get(index) ?? 'PASS'))
          outcomes.set(index, outcome);
      }
      const partsFailed = [...outcomes].filter(([index, outcome]) => index < next.first && outcome === 'FAIL').length;
      await track(scan, span.first, Math.min(next.first, span.last), (index) =>
        index < next.first ? (outcomes.get(index) ?? 'PASS') : 'STARTED',
      );
      tally = addTallies(tally, result.tally, { partsFailed, partsPassed: next.first - span.first - partsFailed });
      if (page.unreadable) tally = addTallies(tally, { unreadable: page.unreadable });
      if (next.first > span.last) return { ...range, span: null, tally };
      span = { ...next, outcome: outcomes.get(next.first) ?? 'PASS', ...(span.side && { side: span.side }) };
      failing = { first: span.first, last: span.first };
      work.checkpoint({ ...range, span, tally });
      if (work.shouldYield() || (await isEnough?.({ ...range, span, tally }))) return { ...range, span, tally };
    }
  } catch (error) {
    const { passing, message, remedy } = classifyError(error);
    if (passing || work.signal.aborted) throw error;
    await track(scan, failing.first, failing.last, () => 'FAIL').catch(() => undefined);
    const failed: Part = { min: partAt(scan.parts, failing.first).min, max: partAt(scan.parts, failing.last).max };
    const place = pager.unreadable === null ? '' : ` at the partition with the token ${pager.unreadable}`;
    throw new DocferryError('failed', `The ${describePart(failed)} failed${place}: ${message}`, remedy);
  }
}

/** Of a whole ring, which may hold partitions that the job's filters steer clear of. */
export function ringScan(endpoint: ClusterSide, query: string, { paced }: Pick<Scan, 'paced'>): Scan {
  const parts = divide(endpoint.ring, 1);
  return {
    endpoint,
    query,
    parts,
    percent: 100,
    pageRows: RING_PAGE_ROWS,
    tracked: null,
    paced,
    passesUnreadable: true,
  };
}

/** For a step that has no ranges of its own. `isEnough` is asked after each page, and `from` is a range that it got. */
export async function walkAlone(
  scan: Scan,
  work: CollectionWork,
  handle: (rows: RawRows) => Promise<PageResult>,
  { from, isEnough }: { from?: Range; isEnough?: (range: Range) => Promise<boolean> } = {},
): Promise<Range> {
  const span: TokenSpan = { first: 0, last: scan.parts.length - 1, page: null, outcome: 'PASS' };
  const alone = { ...work, checkpoint: () => undefined, shouldYield: () => false };
  return walk(scan, alone, from ?? { id: '0', span, tally: {} }, handle, isEnough);
}

type Position = Omit<TokenSpan, 'outcome'>;

export function partOf({ parts }: Scan, row: RawRow): number {
  return indexOfToken(parts, tokenIn(row));
}

async function track(scan: Scan, first: number, last: number, statusOf: (index: number) => PartStatus): Promise<void> {
  const { tracked, parts } = scan;
  if (!tracked) return;
  const indexes = Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
  await tracked.setStatus(indexes.map((index) => [partAt(parts, index), statusOf(index)]));
}

function positionAfter(scan: Scan, { last }: TokenSpan, { next, through }: Fetched): Position {
  if (next === null) return { first: through + 1, last, page: null };
  const first = indexOfToken(scan.parts, next.from);
  return { first, last, page: next.page, ...(next.reach === undefined && { from: String(next.from) }) };
}

/** One query covers all the parts that adjoin, so that thousands of nearly empty ones cost nothing. */
async function fetchPage(
  scan: Scan,
  pager: Pager,
  { first, last, page, from }: Position,
  size: number,
): Promise<Fetched> {
  const { parts, percent } = scan;
  let through = percent < 100 || Array.isArray(parts) ? first : last;
  while (percent === 100 && through < last && partAt(parts, through).max + 1n === partAt(parts, through + 1).min)
    through++;
  const { min, max: endOfFirst } = partAt(parts, first);
  const max = min + ((partAt(parts, through).max - min) * BigInt(Math.round(percent * 1e4))) / 1_000_000n;
  const cursor: Cursor = from ? { from: BigInt(from), page } : { from: min, page, reach: page ? endOfFirst : min };
  try {
    return { ...(await pager.read(cursor, max, size)), through, readAt: performance.now() };
  } catch (error) {
    const token = pager.unreadable;
    if (token === null || !scan.passesUnreadable) throw error;
    pager.unreadable = null;
    const next = token < max ? { from: token + 1n, page: null } : null;
    return { rows: RawRows.NONE, next, through, readAt: performance.now(), unreadable: 1 };
  }
}
