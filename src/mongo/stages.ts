/** Which stages a MongoDB collection needs, and who runs them. */
import type { RangeWork, Work } from '../engine/work.js';
import { movesData } from '../job/job.js';
import type { Json } from '../job/json.js';
import type { Range, RangedStage } from '../job/stages.js';
import { guardrailRange } from './compare/guardrail.js';
import { compareRange, extrasRange } from './compare/ranges.js';
import { rewrittenBucketsAgree } from './compare/series-queries.js';
import { compareMeasurements, measurementViews } from './compare/time-series.js';
import { hasDifferences } from './compare/whole-collection.js';
import { copyRange, WHOLE_CAPPED } from './copy/ranges.js';
import type { CollectionPair } from './job/collection-pair.js';
import type { ComparedPair, OwnershipPair, PairSides, ReplicatedPair } from './job/pair-roles.js';
import { sliceFilter } from './plan/field-ranges.js';
import { partition, splitByCount } from './plan/partition.js';
import { exactCount } from './read/exact-count.js';
import type { KeySpan } from './read/key-span.js';
import { ALL_FINDINGS, recheckRange, retryRange } from './repair/ranges.js';

const ALL_MEASUREMENTS = { measurements: true };

export async function spansOf(
  pair: ReplicatedPair & Pick<CollectionPair, 'jobStore' | 'record'>,
  work: Work,
  stage: RangedStage,
  pieces: number,
): Promise<Json[]> {
  const { details, job, record, task } = pair;

  const isSeries = details.kind === 'timeseries';
  const compares = job.options.verify || record.repair;
  // An online rollback leaves a collection that has been dropped to the event that says so.
  const awaitsDrop = pair.streamed && details.sourceGone && details.uuid !== null;
  if (details.kind === 'view' || awaitsDrop) return [];
  // Online, a time series is compared by its buckets: now if they may be repaired, and otherwise once the source is quiet.
  const byMeasurements = isSeries && !pair.streamed;
  switch (stage) {
    case 'copy':
      // An earlier copy of what no stream reports is gone through once, which leaves a receipt for each document.
      if (!work.job.flows[record.task]?.copy && !details.appeared && !pair.comparedAtCutover) return [];
      if (await wouldPushOut(pair, work)) return [];
      return details.kind === 'capped' ? [WHOLE_CAPPED] : partition(pair, pair.source, pieces, task.partitionField);
    case 'retry':
      // Only a collection that has finished or was blocked before has counts on its record.
      return !pair.streamed && record.findings.rejected > 0 ? [ALL_FINDINGS] : [];
    case 'compare':
      if (!compares || (isSeries && pair.streamed && !pair.permit)) return [];
      return byMeasurements ? [ALL_MEASUREMENTS] : partition(pair, pair.source, pieces);
    case 'extras':
      return !byMeasurements && (await mayHaveExtras(pair, compares)) ? partition(pair, pair.destination, pieces) : [];
    case 'recheck':
      if (pair.streamed || isSeries || !(record.tallies.compare ?? record.tallies.extras)) return [];
      return (await pair.findings.exist()) ? [ALL_FINDINGS] : [];
    case 'scan':
      return partition(pair, pair.source, pieces);
  }
}

export function subdivide(
  pair: PairSides & Pick<CollectionPair, 'task'>,
  stage: RangedStage,
  span: Json,
  pieces: number,
  documents: number,
): Promise<Json[]> {
  const keyed = typeof span === 'object' && span !== null && 'afterFrom' in span;
  if (!keyed || pair.task.partitioner === 'SINGLE') return Promise.resolve([span]);
  return splitByCount(stage === 'extras' ? pair.destination : pair.source, span as KeySpan, pieces, documents);
}

export async function runRange(
  pair: CollectionPair,
  work: RangeWork,
  stage: RangedStage,
  range: Range,
): Promise<Range> {
  if (stage === 'compare' && pair.details.kind === 'timeseries' && !pair.streamed) {
    const equalBuckets =
      pair.details.destinationKind === 'timeseries' &&
      !(await hasDifferences(pair, work)) &&
      (await rewrittenBucketsAgree(pair, work));
    const read = await (equalBuckets ? measurementViews(pair).source.count() : compareMeasurements(pair, work));
    return { ...range, span: null, tally: { read } };
  }
  const runners = {
    copy: copyRange,
    retry: retryRange,
    compare: compareRange,
    extras: extrasRange,
    recheck: recheckRange,
    scan: guardrailRange,
  };

  const slice = await sliceFilter(pair, range.span);
  const narrowed = slice ? { ...pair, source: pair.source.where(slice, { selective: true }) } : pair;
  return runners[stage](narrowed, work, range);
}

/** Copying into a capped collection that holds documents which the source has not would push those out. */
async function wouldPushOut(pair: ComparedPair, work: Work): Promise<boolean> {
  if (pair.details.destinationKind !== 'capped' || (await pair.destination.isEmpty())) return false;
  return hasDifferences(pair, work, 'extra');
}

async function mayHaveExtras(
  pair: OwnershipPair & Pick<CollectionPair, 'record' | 'rewritesKeys'>,
  compared: boolean,
): Promise<boolean> {
  const { details, record, job } = pair;
  // Of several sources of one destination, one looks for all. While streaming, each looks after its own.
  const anothersTurn = !pair.streamed && details.siblings.some(({ id }) => id < pair.id);
  if (pair.rewritesKeys || anothersTurn) return false;
  // Without a comparison, a migration still notes which documents were there before it.
  if (!compared) return movesData(job) && (details.ownership !== 'owned' || pair.record.reopenedAt !== null);
  if (job.options.samplePercent !== null) return true;
  const { read = 0, absent = 0, unaligned = 0 } = record.tallies.compare ?? {};
  if (unaligned === 0) return false;
  // Counts prove nothing while they move, or where a document may be under another key.
  if (pair.streamed || details.ownership === 'shared') return true;
  return (await exactCount(pair.destination)) !== read - absent;
}
