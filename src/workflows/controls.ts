import {
  ActivityCancellationType,
  CancellationScope,
  condition,
  defineQuery,
  defineSignal,
  defineUpdate,
  setCurrentDetails,
  setDefaultSignalHandler,
  setHandler,
  upsertMemo,
  workflowInfo,
} from '@temporalio/workflow';
import { isOnline, type JobInput, type JobRef } from '../job/job.js';
import type { CutoverRequest, ProgressReport, RetryOutcome, RetryRequest, ThrottleRequest } from '../job/signals.js';
import { PROGRESS_SIGNAL, SIGNALS, STATUS_QUERY } from '../job/signals.js';
import type { ControlState, CutoverOutcome, PackedStatus } from '../job/status.js';
import { asOf, FRESH_SECONDS, planningStatus, waitInWords, withControls } from '../job/status.js';
import { activity } from './activity-calls.js';
import { detailsOf } from './current-details.js';
import { INPUTS, isProgressReport } from './signal-input.js';
import { Timer } from './timer.js';

export interface PendingCutover {
  requestId: string | null;
  blockWrites: boolean;
  keepDestinationWrites: boolean;
  /** Both in milliseconds since the epoch. */
  deadline: number | null;
  requestedAt: number;
  outcome?: CutoverOutcome;
}

export interface PendingRetry extends RetryRequest {
  outcome?: RetryOutcome;
}

/** What the operator has asked for, and the last status. A run of the workflow hands it to the next. */
export interface Requests {
  /** Undefined until a signal or the store has said. */
  paused?: boolean;
  docsPerSecond?: number | null;
  retries: PendingRetry[];
  cutovers: PendingCutover[];
  lastCutover: CutoverOutcome | null;
  /** A sentence for each kind of signal that was ignored. */
  ignored: string[];
  progress: ProgressReport;
}

type Limits = Pick<ControlState, 'paused' | 'docsPerSecond'>;

/** The `migration` workflow's signals, updates and query, and what the Web UI shows as its current details. */
export class Controls {
  readonly requests: Requests;
  /** Holds all the job's work. An abort cancels it. */
  readonly work = new CancellationScope();
  private stalled = false;
  private hasResult = false;
  /** The request that is being tried, and its step. */
  private cutover: { request: PendingCutover; step: string | null } | null = null;
  /** Set while the stored job is open. Workers read the pause switch and the rate limit from the store. */
  private saving: { scope: CancellationScope | null; version: number } | null = null;

  constructor(
    private readonly job: JobRef,
    input: JobInput,
    carried?: Requests,
  ) {
    const planning = planningStatus(input, isOnline(input.flows));
    const status = { ...planning, samplePercent: input.options.samplePercent, collectionsOmitted: 0 };
    const progress = { status, freshSeconds: FRESH_SECONDS };
    const requests: Requests = (this.requests = carried ?? {
      retries: [],
      cutovers: [],
      lastCutover: null,
      ignored: [],
      progress,
    });
    for (const request of requests.cutovers) this.refuseAtDeadline(request);

    this.onSignal('abort', () => this.work.cancel());
    this.onSignal('pause', () => this.limit({ paused: true }));
    this.onSignal('resume', () => this.limit({ paused: false }));
    this.onSignal('throttle', (input?: ThrottleRequest) => {
      this.limit({ docsPerSecond: Number(typeof input === 'object' ? input?.docsPerSecond : input) || null });
    });
    this.onRequest('retry', (input?: RetryRequest) => {
      const request: PendingRetry = { recopy: input?.recopy ?? [], flows: input?.flows ?? [] };
      requests.retries.push(request);
      this.stalled = false;
      return request;
    });
    this.onRequest('cutover', (input?: CutoverRequest) => {
      const seconds = Number(input?.timeoutSeconds ?? NaN);
      const request = {
        requestId: input?.requestId ?? null,
        blockWrites: input?.blockWrites ?? false,
        keepDestinationWrites: input?.keepDestinationWrites ?? false,
        deadline: seconds >= 0 ? Date.now() + seconds * 1000 : null,
        requestedAt: Date.now(),
      };
      requests.cutovers.push(request);
      this.refuseAtDeadline(request);
      return request as PendingCutover;
    });
    setHandler(defineSignal<[unknown]>(PROGRESS_SIGNAL), (report) => {
      if (!isProgressReport(report) || this.hasEnded) return;
      requests.progress = { ...report, status: report.status ?? requests.progress.status };
      this.show();
    });
    setDefaultSignalHandler(() =>
      this.ignore(`A signal with an unknown name was ignored. The names are ${Object.keys(SIGNALS).join(', ')}.`),
    );
    // A query may come long after the last workflow task, so it alone reads the real clock.
    setHandler(defineQuery<PackedStatus>(STATUS_QUERY), () => this.status(workflowInfo().unsafe.now()));
    this.show();
  }

  /** The stored values count where no signal has said otherwise. From now on each change is saved. */
  adopt(stored: Limits): void {
    const { paused = stored.paused, docsPerSecond = stored.docsPerSecond } = this.requests;
    this.saving = { scope: null, version: 0 };
    Object.assign(this.requests, stored);
    this.limit({ paused, docsPerSecond });
  }

  get isStalled(): boolean {
    return this.stalled;
  }

  setStalled(stalled: boolean): void {
    this.stalled = stalled;
    this.show();
  }

  /** Null once the try is over. */
  tryCutover(request: PendingCutover | null): void {
    this.cutover = request && { request, step: null };
    this.show();
  }

  showStep(step: string): void {
    if (this.cutover) this.cutover.step = step;
    this.show();
  }

