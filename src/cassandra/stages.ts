/**
 * Which stages a table needs, and who runs them. `compare` reads the origin and looks its rows up, `extras` counts
 * rows, and `recheck` looks for rows that only the target has, unless the counts have ruled those out.
 */
import type { CollectionWork, RangeWork } from '../engine/work.js';
import { cdmStage } from '../job/cdm-counters.js';
import type { Range, RangedStage } from '../job/stages.js';
import { divide, type Parts } from './catalog/ring.js';
import { extrasRange } from './compare/extras.js';
import { guardrailRange } from './compare/guardrail.js';
import { expectedRows, mayCountsAgree } from './compare/method.js';
import { compareRange, type Repairs } from './compare/ranges.js';
import { copyRange } from './copy/ranges.js';
import type { Details, EngineContext } from './job/context.js';
import { presentChanges } from './job/identities.js';
import { loadTablePair, tableAt, type TablePair } from './job/table-pair.js';
import { partsOf, skipsFinishedParts } from './job/token-ranges.js';
import { TrackedRun } from './job/tracking.js';
import { unskippedColumns } from './mapping/columns.js';
import { scanOf, Selection } from './mapping/selection.js';
import { counting, COUNTING_PAGE_ROWS, countingQuery } from './read/count.js';
import { cut, type Scan, type TokenSpan, walk } from './read/walk.js';
import { Writer } from './write/writer.js';

export async function spansOf(
  context: EngineContext,
  work: CollectionWork<Details>,
  stage: RangedStage,
  pieces: number,
): Promise<TokenSpan[]> {
  const { collection } = work;
  const { details, tallies, durations } = collection;
  const by = details.verification?.by;
  const spans = ({ length }: Parts, more?: Pick<TokenSpan, 'side'>): TokenSpan[] =>
    cut({ first: 0, last: length - 1, page: null, outcome: 'PASS', ...more }, pieces);
  if (stage === 'retry') {
    // A row that was rejected would be rejected again at once. It is retried when the user has the table reopened.
    if (durations.finish === undefined || !tallies.copy?.error) return [];
    await context.jobStore.findingsOf(collection.id).clear();
  }
  if (stage === 'copy' || stage === 'retry' || stage === 'scan')
    return spans(await partsOf(context, collection, stage));
  const isCountedOut = tallies.extras?.read === expectedRows(collection);
  if (!by || (stage === 'compare' && by === 'counts') || (stage === 'recheck' && isCountedOut)) return [];
  // The closing check has such a table copied again, and comparing it first would only list every row.
  if ((await presentChanges(context, collection)).target) return [];
  const originParts = await partsOf(context, collection, 'compare');
  if (stage === 'compare') return spans(originParts);
  const pair = await loadTablePair(context, collection);
  const targetSpans = spans((await targetScan(context, pair, work)).parts);
  if (stage === 'recheck') return targetSpans;
  return [
    ...(by === 'counts' || context.spec.filter.where !== null ? spans(originParts, { side: 'origin' }) : []),
    ...(by === 'counts' || (await mayCountsAgree(context, work, pair)) ? targetSpans : []),
  ];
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
  if (stage === 'extras' || stage === 'recheck') return runTargetCheck(context, work, stage, range);
  const { collection } = work;
  const scanning = async (selection: Selection): Promise<Scan> => ({
    ...(await originScan(context, work, stage)),
    query: scanOf(selection, context.spec.filter.where),
    tracked: stage === cdmStage(context.kind) || stage === 'retry' ? TrackedRun.of(context, collection) : null,
  });
  if (stage === 'scan') {
    const table = await tableAt(context.origin, collection.details.origin);
    const selection = new Selection(table, unskippedColumns(context.spec, table), []);
    return guardrailRange(context, selection, await scanning(selection), work, range);
  }
  const pair = await loadTablePair(context, collection);
  const scan = await scanning(pair.reshaper.selection);
  const repairs = repairsOf(context, pair, work, stage);
  if (stage !== 'copy' && !repairs.missing && !repairs.different) return compareRange(pair, scan, null, work, range);
  return Writer.use(pair, work, `${collection.id}.${stage}.${range.id}`, (writer) =>
    stage === 'copy'
      ? copyRange(pair, scan, writer, work, range)
      : compareRange(pair, scan, { writer, ...repairs }, work, range),
  );
}

async function runTargetCheck(
  context: EngineContext,
  work: RangeWork<Details>,
  stage: 'extras' | 'recheck',
  range: Range,
): Promise<Range> {
  const { verification } = work.collection.details;
  // An earlier release has begun this check. The closing check has it made again.
  if (!verification) return { ...range, span: null };
  const pair = await loadTablePair(context, work.collection);
  if ((range.span as TokenSpan).side === 'origin') {
    const scan = {
      ...(await originScan(context, work, 'compare')),
      ...{ query: countingQuery(pair.mapping.origin), pageRows: COUNTING_PAGE_ROWS },
      // The CQL condition may be there to steer clear of tombstones.
      passesUnreadable: verification.by !== 'counts',
    };
    return walk(scan, work, range, counting('atOrigin'));
  }
  const scan = await targetScan(context, pair, work);
  if (stage === 'recheck') return extrasRange(context, pair, scan, work, range);
  const query = countingQuery(pair.mapping.target);
  const counted = await walk(
    { ...scan, query, pageRows: COUNTING_PAGE_ROWS, paced: false },
    work,
    range,
    counting('read'),
  );
  // A count of none is a count too.
  return { ...counted, tally: { read: 0, ...counted.tally } };
}

async function originScan(
  context: EngineContext,
  { collection, job }: CollectionWork<Details>,
  stage: RangedStage,
): Promise<Omit<Scan, 'query'>> {
  const { spec, origin } = context;
  // A rerun's parts are recorded as they were sampled.
  const percent = skipsFinishedParts(collection, stage) ? 100 : spec.filter.percent;
  return {
    endpoint: origin,
    parts: await partsOf(context, collection, stage),
    percent: (percent * (job.options.samplePercent ?? 100)) / 100,
    pageRows: spec.fetchSize,
    tracked: null,
    paced: true,
  };
}

/** Covers all rows that those of the comparison can have become. */
async function targetScan(
  context: EngineContext,
  { keepsTokens }: Pick<TablePair, 'keepsTokens'>,
  work: CollectionWork<Details>,
): Promise<Omit<Scan, 'query'>> {
  const scan = { ...(await originScan(context, work, 'compare')), endpoint: context.target };
  if (keepsTokens) return scan;
  const parts = divide(context.target.ring, work.collection.details.numParts);
  return { ...scan, parts, percent: work.job.options.samplePercent ?? 100 };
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
