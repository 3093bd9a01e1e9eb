import type { ActivityOptions } from '@temporalio/workflow';
import {
  ActivityCancellationType,
  ActivityFailure,
  ApplicationFailure,
  proxyActivities,
  proxyLocalActivities,
} from '@temporalio/workflow';
import type { Activities } from '../activities/index.js';
import type { Fault } from '../messages/errors.js';

/** The heartbeat finds a dead worker, so no step needs a time limit of its own. Passing faults retry without end. */
const OPTIONS: ActivityOptions = {
  startToCloseTimeout: '365 days',
  heartbeatTimeout: '8s',
  cancellationType: ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
  retry: { initialInterval: '500ms', maximumInterval: '5s' },
};

/** The activities, with a line for the Web UI's timeline. */
export function activity(summary: string, options: Partial<ActivityOptions> = {}): Activities {
  return proxyActivities<Activities>({ ...OPTIONS, summary: plainText(summary), ...options });
}

/**
 * One try within the workflow task, which spares Temporal a third of a child's cost. It has no heartbeat and an abort
 * must wait for it, so it is cut off soon.
 */
export function briefActivity(summary: string): Activities {
  return proxyLocalActivities<Activities>({
    summary: plainText(summary),
    startToCloseTimeout: '5s',
    cancellationType: ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
    retry: { maximumAttempts: 1 },
  });
}

/** Summaries are Markdown of at most 200 bytes, and names in them are the user's. */
export function plainText(text: string): string {
  let bytes = 0;
  return [...escapedMarkdown(text)].filter((character) => (bytes += character < '\x80' ? 1 : 4) <= 200).join('');
}

export function escapedMarkdown(text: string): string {
  return text.replace(/\s+/g, ' ').replace(/[\\`*_[\]<>|~#&]/g, '\\$&');
}

export function faultOf(error: unknown): Fault {
  const cause = error instanceof ActivityFailure ? error.cause : error;
  const reported = cause instanceof ApplicationFailure ? (cause.details?.[0] as Fault | undefined) : undefined;
  const message = cause instanceof Error ? cause.message : String(cause);
  return reported ?? { passing: false, timedOut: false, message, remedy: null };
}
