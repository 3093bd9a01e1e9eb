import type { Client, WorkflowExecutionDescription, WorkflowHandle } from '@temporalio/client';
import {
  ApplicationFailure,
  defaultPayloadConverter,
  TerminatedFailure,
  WorkflowExecutionAlreadyStartedError,
  WorkflowFailedError,
  WorkflowNotFoundError,
} from '@temporalio/client';
import { isOnline, jobId, type JobInput, type JobOptions, type JobRef, taskQueueOf } from '../job/job.js';
import { HISTORY_FORMAT, MIGRATION_WORKFLOW, NOT_VERIFIED, STATUS_QUERY, WATCH_ACTIVITY } from '../job/signals.js';
import type { JobStatus, PackedStatus } from '../job/status.js';
import { DocferryError, type Fault, JOB_CLOSED } from '../messages/errors.js';
import type { Fingerprint } from '../spec/config.js';
import { unpackStatus } from '../store/status-packing.js';
import type { Temporal } from '../temporal/connection.js';
import { type History, historyOf } from '../temporal/history.js';
import { JOB_NOUNS, titleOf } from './job-names.js';

const CALL_TIMEOUT_MS = 10_000;
/** Above the sticky queue's timeout, so that a query that went to a dead worker still reaches a live one. */
const QUERY_TIMEOUT_MS = 3500;
/** Enough for a worker that began to poll just after Temporal listed none. */
const UNLIKELY_QUERY_TIMEOUT_MS = 500;
/** With a query's timeout, this gives a busy worker about 10 s. */
const MOST_QUERIES = 3;
const WORKFLOW_TASK_QUEUE = 1;
/** Those of this release also name their history format. */
const EARLIER_WORKER = /^docferry (\d+)@(.*)$/;
/** Temporal keeps an activity's last failure for good, also while a later attempt does well. */
const RECENT_FAULT_SECONDS = 20;

/** What Temporal knows of a job without asking a worker. */
export interface WorkflowSnapshot {
  running: boolean;
  /** A worker of this release has run it. */
  isReplayable: boolean;
  /** The id of its first run, by which the store knows the workflow that owns a job. */
  firstRunId: string | null;
  configOrigin: string | null;
  /** From the memo, which a workflow started by hand lacks. */
  fingerprint: Fingerprint | null;
  options: JobOptions | null;
  online: boolean | null;
  /** Planning is over, so the store has been written. */
  underWay: boolean;
  /** From the newest heartbeat. It is absent at first, and old when no worker runs. */
  status: JobStatus | null;
  /** What the job's own steps have just failed with, and are being retried for. */
  faults: string[];
}

/** A job's workflow, as a client sees it. */
export class JobHandle {
  /** The one that the workflow was last seen on. */
  taskQueue: string;
  private readonly client: Client;
  private readonly handle: WorkflowHandle;

  constructor(
    private readonly temporal: Temporal,
    readonly job: JobRef,
  ) {
    this.taskQueue = taskQueueOf(job.name);
    this.client = temporal.client;
    this.handle = this.client.workflow.getHandle(jobId(job));
  }

  get webUrl(): string | null {
    const { uiUrl, endpoint } = this.temporal;
    return uiUrl && `${uiUrl}/namespaces/${endpoint.namespace}/workflows/${encodeURIComponent(jobId(this.job))}`;
  }

