import type { ActivityOptions } from '@temporalio/workflow';
import { ActivityCancellationType, ApplicationFailure, proxyActivities, TemporalFailure } from '@temporalio/workflow';
import type { Activities } from '../activities/index.js';
import type { Fault } from '../messages/errors.js';

/** The heartbeat finds a dead worker, so no step needs a time limit of its own. Transient errors retry without end. */
const OPTIONS: ActivityOptions = {
  startToCloseTimeout: '365 days',
  heartbeatTimeout: '8s',
  cancellationType: ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
  retry: { initialInterval: '500ms', maximumInterval: '5s' },
};

/** The activities, with a line for the Web UI's timeline. */
export function activity(summary: string, options: Partial<ActivityOptions> = {}): Activities {
  return proxyActivities<Activities>({ ...OPTIONS, summary: summaryOf(summary), ...options });
}

/** A summary has at most 200 bytes. */
export function summaryOf(text: string): string {
  let bytes = 0;
  return [...inertMarkdown(text)].filter((character) => (bytes += character < '\x80' ? 1 : 4) <= 200).join('');
}

/**
 * The Web UI shows a text as Markdown in some places and as it is in others, where an escape would show as a backslash.
 * So the characters that could make a link, an image or markup of a user's name are replaced by similar ones.
 */
export function inertMarkdown(text: string): string {
  const similar: Record<string, string> = { '[': '［', ']': '］', '<': '‹', '>': '›', '`': "'", '*': '∗', '\\': '⧵' };
  return text.replace(/\s+/g, ' ').replace(/[[\]<>`*\\]/g, (character) => similar[character] ?? character);
}

/** The fault that an activity or a child workflow has failed with. */
export function faultOf(error: unknown): Fault {
  const cause = error instanceof TemporalFailure && !(error instanceof ApplicationFailure) ? error.cause : error;
  const reported = cause instanceof ApplicationFailure ? (cause.details?.[0] as Fault | undefined) : undefined;
  const message = ((cause ?? error) as Error).message;
  return reported ?? { passing: false, timedOut: false, message, remedy: null };
}

/** Ends a workflow. The Web UI shows the message, so it holds the remedy too. */
export function failureOf(type: string, fault: Fault): ApplicationFailure {
  const message = `${fault.message} ${fault.remedy ?? ''}`.trim();
  return ApplicationFailure.create({ message, type, nonRetryable: true, details: [fault] });
}

/** Whether an activity or a child workflow has failed with this type. */
export function isFailure(error: unknown, type: string): boolean {
  return error instanceof TemporalFailure && error.cause instanceof ApplicationFailure && error.cause.type === type;
}
