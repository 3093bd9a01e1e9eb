import { asOf, type ControlState, type JobStatus, withControls } from '../job/status.js';
import { DocferryError } from '../messages/errors.js';
import type { JobHandle, WorkflowSnapshot } from './job-handle.js';
import { inAdvance, type Operation } from './operation.js';

const POLL_MS = 500;
/** Each look costs a query through Temporal, and the status in a heartbeat is renewed no oftener than this. */
const COPYING_POLL_MS = 1000;
/** Streaming can last for weeks, and the end of the job is heard of at once all the same. */
const STREAMING_POLL_MS = 1500;
const RENEW_WAIT_MS = 120_000;
const KEEP_EVERY_MS = 5000;
/** A worker that is merely busy answers again within this time. */
const WORKER_SILENCE_MS = 10_000;

export interface Status extends JobStatus {
  /** The job's workflow is open in Temporal. */
  running: boolean;
  /** A worker answers for it. Without one, nothing moves. */
  workerPolling: boolean;
}

export interface Following {
  onStatus?: (status: Status) => void;
}

export function ended(status: JobStatus): Status {
  return { ...asOf(status, Date.now()), running: false, workerPolling: false };
}

/**
 * The one way to a running job's figures: the heartbeat, or before the first the workflow's answer. `last` is what the
 * caller saw before, since a new run of the workflow begins without a heartbeat.
 */
export function figuresOf(
  { status }: WorkflowSnapshot,
  answer: JobStatus | null,
  last: JobStatus | null = null,
): JobStatus | null {
  const found = status ?? answer;
  return found && (!last || found.observedAt >= last.observedAt || last.phase === 'planning') ? found : last;
}

/** Null controls mean that no worker answered, so that the figures may be old. */
export function live(seen: JobStatus, controls: ControlState | null): Status {
  const status = asOf(seen, Date.now());
  if (controls) return { ...withControls(status, controls), running: true, workerPolling: true };
  const cutoverBlockers = status.online ? ['No worker is polling.', ...status.cutoverBlockers] : [];
  return { ...status, canCutOver: false, cutoverBlockers, running: true, workerPolling: false };
}

export function isStalled(status: Status): boolean {
  return status.workerPolling && status.stalled;
}

/**
 * Reports a running job's status until it ends, or until `isEnough`. It waits out a Temporal that is away.
 * With `needsWorker` it also returns when no worker answers any more.
 */
export async function follow(
  operation: Operation,
  workflow: JobHandle,
  { onStatus }: Following,
  isEnough: (status: Status) => boolean,
  { needsWorker = false } = {},
): Promise<Status> {
  const done = new AbortController();
  const signal = AbortSignal.any([operation.signal, done.signal]);
  const result = inAdvance(awaitResult(operation, workflow, signal));

  const watch = async (): Promise<Status> => {
    let last: JobStatus | null = null;
    let answered: { controls: ControlState | null; at: number } = { controls: null, at: performance.now() };
    let keptAt = 0;
    let lastRefusal: string | null = null;
    const warnOf = faultWarner(operation);
    for (;;) {
      const isIdle: boolean = last?.phase === 'streaming' && answered.controls?.cutoverRequested === false;
      await operation.sleep(isIdle ? STREAMING_POLL_MS : last && !last.online ? COPYING_POLL_MS : POLL_MS);
      if (signal.aborted) return result;
      const controls = await workflow.ask();
      const snapshot = await workflow.describe().catch((error: unknown) => void warnOf([(error as Error).message]));
      if (!snapshot?.running || signal.aborted) continue;
      warnOf(snapshot.faults);
      last = figuresOf(snapshot, controls, last);
      if (controls || performance.now() - answered.at > WORKER_SILENCE_MS)
        answered = { controls, at: controls ? performance.now() : 0 };
      // A worker that is still loading has not answered yet, and is not missing either.
      if (!last || signal.aborted || (!answered.controls && answered.at > 0)) continue;
      const status = live(last, answered.controls);
      const enough = controls ? isEnough(status) : needsWorker && !status.workerPolling;
      if (enough || status.observedAt - keptAt > KEEP_EVERY_MS) {
        keptAt = status.observedAt;
        operation.state.keepStatus(withControls(last, controls ?? last));
      }
      if (enough) return status;
      // Someone else has asked for it, perhaps from the Web UI.
      const refusal = status.lastCutover?.reasons.join(' ') ?? '';
      if (refusal && refusal !== (lastRefusal ?? refusal)) operation.warn(`A cut-over was refused: ${refusal}`);
      if (controls) lastRefusal = refusal;
      onStatus?.(status);
    }
  };
  try {
    return await operation.until(Promise.race([result, inAdvance(watch())]));
  } finally {
    done.abort();
  }
}

async function awaitResult(operation: Operation, workflow: JobHandle, signal: AbortSignal): Promise<Status> {
  for (;;) {
    // The SDK leaves a listener on its signal with every long poll, so no signal may serve for weeks.
    const round = new AbortController();
    const endRound = (): void => round.abort();
    const renewal = setTimeout(endRound, RENEW_WAIT_MS);
    signal.addEventListener('abort', endRound);
    try {
      const status = await workflow.result(round.signal);
      operation.state.keepStatus(status);
      return ended(status);
    } catch (error) {
      if (error instanceof DocferryError) throw error;
      await operation.sleep(POLL_MS);
      if (signal.aborted) throw error;
    } finally {
      clearTimeout(renewal);
      signal.removeEventListener('abort', endRound);
    }
  }
}

/** Says each fault when it appears, and not again while it lasts. */
function faultWarner(operation: Operation): (faults: string[]) => void {
  let known = new Set<string>();
  return (faults) => {
    const current = new Set(faults);
    for (const fault of current) if (!known.has(fault)) operation.warn(`Retrying after: ${fault}`);
    known = current;
  };
}