  /** Returns false when the workflow runs already. */
  async start(input: JobInput, taskQueue = taskQueueOf(input.name), replaces = false): Promise<boolean> {
    this.taskQueue = taskQueue;
    const mode = isOnline(input.flows) ? 'online' : 'offline';
    const started = this.call(() =>
      this.client.workflow.start(MIGRATION_WORKFLOW, {
        workflowId: jobId(input),
        taskQueue,
        args: [input],
        ...(replaces && { workflowIdConflictPolicy: 'TERMINATE_EXISTING' }),
        memo: {
          fingerprint: input.fingerprint,
          configOrigin: input.configOrigin ?? null,
          options: input.options,
          online: isOnline(input.flows),
        },
        staticSummary: `docferry ${JOB_NOUNS[input.kind]}, ${mode}`,
        staticDetails: [
          'Once the job has ended, its verdict is in the result and in the memo. `docferry ui` shows the last current details too.',
          `While it runs, progress is in the heartbeat of the pending \`${WATCH_ACTIVITY}\` activity, and in the \`${STATUS_QUERY}\` query.`,
          'Signals: `pause`, `resume`, `throttle` (documents a second), `retry`, `cutover`, `abort`.',
          'Updates, which answer with the outcome: `cutover`, `retry`.',
          `The record: \`docferry report ${input.name}\`.`,
        ].join('\n\n'),
      }),
    );
    return started.then(
      () => true,
      (error: unknown) => rethrowUnless(error, WorkflowExecutionAlreadyStartedError, false),
    );
  }

  /** Terminates the running workflow and starts its successor, in one step. */
  async replace(input: JobInput): Promise<void> {
    await this.start(input, this.taskQueue, true);
  }

  /** Of the present run, or of one of its children. */
  history(workflowId = jobId(this.job)): Promise<History> {
    const handle = this.client.workflow.getHandle(workflowId);
    return this.call(async () => historyOf((await handle.fetchHistory()).events ?? [], (await handle.describe()).raw));
  }

  /** Null when Temporal has never known the job, or has forgotten it. */
  describe(): Promise<WorkflowSnapshot | null> {
    return this.call(() => this.handle.describe()).then(
      (description) => {
        this.taskQueue = description.taskQueue;
        return snapshotOf(description);
      },
      (error: unknown) => rethrowUnless(error, WorkflowNotFoundError, null),
    );
  }

  /** Returns false when the workflow has ended. */
  signal(name: string, ...args: unknown[]): Promise<boolean> {
    return this.call(() => this.handle.signal(name, ...args)).then(
      () => true,
      (error: unknown) => rethrowUnless(error, WorkflowNotFoundError, false),
    );
  }

  async terminate(reason: string): Promise<void> {
    await this.call(() => this.handle.terminate(reason)).catch((error: unknown) =>
      rethrowUnless(error, WorkflowNotFoundError, null),
    );
  }

  /** The workflow's own status: its controls are up to date, and its figures may be old. Null when no worker answers. */
  async ask(timeoutMs = QUERY_TIMEOUT_MS): Promise<JobStatus | null> {
    // Not a deadline: the server takes a margin off that, and the client retries what the server times out.
    return this.client
      .withAbortSignal(AbortSignal.timeout(timeoutMs), () => this.handle.query<PackedStatus>(STATUS_QUERY))
      .then(unpackStatus, () => null);
  }

  /** Like `ask`, and quick where Temporal has seen no worker at all. */
  async probe(): Promise<JobStatus | null> {
    return this.ask((await this.pollers()).length > 0 ? QUERY_TIMEOUT_MS : UNLIKELY_QUERY_TIMEOUT_MS);
  }

  /** Like `probe`. A worker that is too busy for a query still sends heartbeats, and is asked again. */
  async insist(before: WorkflowSnapshot): Promise<JobStatus | null> {
    for (let queries = 1, beatAt = before.status?.observedAt; ; queries++) {
      const answer = await this.probe();
      if (answer || queries === MOST_QUERIES) return answer;
      const now = await this.describe();
      if (!now?.running || now.status?.observedAt === beatAt) return null;
      beatAt = now.status?.observedAt;
    }
  }

  /** Temporal lists a worker for some minutes after its last poll. `polledAt` is in seconds since the epoch. */
  async earlierWorkers(): Promise<{ name: string; polledAt: number }[]> {
    return (await this.pollers()).flatMap(({ identity, lastAccessTime }) => {
      const [, pid, host] = EARLIER_WORKER.exec(identity ?? '') ?? [];
      return pid ? { name: `process ${pid} on ${host}`, polledAt: Number(lastAccessTime?.seconds) } : [];
    });
  }

