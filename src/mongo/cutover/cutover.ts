import { setTimeout as sleep } from 'node:timers/promises';
import { LATE, within } from '../../batching/time-limit.js';
import type { ClosingResult, CutoverTerms } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { JobClosedError } from '../../messages/errors.js';
import { classifyError } from '../connection/errors.js';
import type { EngineContext } from '../job/context.js';
import { capturedSources } from '../mapping/stream-scope.js';
import { relaxAgain } from './relaxing.js';
import { Applier } from '../stream/applier.js';
import { refused } from './closing-check.js';
import { Decision } from './decision.js';
import { Patience } from './patience.js';
import { timedOutReasons } from './too-late.js';
import { liftWriteBlocksInTime } from './write-block.js';

const RETRY_MS = 200;
const LIMIT_POLL_MS = 250;
/** How long a refusal waits for the indexes to be relaxed. The applier finishes what takes longer. */
const RELAX_PATIENCE_MS = { least: 3000, most: 30_000 };
const STILL_RELAXING =
  'If this cut-over has switched unique indexes or TTL on, a running worker switches them off again before it applies any change.';

/** Decides a cut-over from the servers and the store alone, so that a restart cannot make it overlook anything. */
export async function cutOver(context: EngineContext, work: Work, terms: CutoverTerms): Promise<ClosingResult> {
  const patience = new Patience(terms.timeoutSeconds, context.spec.quietSeconds * 1000);
  const decided = await until(
    () => patience.limit,
    work,
    (limited) => decideDespiteFaults(context, limited, terms, patience),
  );
  work.signal.throwIfAborted();
  const result = decided === LATE ? refused(...timedOutReasons(context.servers, patience)) : decided;
  if (result.outcome === 'accepted') return result;
  // Also when the cut-over is only put off: a copy may take long, and the application should not wait for it.
  const [standing, tightened] = await Promise.all([
    liftWriteBlocksInTime(context),
    relaxInTime(context, work, patience),
  ]);
  return result.outcome === 'refused' ? { ...result, reasons: [...standing, ...result.reasons, ...tightened] } : result;
}

/** Gives up on `body` at a limit that may move meanwhile. From then on its work allows it no further write. */
async function until<Result>(
  limit: () => number,
  work: Work,
  body: (work: Work) => Promise<Result>,
): Promise<Result | typeof LATE> {
  const timeUp = new AbortController();
  const signal = AbortSignal.any([work.signal, timeUp.signal]);
  const confirm = (): Promise<void> => work.confirm().then(() => signal.throwIfAborted());
  const running = body({ ...work, signal, confirm });
  do {
    const result = await within(Math.min(LIMIT_POLL_MS, limit() - Date.now()), running);
    if (result !== LATE) return result;
  } while (Date.now() < limit());
  timeUp.abort();
  return LATE;
}

async function decideDespiteFaults(
  context: EngineContext,
  work: Work,
  terms: CutoverTerms,
  patience: Patience,
): Promise<ClosingResult> {
  const sources = capturedSources(context.spec, work.job.flows);
  const decision = new Decision(context, work, terms, patience);
  const withAppliers = (held: Applier[]): Promise<ClosingResult> => {
    const next = sources[held.length];
    if (next === undefined) return decision.decide(held);
    return Applier.hold(context, work, next, (applier) => withAppliers([...held, applier]));
  };
  for (;;) {
    try {
      return await withAppliers([]);
    } catch (error) {
      if (work.signal.aborted || error instanceof JobClosedError) throw error;
      const { passing, message, remedy } = classifyError(error);
      if (!passing || patience.isOverdue) return refused([message, remedy].filter(Boolean).join(' '));
      await sleep(RETRY_MS, undefined, { signal: work.signal });
    }
  }
}

/** Returns a sentence for what is not as it was before the cut-over. */
async function relaxInTime(context: EngineContext, work: Work, patience: Patience): Promise<string[]> {
  const now = Date.now();
  const limit = Math.min(now + RELAX_PATIENCE_MS.most, Math.max(now + RELAX_PATIENCE_MS.least, patience.limit));
  const relaxed = await until(
    () => limit,
    work,
    (limited) => relaxAgain(context, limited),
  ).catch(() => null);
  return Array.isArray(relaxed) ? relaxed : [STILL_RELAXING];
}
