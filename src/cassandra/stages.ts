/** Which stages a table needs, and who runs them. Without verification, `extras` counts the target's rows. */
import type { CollectionWork, RangeWork } from '../engine/work.js';
import { cdmStage } from '../job/cdm-counters.js';
import type { Range, RangedStage } from '../job/stages.js';
import type { Parts } from './catalog/ring.js';
import { divide } from './catalog/ring.js';
import { guardrailRange } from './compare/guardrail.js';
import type { Repairs } from './compare/ranges.js';
import { compareRange } from './compare/ranges.js';
import { copyRange } from './copy/ranges.js';
import type { Details, EngineContext } from './job/context.js';
import { presentChanges } from './job/identities.js';
import type { TablePair } from './job/table-pair.js';
import { loadTablePair, tableAt } from './job/table-pair.js';
import { partsOf, skipsFinishedParts } from './job/token-ranges.js';
import { TrackedRun } from './job/tracking.js';
import { unskippedColumns } from './mapping/columns.js';
import { scanOf, Selection } from './mapping/selection.js';
import type { Scan, TokenSpan } from './read/walk.js';
import { cut, walk } from './read/walk.js';
import { Writer } from './write/writer.js';

const COUNTING_PAGE_ROWS = 10_000;

export async function spansOf(
  context: EngineContext,
  work: CollectionWork<Details>,
  stage: RangedStage,
  pieces: number,
): Promise<TokenSpan[]> {
  const { job, collection } = work;
  const compares = job.options.verify || collection.repair;
  // A row that was rejected would be so again at once. It is tried anew when the user has the table reopened.
  const retries = collection.durations.finish !== undefined && (collection.tallies.copy?.error ?? 0) > 0;
  const needed = { copy: true, retry: retries, compare: compares, extras: !compares, recheck: false, scan: true };
  if (!needed[stage]) return [];
  // The closing check has such a table copied again, and comparing it first would only list every row.
  if (stage === 'compare' && (await presentChanges(context, collection)).target) return [];
  if (stage === 'retry') await context.jobStore.findingsOf(collection.id).clear();
  const { length } = await (stage === 'extras'
    ? countedParts(context, await loadTablePair(context, collection), work)
    : partsOf(context, collection, stage));
  return cut({ first: 0, last: length - 1, page: null, outcome: 'PASS' }, pieces);
}

export async function subdivide(
  context: EngineContext,
  { collection }: CollectionWork<Details>,
  span: TokenSpan,
  pieces: number,
): Promise<TokenSpan[]> {
  // A lease belongs to a range, and a new range would not wait for the old one's writes.
  const isLeased = context.kind !== 'guardrail' && (await loadTablePair(context, collection)).target.accumulates;
  return isLeased ? [span] : cut(span, pieces);
}

export async function runRange(
  context: EngineContext,
  work: RangeWork<Details>,
  stage: RangedStage,
  range: Range,
): Promise<Range> {
  const { spec, origin, target, kind } = context;
  const { collection, job } = work;
  const parts = await partsOf(context, collection, stage);
  const originScan = (selection: Selection): Scan => ({
    endpoint: origin,
    query: scanOf(selection, spec.filter.where),
    parts,
    // A rerun's parts are recorded as they were sampled.
    percent:
      ((skipsFinishedParts(collection, stage) ? 100 : spec.filter.percent) * (job.options.samplePercent ?? 100)) / 100,
    pageRows: spec.fetchSize,
    tracked: stage === cdmStage(kind) || stage === 'retry' ? TrackedRun.of(context, collection) : null,
    paced: true,
  });
  if (stage === 'scan') {
    const table = await tableAt(origin, collection.details.origin);
    const selection = new Selection(table, unskippedColumns(spec, table), []);
    return guardrailRange(context, selection, originScan(selection), work, range);
  }
  const pair = await loadTablePair(context, collection);
  if (stage === 'extras') {
    const query = scanOf(new Selection(pair.mapping.target, [], []), null);
    const counted = await countedParts(context, pair, work);
    const scan = {
      endpoint: target,
      query,
      parts: counted,
      percent: 100,
      pageRows: COUNTING_PAGE_ROWS,
      tracked: null,
      paced: false,
    };
    return walk(scan, work, range, (rows) => Promise.resolve({ tally: { read: rows.length }, flagged: [] }));
  }
  const scan = originScan(pair.reshaper.selection);
  const repairs = repairsOf(context, pair, work, stage);
  if (stage !== 'copy' && !repairs.missing && !repairs.different) return compareRange(pair, scan, null, work, range);
  return Writer.use(pair, work, `${collection.id}.${stage}.${range.id}`, (writer) =>
    stage === 'copy'
      ? copyRange(pair, scan, writer, work, range)
      : compareRange(pair, scan, { writer, ...repairs }, work, range),
  );
}

function repairsOf(
  context: Pick<EngineContext, 'kind' | 'spec'>,
  { mapping }: Pick<TablePair, 'mapping'>,
  { job, collection }: CollectionWork<Details>,
  stage: RangedStage,
): Omit<Repairs, 'writer'> {
  if (context.kind !== 'compare') {
    const repairs = stage === 'retry' || collection.repair;
    return { missing: repairs, different: repairs };
  }
  const { autocorrect } = context.spec;
  // A counter that was deleted may come back with a wrong total, so restoring one needs leave of its own.
  const mayInsert = !mapping.target.hasCounters || autocorrect.missingCounter;
  return {
    missing: mayInsert && (job.options.repair || autocorrect.missing),
    different: job.options.repair || autocorrect.mismatch,
  };
}

async function countedParts(
  context: Pick<EngineContext, 'jobStore' | 'origin' | 'spec' | 'target'>,
  { keepsTokens }: Pick<TablePair, 'keepsTokens'>,
  { collection }: CollectionWork<Details>,
): Promise<Parts> {
  const { target } = context;
  return keepsTokens ? partsOf(context, collection, 'extras') : divide(target.ring, collection.details.numParts);
}