  /** Waits for the workflow's end. Only a `DocferryError` is about the job: any other is about reaching Temporal. */
  async result(signal: AbortSignal): Promise<JobStatus> {
    try {
      return unpackStatus((await this.client.withAbortSignal(signal, () => this.handle.result())) as PackedStatus);
    } catch (error) {
      if (error instanceof WorkflowNotFoundError) throw this.endedEarly('is no longer known to Temporal');
      if (!(error instanceof WorkflowFailedError)) throw error;
      const { cause } = error;
      if (cause instanceof ApplicationFailure && cause.type === NOT_VERIFIED)
        return unpackStatus(cause.details?.[0] as PackedStatus);
      const fault = cause instanceof ApplicationFailure ? (cause.details?.[0] as Fault | undefined) : undefined;
      if (fault) throw new DocferryError('failed', fault.message, fault.remedy);
      throw this.endedEarly(
        cause instanceof TerminatedFailure ? 'was terminated in Temporal' : `failed: ${cause?.message}`,
      );
    }
  }

  private endedEarly(how: string): DocferryError {
    return new DocferryError('failed', `${titleOf(this.job)} ${how}.`, 'Start it again to carry on.');
  }

  private async pollers(): Promise<{ identity?: string | null; lastAccessTime?: { seconds?: unknown } | null }[]> {
    const { namespace } = this.temporal.endpoint;
    const request = { namespace, taskQueue: { name: this.taskQueue }, taskQueueType: WORKFLOW_TASK_QUEUE };
    return (await this.call(() => this.client.workflowService.describeTaskQueue(request))).pollers;
  }

  private async call<Result>(request: () => Promise<Result>): Promise<Result> {
    try {
      return await this.client.withDeadline(Date.now() + CALL_TIMEOUT_MS, request);
    } catch (error) {
      if (error instanceof WorkflowNotFoundError || error instanceof WorkflowExecutionAlreadyStartedError) throw error;
      const cause = error instanceof Error && error.cause instanceof Error ? error.cause : error;
      throw new DocferryError(
        'refused',
        `Temporal at ${this.temporal.endpoint.options.address} failed: ${cause instanceof Error ? cause.message : String(cause)}`,
        'Check the server, then give the command again.',
      );
    }
  }
}

function snapshotOf({ status, memo, raw }: WorkflowExecutionDescription): WorkflowSnapshot {
  const activities = raw.pendingActivities ?? [];
  const watching = activities.filter(({ activityType }) => activityType?.name === WATCH_ACTIVITY);
  const payload = watching.at(-1)?.heartbeatDetails?.payloads?.[0];
  const carried = payload && defaultPayloadConverter.fromPayload<PackedStatus | null | undefined>(payload);
  return {
    running: status.name === 'RUNNING',
    isReplayable: memo?.historyFormat === HISTORY_FORMAT,
    firstRunId: raw.workflowExecutionInfo?.firstRunId || null,
    configOrigin: (memo?.configOrigin as string | undefined) ?? null,
    fingerprint: (memo?.fingerprint as Fingerprint | undefined) ?? null,
    options: (memo?.options as JobOptions | undefined) ?? null,
    online: (memo?.online as boolean | undefined) ?? null,
    underWay: watching.length > 0 || (raw.pendingChildren ?? []).length > 0,
    status: carried ? unpackStatus(carried) : null,
    faults: activities
      .filter(({ lastFailure }) => lastFailure?.applicationFailureInfo?.details?.payloads?.length)
      .filter(({ lastFailure }) => lastFailure?.applicationFailureInfo?.type !== JOB_CLOSED)
      .filter(
        ({ lastAttemptCompleteTime }) =>
          Date.now() / 1000 - Number(lastAttemptCompleteTime?.seconds) < RECENT_FAULT_SECONDS,
      )
      .map(({ lastFailure }) => lastFailure?.message ?? ''),
  };
}

function rethrowUnless<Value>(error: unknown, expected: abstract new (...args: never[]) => Error, value: Value): Value {
  if (error instanceof expected) return value;
  throw error;
}
