/** How a job ends: its closing check or cut-over, its result, and an abort. */
import { activityInfo } from '@temporalio/activity';
import { LATE, within } from '../batching/time-limit.js';
import type { ClosingResult, StepRequest, StepResult, Undone } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { hasEnded, type JobRef, movesData } from '../job/job.js';
import type { Json } from '../job/json.js';
import { type PackedStatus, waitInWords, withChangesSince } from '../job/status.js';
import { JobClosedError, TransientError } from '../messages/errors.js';
import { closingCheck } from '../pipeline/closing-check.js';
import { abortJob, completeJob } from '../pipeline/job-end.js';
import { readJobView } from '../store/job-status.js';
import { packStatus } from '../store/status-packing.js';
import { recordThroughput } from '../store/throughput.js';
import { attempt, type Attempt } from './attempt.js';
import type { JobHost } from './job-host.js';
import { liveEngine } from './stream-activities.js';

/** A verdict that is older than this is not handed out without asking the servers what has happened since. */
const FRESH_VERDICT_MS = 3000;
/** A refusal and an abort must end although a server is down. */
const STORE_PATIENCE_MS = 1500;
const ABORT_POLL_MS = 250;

/** `blocks` has a sentence for each write block that may remain. */
type UnrecordedAbort = { obstacle: string; blocks: string[] };

export interface VerdictActivities {
  /** Of an offline job. If it passes, the job is completed. */
  closingCheck(job: JobRef, request: { lastRound: boolean }): Promise<ClosingResult>;
  /** The last step completes the job. */
  cutoverStep(job: JobRef, request: StepRequest): Promise<StepResult & { memory: Json }>;
  /** Ends within seconds, or within the time that is left, whatever the servers do. */
  undoCutover(
    job: JobRef,
    request: { memory: Json; timeoutSeconds: number | null },
  ): Promise<Undone & { waits: string[] }>;
  recordResult(job: JobRef): Promise<PackedStatus>;
  /** A job that has ended already stays as it is. */
  recordAbort(job: JobRef): Promise<PackedStatus | UnrecordedAbort>;
}

export function verdictActivities(host: JobHost): VerdictActivities {
  return {
    closingCheck: (ref, request) =>
      attempt(host, ref, (current) =>
        completingIfAccepted(current, async (work) => {
          const { jobStore, engine } = current;
          const result = await closingCheck(jobStore, work, await engine.closingQuestions(work), request);
          if (result.outcome !== 'refused') return result;
          const fault = { passing: false, timedOut: false, message: result.reasons.join(' '), remedy: null };
          await jobStore.updateJob((job) => ({ ...job, fault }));
          return result;
        }),
      ),

    cutoverStep: (ref, request) => {
      const { attempt: tries, scheduledTimestampMs, currentAttemptScheduledTimestampMs } = activityInfo();
      const { timeoutSeconds } = request.terms;
      const spentSeconds = (currentAttemptScheduledTimestampMs - scheduledTimestampMs) / 1000;
      const terms = { ...request.terms, timeoutSeconds: timeoutSeconds && Math.max(0, timeoutSeconds - spentSeconds) };
      const run = async (current: Attempt): Promise<StepResult & { memory: Json }> => ({
        memory: request.memory,
        ...(await completingIfAccepted<StepResult>(current, (work) =>
          // An earlier attempt may have applied a write of the application, and that knowledge has gone with it.
          tries > 1 && request.step !== 'prepare'
            ? Promise.resolve({ outcome: 'again' })
            : liveEngine(current).cutoverStep(work, { ...request, terms }),
        )),
      });
      return attempt(host, ref, run, { graceMs: 0 });
    },

    undoCutover: async (ref, request) => {
      // A worker that cannot connect has changed nothing. Whichever applies the changes next undoes the rest.
      const context = await within(2 * STORE_PATIENCE_MS, host.context(ref.kind)).catch(() => null);
      if (!context || context === LATE) return { blocks: [], indexes: [NOT_UNDONE], waits: [] };
      return attempt(host, ref, async (current) => {
        const work = await within(STORE_PATIENCE_MS, current.work()).catch((error: unknown) =>
          error instanceof JobClosedError ? 'closed' : LATE,
        );
        // The block may by now be that of another state folder's cut-over.
        if (work === 'closed') return { blocks: [], indexes: [], waits: [] };
        const left = await liveEngine(current).undoCutover(typeof work === 'object' ? work : null, request);
        return { ...left, waits: current.engine.waits().map(waitInWords) };
      });
    },

    recordResult: (ref) => attempt(host, ref, (current) => finalStatus(host, current, ref)),

    recordAbort: (ref) => attempt(host, ref, (current) => recordAbort(host, current, ref)),
  };
}

const NOT_UNDONE =
  'The servers cannot be reached. If this cut-over has blocked writes or restored indexes, a running worker undoes that once they answer.';

/** The check and the write that completes the job are one activity, so that no outage can come between them. */
async function completingIfAccepted<Result extends StepResult>(
  current: Attempt,
  check: (work: Work) => Promise<Result>,
): Promise<Result | ClosingResult> {
  try {
    const work = await current.work();
    const result = await check(work);
    current.signal.throwIfAborted();
    if (result.outcome !== 'accepted') return result;
    current.outlastCancellation();
    await completeJob(current, { ...work, signal: new AbortController().signal }, result.moment);
    return result;
  } catch (error) {
    if (!(error instanceof JobClosedError)) throw error;
    // An earlier attempt, or another state folder, may have completed it.
    const job = await current.jobStore.job();
    const moment = job?.state === 'completed' && job.verdictMoment;
    return moment ? { outcome: 'accepted', moment } : { outcome: 'refused', reasons: [error.message] };
  }
}

async function finalStatus(host: JobHost, current: Attempt, ref: JobRef, aborts = false): Promise<PackedStatus> {
  const { jobStore, engine, signal } = current;
  const stored = await jobStore.job();
  const job = stored && hasEnded(stored) ? stored : await host.job(current, ref);
  host.assertServes(job.fingerprint);
  if (aborts && !hasEnded(job)) await abortJob(current);
  const view = await readJobView(jobStore);
  if (!view) throw new TransientError('The store lost the record of this job.');
  const isOld = hasEnded(job) && Date.now() - (job.finishedAt ?? 0) > FRESH_VERDICT_MS;
  await Promise.all([isOld || recordThroughput(jobStore, view.status), engine.publish?.(view.job, view.status)]);
  const since = isOld && job.state === 'completed' && movesData(job) && (await engine.changesSinceVerdict(job, signal));
  return packStatus(since ? withChangesSince(view.status, since) : view.status);
}

/** Lowering throughput may take its time, but a server that is known to be sick is not waited for. */
async function recordAbort(host: JobHost, current: Attempt, ref: JobRef): Promise<PackedStatus | UnrecordedAbort> {
  const recording = finalStatus(host, current, ref, true);
  for (let patienceMs = STORE_PATIENCE_MS; ; patienceMs = ABORT_POLL_MS) {
    const status = await within(patienceMs, recording);
    if (status !== LATE) return status;
    const wait = current.engine.waits().find(({ remedy }) => remedy !== null);
    if (!wait) continue;
    const left = await current.engine.live?.undoCutover(null, { memory: null, timeoutSeconds: 0 });
    return { obstacle: wait.message, blocks: left?.blocks ?? [] };
  }
}
