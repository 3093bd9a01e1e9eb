import type { CollectionWork } from '../../engine/work.js';
import type { RangedStage } from '../../job/stages.js';
import { DocferryError } from '../../messages/errors.js';
import { divide, type Part, type Parts } from '../catalog/ring.js';
import type { Details, EngineContext, TableRecord } from './context.js';

export function tokenBounds({ spec, origin }: Pick<EngineContext, 'origin' | 'spec'>): Part {
  return { min: BigInt(spec.filter.minToken ?? origin.ring.min), max: BigInt(spec.filter.maxToken ?? origin.ring.max) };
}

export function filtersTokens(context: Pick<EngineContext, 'origin' | 'spec'>): boolean {
  const [{ min, max }, { ring }] = [tokenBounds(context), context.origin];
  return min > ring.min || max < ring.max || context.spec.filter.percent < 100;
}

/** The check reads less than the config's filters leave: a sample, or what an earlier tracked comparison left. */
export function isSampled({ job, collection }: CollectionWork<Details>): boolean {
  return job.options.samplePercent !== null || skipsFinishedParts(collection, 'compare');
}

export function skipsFinishedParts({ details: { run } }: TableRecord, stage: RangedStage): boolean {
  return Boolean(run?.previous) && !(stage === 'compare' && run?.comparesAll);
}

/** The parts of the origin that the stage covers: all, or what an earlier run left. */
export async function partsOf(
  context: Pick<EngineContext, 'jobStore' | 'origin' | 'spec'>,
  record: TableRecord,
  stage: RangedStage,
): Promise<Parts> {
  if (!skipsFinishedParts(record, stage)) return divide(tokenBounds(context), record.details.numParts);
  const kept = await context.jobStore.read<[string, string][]>('marks', `${record.id}.parts`);
  if (!kept)
    throw new DocferryError('failed', 'The store has lost this rerun’s token ranges.', 'Begin again with --restart.');
  return kept.map(([min, max]) => ({ min: BigInt(min), max: BigInt(max) }));
}

export function keepParts(
  { jobStore }: Pick<EngineContext, 'jobStore'>,
  record: TableRecord,
  parts: Part[],
): Promise<void> {
  return jobStore.write(
    'marks',
    `${record.id}.parts`,
    parts.map(({ min, max }) => [String(min), String(max)]),
  );
}
