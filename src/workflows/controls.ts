import {
  condition,
  defineQuery,
  defineSignal,
  patched,
  setDefaultSignalHandler,
  setHandler,
  sleep,
  workflowInfo,
} from '@temporalio/workflow';
import type { JobInput } from '../job/job.js';
import { isOnline } from '../job/job.js';
import type { CutoverRequest, RetryRequest, ThrottleRequest } from '../job/signals.js';
import { QUERIES, SIGNALS } from '../job/signals.js';
import type { ControlState, CutoverOutcome, PackedStatus } from '../job/status.js';
import { asOf, FRESH_SECONDS, planningStatus, withControls } from '../job/status.js';
import { EXPECTED_INPUT, isCutoverInput, isNoInput, isRetryInput, isThrottleInput } from './signal-input.js';

const LONGEST_TIMER_MS = 10 * 365 * 86_400_000;

export interface PendingCutover {
  requestId: string | null;
  blockWrites: boolean;
  keepDestinationWrites?: boolean;
  /** Milliseconds since the epoch. */
  deadline: number | null;
  requestedAt?: number;
}

/** What the operator has asked for. It is carried over when the workflow continues as new. */
export interface OperatorRequests {
  /** Undefined until a signal or the store has said. */
  paused?: boolean;
  docsPerSecond?: number | null;
  /** Also set when the stored job turns out to have ended. */
  abort: boolean;
  retries: RetryRequest[];
  cutovers: PendingCutover[];
  lastCutover: CutoverOutcome | null;
  /** A sentence for each kind of signal that was ignored. */
  ignored?: string[];
}

/** The `migration` workflow's signals and queries. A signal only notes a request, and the phases act on it. */
export class MigrationControls {
  stalled = false;
  cuttingOver = false;
  /** Why the stored job is no longer this workflow's, which must then end without touching it. */
  lostJob: 'erased' | 'taken-over' | null = null;
  status: PackedStatus;
  /** How old `status` may be before its renewal is overdue. */
  freshSeconds = FRESH_SECONDS;

  constructor(
    input: JobInput,
    readonly requests: OperatorRequests = { abort: false, retries: [], cutovers: [], lastCutover: null },
  ) {
    const planning = planningStatus(input, isOnline(input.flows));
    this.status = { ...planning, samplePercent: input.options.samplePercent, collectionsOmitted: 0 };
    const onBare = (signal: 'abort' | 'pause' | 'resume', act: () => void): void =>
      setHandler(defineSignal<[unknown?]>(SIGNALS[signal]), (input) => {
        if (!this.ignores(signal, isNoInput(input))) act();
      });
    onBare('abort', () => (requests.abort = true));
    onBare('pause', () => (requests.paused = true));
    onBare('resume', () => (requests.paused = false));
    setHandler(defineSignal<[ThrottleRequest?]>(SIGNALS.throttle), (input) => {
      if (this.ignores('throttle', isThrottleInput(input))) return;
      const rate = Number(typeof input === 'object' ? input?.docsPerSecond : input);
      requests.docsPerSecond = rate > 0 && Number.isFinite(rate) ? rate : null;
    });
    setHandler(defineSignal<[RetryRequest?]>(SIGNALS.retry), (input) => {
      if (this.ignores('retry', isRetryInput(input))) return;
      requests.retries.push({
        recopy: Array.isArray(input?.recopy) ? input.recopy.map(String) : [],
        flows: Array.isArray(input?.flows) ? input.flows : [],
      });
      this.stalled = false;
    });
    setHandler(defineSignal<[CutoverRequest?]>(SIGNALS.cutover), (input) => {
      if (this.ignores('cutover', isCutoverInput(input))) return;
      const seconds = Number(input?.timeoutSeconds ?? NaN);
      const request = {
        requestId: typeof input?.requestId === 'string' ? input.requestId : null,
        blockWrites: input?.blockWrites === true,
        keepDestinationWrites: input?.keepDestinationWrites === true,
        deadline: seconds >= 0 ? Date.now() + seconds * 1000 : null,
        requestedAt: Date.now(),
      };
      requests.cutovers.push(request);
      this.refuseAtDeadline(request);
    });
    setDefaultSignalHandler(() =>
      this.note(`A signal with an unknown name was ignored. The names are ${Object.keys(SIGNALS).join(', ')}.`),
    );
    for (const request of requests.cutovers) this.refuseAtDeadline(request);
    setHandler(defineQuery<ControlState>(QUERIES.steering), () => this.state());
    setHandler(defineQuery<PackedStatus>(QUERIES.status), () =>
      // A query may come long after the last workflow task, so it alone reads the real clock.
      withControls(asOf(this.status, workflowInfo().unsafe.now(), this.freshSeconds), this.state()),
    );
  }

  state(): ControlState {
    const { paused = false, docsPerSecond = null, cutovers, lastCutover } = this.requests;
    const { stalled, cuttingOver } = this;
    const ignoredSignals = this.requests.ignored;
    return {
      paused,
      docsPerSecond,
      stalled,
      cutoverRequested: cutovers.length > 0,
      cuttingOver,
      lastCutover,
      ignoredSignals,
    };
  }

  /** Nothing is pending any more. The query keeps the status without its long list. */
  finalStatus(status: PackedStatus): PackedStatus {
    const { packedCollections, ...listed } = status;
    [this.cuttingOver, this.stalled, this.requests.cutovers, this.status] = [false, false, [], listed];
    return withControls(status, this.state());
  }

  /** Answers a request. No reasons means that it is accepted. */
  answerCutover(request: PendingCutover, reasons: string[]): void {
    this.requests.cutovers = this.requests.cutovers.filter((pending) => pending !== request && reasons.length > 0);
    this.requests.lastCutover = { requestId: request.requestId, accepted: reasons.length === 0, reasons };
  }

  refuseAsOverdue(request: PendingCutover): void {
    this.answerCutover(request, ['The time ran out before the migration was ready.', ...this.status.cutoverBlockers]);
  }

  /** The phases cannot answer while they wait for a store that is down. The request that is being tried keeps its own time. */
  private refuseAtDeadline(request: PendingCutover): void {
    if (request.deadline === null || !patched('cutover-deadline')) return;
    const isWaiting = (): boolean => this.requests.cutovers.indexOf(request) >= Number(this.cuttingOver);
    void sleep(Math.min(LONGEST_TIMER_MS, Math.max(1, request.deadline - Date.now())))
      .then(() => condition(() => isWaiting() || !this.requests.cutovers.includes(request)))
      .then(() => isWaiting() && this.refuseAsOverdue(request))
      .catch(() => undefined);
  }

  /** Histories from before the patch have acted on odd input, as the lenient code in the handlers still does. */
  private ignores(signal: keyof typeof EXPECTED_INPUT, isValid: boolean): boolean {
    if (isValid || !patched('strict-signals')) return false;
    this.note(`The signal ${signal} was ignored: its input must be ${EXPECTED_INPUT[signal]}.`);
    return true;
  }

  private note(sentence: string): void {
    this.requests.ignored = [...new Set([...(this.requests.ignored ?? []), sentence])];
  }
}
