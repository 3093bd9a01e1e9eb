import type { WorkflowExecutionDescription, WorkflowHandle } from '@temporalio/client';
import { arrayFromPayloads, defaultPayloadConverter } from '@temporalio/common';
import { SIGNALS } from '../job/signals.js';

type Events = NonNullable<Awaited<ReturnType<WorkflowHandle['fetchHistory']>>['events']>;
type Pending = Pick<WorkflowExecutionDescription['raw'], 'pendingActivities' | 'pendingChildren'>;

export interface ActivityCall {
  name: string;
  args: unknown[];
  isDone: boolean;
  result?: unknown;
  /** Of one that is pending. */
  heartbeat?: unknown;
}

/** What one run of a workflow has done so far, with its payloads decoded. */
export interface History {
  input: unknown;
  isContinued: boolean;
  /** A worker has run the workflow's code. */
  hasRun: boolean;
  /** Those that have completed in the order in which they did, and then the others. */
  activities: ActivityCall[];
  signals: { name: string; args: unknown[]; wasSeen: boolean }[];
  /** Who sent the last signal or cancellation that ends a job, as their client names itself. */
  abortedBy: string | null;
  /** The ids of those that are running. */
  children: string[];
}

export function historyOf(events: Events, { pendingActivities, pendingChildren }: Partial<Pending> = {}): History {
  const decode = (carrier?: { payloads?: Parameters<typeof arrayFromPayloads>[1] } | null): unknown[] =>
    arrayFromPayloads(defaultPayloadConverter, carrier?.payloads);
  const started = events[0]?.workflowExecutionStartedEventAttributes;
  const lastTask = events.findLastIndex((event) => event.workflowTaskCompletedEventAttributes);
  const open = new Map<string, ActivityCall>();
  const done: ActivityCall[] = [];
  for (const event of events) {
    const { activityTaskScheduledEventAttributes: scheduled, activityTaskCompletedEventAttributes: completed } = event;
    if (scheduled) {
      const [heartbeat] = decode(
        pendingActivities?.find((it) => it.activityId === scheduled.activityId)?.heartbeatDetails,
      );
      const call = {
        name: scheduled.activityType?.name ?? '',
        args: decode(scheduled.input),
        isDone: false,
        heartbeat,
      };
      open.set(String(event.eventId), call);
    }
    const call = completed && open.get(String(completed.scheduledEventId));
    if (!call) continue;
    open.delete(String(completed.scheduledEventId));
    done.push({ ...call, isDone: true, result: decode(completed.result)[0] });
  }
  return {
    input: decode(started?.input)[0],
    isContinued: Boolean(started?.continuedExecutionRunId),
    hasRun: lastTask >= 0 || Boolean(started?.continuedExecutionRunId),
    activities: [...done, ...open.values()],
    signals: events.flatMap(({ workflowExecutionSignaledEventAttributes: signal }, index) =>
      signal ? { name: signal.signalName ?? '', args: decode(signal.input), wasSeen: index < lastTask } : [],
    ),
    abortedBy:
      events
        .flatMap(
          ({
            workflowExecutionSignaledEventAttributes: signal,
            workflowExecutionCancelRequestedEventAttributes: cancel,
          }) => (signal?.signalName === SIGNALS.abort ? signal : (cancel ?? [])),
        )
        .map(({ identity }) => identity ?? '')
        .at(-1) ?? null,
    children: (pendingChildren ?? []).flatMap(({ workflowId }) => workflowId ?? []),
  };
}
