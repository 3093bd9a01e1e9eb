import { setTimeout as sleep } from 'node:timers/promises';
import { ApplicationFailure, Context } from '@temporalio/activity';
import { LATE, within } from '../batching/time-limit.js';
import type { Work } from '../engine/work.js';
import type { JobRecord, JobRef } from '../job/job.js';
import type { Fault } from '../messages/errors.js';
import { JOB_CLOSED, JobClosedError, PassingError } from '../messages/errors.js';
import type { JobContext, JobHost } from './job-host.js';
import { siblingsFor } from './share-service.js';

const HEARTBEAT_MS = 500;
/** After cancellation, how long a step may take to finish the write it has under way. */
const GRACE_MS = 2000;
/** An attempt that has lasted this long has either got on or waited already, so the next one follows at once. */
const FRESH_START_MS = 5000;
const FIRST_RETRY_MS = 100;

export interface Attempt extends JobContext {
  signal: AbortSignal;
  /** Sets what the heartbeats carry from now on. */
  report(details: unknown): void;
  /** Builds what an engine needs. Unless a record is given, it reads the job's, which must be open. */
  work(job?: JobRecord): Promise<Work>;
  faultOf: (error: unknown) => Fault;
}

/**
 * Runs one attempt of an activity: keeps its heartbeat going, honours cancellation, and lets no raw error out.
 * A passing fault becomes a retry; any other fails the activity for good. `connectMs` limits the wait for the servers.
 */
export async function attempt<Result>(
  host: JobHost,
  ref: JobRef,
  body: (attempt: Attempt) => Promise<Result>,
  connectMs = Infinity,
): Promise<Result> {
  const activity = Context.current();
  const signal = activity.cancellationSignal;
  // A heartbeat without details would erase the previous attempt's checkpoint.
  let details: unknown = activity.info.heartbeatDetails;
  const beat = (): void => void (activity.info.isLocal || activity.heartbeat(details));
  let shareWaits = (): void => undefined;
  const ticker = setInterval(() => (beat(), shareWaits()), HEARTBEAT_MS);
  const started = performance.now();
  const opened: { context: JobContext | null } = { context: null };
  const faultOf = (error: unknown): Fault => host.faultOf(error, opened.context?.engine ?? null);

  const run = async (): Promise<Result> => {
    const context = await within(connectMs, host.context(ref.kind));
    if (context === LATE) throw new PassingError('The time ran out while connecting to the servers.');
    opened.context = context;
    const { throttle } = context;
    return body({
      ...context,
      signal,
      faultOf,
      report: (next) => void (details = next),
      work: async (given) => {
        const job = given ?? (await host.openJob(context, ref));
        const confirm = host.confirmation(context, ref, job);
        shareWaits = () => context.sharedWaits.share(() => context.engine.waits(), confirm);
        return {
          job,
          signal,
          confirm,
          // Before as well, since pacing itself leaves a record in the store.
          pace: (documents) => confirm().then(() => throttle.pace(documents, signal).then(confirm)),
          batchLimit: () => throttle.batchLimit(),
          workers: () => throttle.workers(),
          siblings: host.siblings && siblingsFor(host.siblings, ref, job),
          count: (metric, amount) => activity.metricMeter.createCounter(`docferry_${metric}`).add(amount),
        };
      },
    });
  };
  const overdue = activity.cancelled.catch(async (cancellation: unknown) => {
    await sleep(GRACE_MS, undefined, { ref: false });
    throw cancellation;
  });
  try {
    return await Promise.race([run(), overdue]);
  } catch (error) {
    beat();
    if (signal.aborted) return await activity.cancelled;
    const fault = faultOf(error);
    throw ApplicationFailure.create({
      message: fault.message,
      type: error instanceof JobClosedError ? JOB_CLOSED : fault.passing ? 'PassingFault' : 'Fault',
      nonRetryable: !fault.passing,
      details: [fault],
      // Temporal's back-off never resets, however well the attempts in between have done.
      nextRetryDelay: performance.now() - started > FRESH_START_MS ? FIRST_RETRY_MS : undefined,
    });
  } finally {
    clearInterval(ticker);
  }
}
