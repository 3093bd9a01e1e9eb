/** Which stages a table needs, and who runs them. Without verification, `extras` counts the target's rows. */
import { cdmStage } from '../model/cdm-counters.js';
import type { Range, RangedStage } from '../model/collection.js';
import type { CollectionWork, Conclusion, RangeWork } from '../model/engine.js';
import type { EngineContext } from './context.js';
import type { Repairs } from './data/compare.js';
import { compareRange } from './data/compare.js';
import { copyRange } from './data/copy.js';
import { guardrailRange } from './data/guardrail.js';
import { Selection } from './data/selection.js';
import type { Scan, Span } from './data/walk.js';
import { cut, walk } from './data/walk.js';
import { Writer } from './data/writer.js';
import type { Parts } from './ring.js';
import { divide } from './ring.js';
import type { Route } from './route.js';
import { detailsOf, loadRoute, partsOf, scanOf, tableAt } from './route.js';
import { columnNamed, isKey } from './schema.js';
import { TrackedRun } from './tracking.js';

const COUNTING_PAGE_ROWS = 10_000;

export async function spansOf(
  context: EngineContext,
  work: CollectionWork,
  stage: RangedStage,
  pieces: number,
): Promise<Span[]> {
  const { job, collection } = work;
  const compares = job.options.verify || collection.repair;
  // A row that was rejected would be so again at once. It is tried anew when the user has the table reopened.
  const retries = collection.durations.finish !== undefined && (collection.tallies.copy?.error ?? 0) > 0;
  const needed = { copy: true, retry: retries, compare: compares, extras: !compares, recheck: false, scan: true };
  if (!needed[stage]) return [];
  if (stage === 'retry') await context.ledger.clearFindings(collection.id);
  const { length } = await (stage === 'extras'
    ? countedParts(await loadRoute(context, collection), work)
    : partsOf(context, collection));
  return cut({ first: 0, last: length - 1, page: null, outcome: 'PASS' }, pieces);
}

export async function subdivide(
  context: EngineContext,
  { collection }: CollectionWork,
  span: Span,
  pieces: number,
): Promise<Span[]> {
  // A lease belongs to a range, and a new range would not wait for the old one's writes.
  const isLeased = context.kind !== 'guardrail' && (await loadRoute(context, collection)).target.accumulates;
  return isLeased ? [span] : cut(span, pieces);
}

export async function runRange(
  context: EngineContext,
  work: RangeWork,
  stage: RangedStage,
  range: Range,
): Promise<Range> {
  const { spec, origin, target, kind } = context;
  const { collection, job } = work;
  const parts = await partsOf(context, collection);
  const originScan = (selection: Selection): Scan => ({
    endpoint: origin,
    query: scanOf(selection, spec.filter.where),
    parts,
    percent: (spec.filter.percent * (job.options.samplePercent ?? 100)) / 100,
    pageRows: spec.fetchSize,
    tracked: stage === cdmStage(kind) || stage === 'retry' ? TrackedRun.of(context, collection) : null,
    paced: true,
  });
  if (stage === 'scan') {
    const table = await tableAt(origin, detailsOf(collection).origin);
    const skipped = spec.skip.map((name) => columnNamed(table, name));
    const selection = new Selection(
      table,
      table.columns.filter((column) => isKey(column) || !skipped.includes(column)),
      [],
    );
    return guardrailRange(context, selection, originScan(selection), work, range);
  }
  const route = await loadRoute(context, collection);
  if (stage === 'extras') {
    const query = scanOf(new Selection(route.mapping.target, [], []), null);
    const counted = await countedParts(route, work);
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
  const scan = originScan(route.reshaper.selection);
  const repairs = repairsOf(route, work, stage);
  if (stage !== 'copy' && !repairs.missing && !repairs.different) return compareRange(route, scan, null, work, range);
  return Writer.use(route, work, `${collection.id}.${stage}.${range.id}`, (writer) =>
    stage === 'copy'
      ? copyRange(route, scan, writer, work, range)
      : compareRange(route, scan, { writer, ...repairs }, work, range),
  );
}

function repairsOf(
  { context, mapping }: Route,
  { job, collection }: CollectionWork,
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

async function countedParts({ context, mapping }: Route, { collection }: CollectionWork): Promise<Parts> {
  const { origin, target } = context;
  const sameTokens = mapping.keepsPartitions && origin.ring.partitioner === target.ring.partitioner;
  return sameTokens ? partsOf(context, collection) : divide(target.ring, detailsOf(collection).numParts);
}

export async function finish(context: EngineContext, { collection }: CollectionWork): Promise<Conclusion> {
  const { copy, compare, extras } = collection.tallies;
  const conclusion: Conclusion = { problems: [], notes: [] };
  const { keyless = 0 } = copy ?? compare ?? {};
  if (keyless > 0) conclusion.notes.push(`${keyless} rows were skipped for a null in the target’s primary key.`);
  const { read: counted = 0 } = extras ?? {};
  const { written = 0, uncounted = 0 } = copy ?? {};
  if (extras && counted !== written) {
    const isShort = counted < written - uncounted && (await loadRoute(context, collection)).mapping.keepsKeys;
    const sentence = `${written} rows were written, and the target holds ${counted}. docferry compare checks each of them.`;
    conclusion[isShort ? 'problems' : 'notes'].push(sentence);
  }
  const { partsFailed = 0 } = (context.kind === 'compare' ? compare : copy) ?? {};
  if (partsFailed > 0) {
    for await (const [first] of context.ledger.findings(collection.id, 'rejected')) {
      conclusion.notes.push(
        `Failed token ranges: ${partsFailed}. The first rejected row is ${first?.value.key}: ${first?.value.reason}.`,
      );
      break;
    }
  }
  await TrackedRun.of(context, collection)?.end('completed');
  return conclusion;
}
