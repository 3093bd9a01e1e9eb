import type { RangedStage } from '../../job/stages.js';
import { DocferryError } from '../../messages/errors.js';
import type { Part, Parts } from '../catalog/ring.js';
import { divide } from '../catalog/ring.js';
import type { EngineContext, TableRecord } from './context.js';

export function tokenBounds({ spec, origin }: Pick<EngineContext, 'origin' | 'spec'>): Part {
  return { min: BigInt(spec.filter.minToken ?? origin.ring.min), max: BigInt(spec.filter.maxToken ?? origin.ring.max) };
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
