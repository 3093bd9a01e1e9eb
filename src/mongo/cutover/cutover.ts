/** Runs a cut-over's steps in the appliers' place, and takes a refused one back. */
import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../batching/time-limit.js';
import type { StepRequest, StepResult, Undone } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import type { Json } from '../../job/json.js';
import { JobClosedError } from '../../messages/errors.js';
import { refused } from '../../pipeline/closing-check.js';
import { classifyError } from '../connection/errors.js';
import type { EngineContext } from '../job/context.js';
import { capturedSources } from '../mapping/scope.js';
import { Applier } from '../stream/applier.js';
import { type CutoverMemory, firstMemory } from './memory.js';
import { relaxAgain } from './relaxing.js';
import { CutoverSteps } from './steps.js';
import { adoptOwnBlocks, liftWriteBlocksInTime, ownBlocksOf } from './write-block.js';

const RETRY_MS = 200;
/** How long a refusal waits for the indexes to be relaxed. The applier finishes what takes longer. */
const RELAX_PATIENCE_MS = { least: 3000, most: 30_000 };
const STILL_RELAXING =
  'If this cut-over has switched unique indexes or TTL on, a running worker switches them off again before it applies any change.';

/** Decides from the servers, the store and `memory` alone, so that any worker can take the next step. */
export async function cutoverStep(
  context: EngineContext,
  given: Work,
  { step, terms, memory: handedOn }: StepRequest,
): Promise<StepResult & { memory: Json }> {
  const work = stoppedBy(given, given.signal);
  const memory = (handedOn as CutoverMemory | null) ?? firstMemory();
  const steps = new CutoverSteps(context, work, terms, memory);
  const sources = capturedSources(context.spec, work.job.flows);
  const withAppliers = (held: Applier[]): Promise<StepResult> => {
    const next = sources[held.length];
    if (next === undefined) return steps.run(step, held);
    return Applier.hold(context, work, next, (applier) => withAppliers([...held, applier]));
  };
  const decide = (): Promise<StepResult> =>
    withAppliers([]).catch(async (error: unknown) => {
      if (work.signal.aborted || error instanceof JobClosedError) throw error;
      const { passing, message, remedy } = classifyError(error);
      if (!passing || steps.patience.isOverdue) return refused([message, remedy].filter(Boolean).join(' '));
      await sleep(RETRY_MS, undefined, { signal: work.signal });
      return step === 'prepare' ? decide() : { outcome: 'again' };
    });
  const result = await decide();
  if (step === 'block') memory.ownBlocks = ownBlocksOf(context.servers);
  return { ...result, memory };
}

export async function undoCutover(
  context: EngineContext,
  work: Work | null,
  { memory, timeoutSeconds }: { memory: Json; timeoutSeconds: number | null },
): Promise<Undone> {
  adoptOwnBlocks(context.servers, (memory as CutoverMemory | null)?.ownBlocks ?? {});
  const { least, most } = RELAX_PATIENCE_MS;
  const timeUp = AbortSignal.timeout(Math.ceil(Math.min(most, Math.max(least, (timeoutSeconds ?? Infinity) * 1000))));
  const [blocks, indexes] = await Promise.all([
    liftWriteBlocksInTime(context, { readsStore: work !== null }),
    work && unlessAborted(timeUp, relaxAgain(context, stoppedBy(work, timeUp))).catch(() => null),
  ]);
  return { blocks, indexes: indexes ?? [STILL_RELAXING] };
}

/** Once the signal has fired, the work allows no further write, though nobody may be waiting for it any more. */
function stoppedBy(work: Work, stop: AbortSignal): Work {
  const signal = AbortSignal.any([work.signal, stop]);
  return { ...work, signal, confirm: () => work.confirm().then(() => signal.throwIfAborted()) };
}