  /** No reasons means that it is accepted, and then so is every other request. */
  answerCutover(request: PendingCutover, reasons: string[]): void {
    const { requests } = this;
    const accepted = reasons.length === 0;
    for (const it of accepted ? requests.cutovers : [request])
      it.outcome = { requestId: it.requestId, accepted, reasons };
    requests.cutovers = requests.cutovers.filter(({ outcome }) => !outcome);
    requests.lastCutover = request.outcome ?? null;
    this.show();
  }

  /** What the servers keep the job waiting for, as last reported. */
  waits(): string[] {
    return (this.requests.progress.status.waits ?? []).filter(({ remedy }) => remedy !== null).map(waitInWords);
  }

  refuseAsOverdue(request: PendingCutover): void {
    const { cutoverBlockers } = this.status();
    this.answerCutover(request, ['The time ran out before the migration was ready.', ...cutoverBlockers]);
  }

  /** Answers what is still pending, and gives the workflow's result. `reason` says why nothing more happens. */
  end(status: PackedStatus, reason: string): PackedStatus {
    const { requests } = this;
    const { packedCollections, ...listed } = status;
    for (const request of requests.cutovers.splice(0))
      request.outcome = { requestId: request.requestId, accepted: false, reasons: [reason] };
    for (const request of requests.retries.splice(0)) request.outcome = { reopened: [], refusal: reason };
    requests.progress = { status: listed, freshSeconds: FRESH_SECONDS };
    [this.cutover, this.stalled, this.saving, this.hasResult] = [null, false, null, true];
    this.show();
    // The current details need a worker, and the memo does not. The Web UI shows a result's first lines.
    const { phase, verdict } = status;
    upsertMemo({ outcome: verdict ?? phase });
    return Object.assign({ phase, verdict }, withControls(status, this.state()));
  }

  private get hasEnded(): boolean {
    return ['completed', 'aborted'].includes(this.requests.progress.status.phase);
  }

  private state(): ControlState {
    const { paused = false, docsPerSecond = null, cutovers, lastCutover, ignored } = this.requests;
    return {
      ...{ paused, docsPerSecond, lastCutover, stalled: this.stalled },
      ...{ cutoverRequested: cutovers.length > 0, cuttingOver: this.cutover !== null },
      ignoredSignals: ignored.length > 0 ? ignored : undefined,
    };
  }

  private status(now = Date.now()): PackedStatus {
    const { status, freshSeconds } = this.requests.progress;
    return withControls(asOf(status, now, freshSeconds), this.state());
  }

  private show(): void {
    const isAborting = this.work.consideredCancelled && !this.hasEnded;
    setCurrentDetails(detailsOf(this.status(), { step: this.cutover?.step ?? null, isAborting }));
  }

  /** It cannot wait for the main loop, which may itself be waiting for an activity that is paused. */
  private limit(limits: Partial<Limits>): void {
    const { requests, saving } = this;
    const isNews = Object.entries(limits).some(([name, value]) => requests[name as keyof Limits] !== value);
    Object.assign(requests, limits);
    if (!saving || !isNews) return;
    const { paused, docsPerSecond } = this.state();
    const summary = paused ? 'Pause' : `Run at ${docsPerSecond ?? 'any number of'} documents a second`;
    const saves = activity(summary, { cancellationType: ActivityCancellationType.TRY_CANCEL });
    // The store keeps the highest version, so an earlier save that is still on its way does no harm.
    const version = (saving.version = Math.max(Date.now(), saving.version + 1));
    saving.scope?.cancel();
    saving.scope = new CancellationScope();
    saving.scope.run(() => saves.storeControls(this.job, { paused, docsPerSecond, version })).catch(() => undefined);
  }

  /** The main loop cannot answer while it waits for a store that is down. A request that is being tried has its own timer. */
  private refuseAtDeadline(request: PendingCutover): void {
    if (request.deadline === null) return;
    new Timer('Time limit of the cut-over request').set(request.deadline, () => {
      if (!request.outcome && this.cutover?.request !== request) this.refuseAsOverdue(request);
    });
  }

  private onSignal<Input>(name: keyof typeof SIGNALS, act: (input?: Input) => unknown): void {
    setHandler(defineSignal<[Input?]>(SIGNALS[name]), (input) => {
      if (!INPUTS[name].isValid(input))
        return this.ignore(`The signal ${name} was ignored: its input must be ${INPUTS[name].expected}.`);
      act(input);
      this.show();
    });
  }

  /** As an update, a request is answered with its outcome, and wrong input is refused. */
  private onRequest<Input>(name: 'retry' | 'cutover', note: (input?: Input) => { outcome?: unknown }): void {
    this.onSignal(name, note);
    const answer = async (input: Input | undefined): Promise<unknown> => {
      const request = note(input);
      this.show();
      await CancellationScope.nonCancellable(() => condition(() => request.outcome !== undefined));
      if (name !== 'cutover' || !(request.outcome as CutoverOutcome).accepted) return request.outcome;
      // The notes say whether writes stay blocked.
      await CancellationScope.nonCancellable(() => condition(() => this.hasResult));
      const { verdict, notes } = this.requests.progress.status;
      return { ...(request.outcome as CutoverOutcome), verdict, notes };
    };
    setHandler(defineUpdate<unknown, [Input | undefined]>(SIGNALS[name]), answer, {
      validator: (input) => {
        if (this.hasEnded) throw new Error('The job has ended.');
        if (!INPUTS[name].isValid(input)) throw new Error(`The input must be ${INPUTS[name].expected}.`);
      },
    });
  }

  private ignore(sentence: string): void {
    this.requests.ignored = [...new Set([...this.requests.ignored, sentence])];
    this.show();
  }
}
