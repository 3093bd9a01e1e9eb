import { setTimeout as sleep } from 'node:timers/promises';
import type { ClosingResult, CutoverTerms, LiveEngine } from '../engine/engine.js';
import type { JobRef } from '../job/job.js';
import { DocferryError, JobClosedError, PassingError } from '../messages/errors.js';
import { ChangeLog } from '../store/change-log.js';
import type { Attempt } from './attempt.js';
import { attempt } from './attempt.js';
import { closing } from './closing.js';
import type { JobHost } from './job-host.js';
import { TimeLimit } from './time-limit.js';

/** A stream that has run this long without an error has got over its last one. */
const RECOVERED_AFTER_MS = 2000;
/** Past a cut-over's timeout, how long the store may take to give the job's record. */
const STORE_GRACE_MS = 3000;

export interface StreamActivities {
  capture(job: JobRef, source: string): Promise<never>;
  apply(job: JobRef, source: string): Promise<never>;
  cutOver(job: JobRef, terms: CutoverTerms): Promise<ClosingResult>;
}

export function streamActivities(host: JobHost): StreamActivities {
  const stream = (role: 'capture' | 'apply', ref: JobRef, source: string): Promise<never> =>
    attempt(host, ref, async (current) => {
      const log = new ChangeLog(current.jobStore);
      const name = `${role} ${source}`;
      const ended = new AbortController();
      try {
        const work = await current.work();
        void clearFaultUntil(ended.signal, log, name);
        return await liveEngine(current)[role](work, source);
      } catch (error) {
        if (current.signal.aborted || error instanceof JobClosedError) throw error;
        // A stream has no collection to block: whatever the fault, it shows in `status` and the stream tries again.
        const fault = current.faultOf(error);
        const message = `Cannot ${role} the changes of ${source}: ${fault.message}`;
        log.setFault(name, { ...fault, message }).catch(() => undefined);
        throw new PassingError(message);
      } finally {
        ended.abort();
      }
    });

  return {
    capture: (ref, source) => stream('capture', ref, source),
    apply: (ref, source) => stream('apply', ref, source),
    cutOver: (ref, terms) => {
      const limit = new TimeLimit((terms.timeoutSeconds ?? Infinity) * 1000);
      const remaining = (): CutoverTerms =>
        terms.timeoutSeconds === null ? terms : { ...terms, timeoutSeconds: limit.leftMs / 1000 };
      const decide = (current: Attempt): Promise<ClosingResult> =>
        closing(current, (work) => liveEngine(current).cutOver(work, remaining()), limit.leftMs + STORE_GRACE_MS);
      return limit.lastTry(attempt(host, ref, decide, limit.leftMs + STORE_GRACE_MS));
    },
  };
}

/** Once would not do: the store may fail to clear it, and an earlier attempt's fault may be recorded late. */
async function clearFaultUntil(ended: AbortSignal, log: ChangeLog, stream: string): Promise<void> {
  while (!ended.aborted) {
    await sleep(RECOVERED_AFTER_MS, undefined, { signal: ended })
      .then(() => log.clearFault(stream))
      .catch(() => undefined);
  }
}

function liveEngine({ engine }: Attempt): LiveEngine {
  if (!engine.live) throw new DocferryError('usage', 'This kind of migration is offline only.');
  return engine.live;
}
