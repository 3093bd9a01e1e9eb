import { setTimeout as sleep } from 'node:timers/promises';
import { activityInfo } from '@temporalio/activity';
import type { LiveEngine } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import type { CollectionRecord } from '../job/collection-record.js';
import type { JobRef } from '../job/job.js';
import { REOPENED_SIGNAL } from '../job/signals.js';
import { DocferryError, JobClosedError, TransientError } from '../messages/errors.js';
import { ChangeLog } from '../store/change-log.js';
import { attempt, type Attempt, signalWorkflow } from './attempt.js';
import { workAmong } from './job-activities.js';
import type { JobHost } from './job-host.js';

/** A stream that has run this long without an error has got over its last one. */
const RECOVERED_AFTER_MS = 2000;

export interface StreamActivities {
  captureChanges(job: JobRef, source: string): Promise<never>;
  /** Tells its workflow of each collection to which a change gives new work. */
  applyChanges(job: JobRef, source: string): Promise<never>;
}

export function streamActivities(host: JobHost): StreamActivities {
  const stream = (role: 'capture' | 'apply', ref: JobRef, source: string): Promise<never> => {
    const run = async (current: Attempt): Promise<never> => {
      const log = new ChangeLog(current.jobStore);
      const name = `${role} ${source}`;
      const ended = new AbortController();
      try {
        const work = await current.work();
        void clearFaultUntil(ended.signal, log, name);
        return await liveEngine(current)[role](role === 'apply' ? await announcing(current, work) : work, source);
      } catch (error) {
        if (current.signal.aborted || error instanceof JobClosedError) throw error;
        // A stream has no collection to block: whatever the fault, it shows in `status` and the stream tries again.
        const fault = current.faultOf(error);
        const message = `Cannot ${role} the changes of ${source}: ${fault.message}`;
        log.setFault(name, { ...fault, message }).catch(() => undefined);
        throw new TransientError(message);
      } finally {
        ended.abort();
      }
    };
    return attempt(host, ref, run, { endless: true });
  };

  return {
    captureChanges: (ref, source) => stream('capture', ref, source),
    applyChanges: (ref, source) => stream('apply', ref, source),
  };
}

async function announcing({ jobStore }: Attempt, work: Work): Promise<Work> {
  const announce = async (records: CollectionRecord[]): Promise<void> => {
    const targets = workAmong(work.job, records);
    if (targets.length > 0) await signalWorkflow(REOPENED_SIGNAL, targets);
  };
  // An earlier attempt may have ended between saving a record and telling of it.
  if (activityInfo().attempt > 1)
    await announce((await jobStore.collections()).filter(({ state }) => state === 'pending'));
  return {
    ...work,
    report: async (id, event, provided) => {
      const record = await work.report(id, event, provided);
      // Not the collection's fault: an error of its own would block it.
      if (record?.state === 'pending')
        await announce([record]).catch(() => Promise.reject(new TransientError('Temporal cannot be reached.')));
      return record;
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

export function liveEngine({ engine }: Attempt): LiveEngine {
  if (!engine.live) throw new DocferryError('usage', 'This kind of migration is offline only.');
  return engine.live;
}
