import { setTimeout as sleep } from 'node:timers/promises';
import { ApplicationFailure, Context } from '@temporalio/activity';
import type { Work } from '../engine/work.js';
import type { JobRecord, JobRef } from '../job/job.js';
import { type Fault, JOB_CLOSED, JobClosedError } from '../messages/errors.js';
import { reporter } from '../store/job-store.js';
import type { JobContext, JobHost } from './job-host.js';

const HEARTBEAT_MS = 500;
/** After cancellation, how long a step may take to finish the write it has under way. */
const GRACE_MS = 2000;
/** An attempt that has lasted this long has either got on or waited already, so the next one follows at once. */
const FRESH_START_MS = 5000;
const FIRST_RETRY_MS = 100;

export interface Attempt extends JobContext {
  signal: AbortSignal;
  /** Sets what the heartbeats carry from now on. */
  heartbeatWith(details: unknown): void;
  /** Builds what an engine needs. Unless a record is given, it reads the job's, which must be open. */
  work(job?: JobRecord): Promise<Work>;
  faultOf: (error: unknown) => Fault;
  /** From now on the attempt runs to its end, also if it is cancelled. */
  outlastCancellation(): void;
}

export interface AttemptOptions {
  /** Every error is retried, for work that has no collection to block. */
  endless?: boolean;
  graceMs?: number;
}

/**
 * Runs one attempt of an activity: keeps its heartbeat going, honours cancellation, and lets no raw error out.
 * A transient error becomes a retry; any other fails the activity for good.
 */
export async function attempt<Result>(
  host: JobHost,
  ref: JobRef,
  body: (attempt: Attempt) => Promise<Result>,
  { endless = false, graceMs = GRACE_MS }: AttemptOptions = {},
): Promise<Result> {
  const activity = Context.current();
  const signal = activity.cancellationSignal;
  // A heartbeat without details would erase the previous attempt's checkpoint.
  let details: unknown = activity.info.heartbeatDetails;
  let shareWaits = (): void => undefined;
  const ticker = setInterval(() => (activity.heartbeat(details), shareWaits()), HEARTBEAT_MS);
  const started = performance.now();
  const state = { context: null as JobContext | null, mustFinish: false };
  const faultOf = (error: unknown): Fault => host.faultOf(error, state.context?.engine ?? null);

  const run = async (): Promise<Result> => {
    const context = (state.context = await host.context(ref.kind));
    const { throttle, jobStore } = context;
    signal.throwIfAborted();
    return body({
      ...context,
      signal,
      faultOf,
      heartbeatWith: (next) => void (details = next),
      outlastCancellation: () => void (state.mustFinish = true),
      work: async (given) => {
        const job = given ?? (await host.openJob(context, ref));
        const confirmJob = host.confirmation(context, ref, job);
        shareWaits = () => context.sharedWaits.share(() => context.engine.waits(), confirmJob);
        return {
          job,
          signal,
          confirm: confirmJob,
          report: reporter(jobStore, job),
          // Before as well, since pacing itself leaves a record in the store.
          pace: (documents) => confirmJob().then(() => throttle.pace(documents, signal).then(confirmJob)),
          batchLimit: () => throttle.batchLimit(),
          workers: () => throttle.workers(),
          count: (metric, amount) => activity.metricMeter.createCounter(`docferry_${metric}`).add(amount),
        };
      },
    });
  };
  const running = run();
  const overdue = activity.cancelled.catch(async (cancellation: unknown) => {
    await sleep(graceMs, undefined, { ref: false });
    if (state.mustFinish) return running;
    throw cancellation;
  });
  try {
    return await Promise.race([running, overdue]);
  } catch (error) {
    activity.heartbeat(details);
    if (signal.aborted) return await activity.cancelled;
    const fault = faultOf(error);
    const isClosed = error instanceof JobClosedError;
    throw ApplicationFailure.create({
      message: `${fault.message} ${fault.remedy ?? ''}`.trim(),
      type: isClosed ? JOB_CLOSED : fault.passing ? 'TransientError' : 'Fault',
      nonRetryable: !endless && (isClosed || !fault.passing),
      details: [fault],
      // Temporal's back-off never resets, however well the attempts in between have done.
      nextRetryDelay: performance.now() - started > FRESH_START_MS ? FIRST_RETRY_MS : undefined,
    });
  } finally {
    clearInterval(ticker);
  }
}

/** Sends a signal to the run of the workflow that has started this activity. */
export function signalWorkflow(name: string, argument: unknown): Promise<void> {
  const { client, info } = Context.current();
  const { workflowId = '', runId } = info.workflowExecution ?? {};
  return client.workflow.getHandle(workflowId, runId).signal(name, argument);
}
