import { capitalised } from '../../messages/wording.js';
import type { Command } from './driver.js';
import { DeadlineError } from './errors.js';

/** A request's limit, until one of its kind has missed it. */
const FIRST_LIMIT_MS = 30_000;
const LAST_LIMIT_MS = 3_600_000;
const SWEEP_MS = 250;
/** Longer than the rest between two tries. */
const FAILURE_FORGOTTEN_MS = 4000;

export interface RequestLabel {
  /** The command's name. A `getMore` goes by the command that opened its cursor. */
  command: string;
  /** `database.collection`, or the database alone. */
  subject: string;
}

export interface PendingRequest extends RequestLabel {
  /** By `performance.now()`. */
  sentAt: number;
}

/** Requests of one kind that have done nothing but fail. */
export interface FailingRequest extends RequestLabel {
  /** By `performance.now()`. */
  since: number;
  lastAt: number;
  error: Error;
}

/** A text that changes as long as the server gets on with the request; null if it is not seen to be at work on it. */
export type ReadProgress = (request: PendingRequest) => Promise<string | null>;

interface Watched extends PendingRequest {
  dueAt: number;
  progress: string | null;
  hopeless: (() => Error | null) | undefined;
  reject(error: Error): void;
}

/**
 * Gives each request to one server a deadline. It is put off while the server shows progress, so that a count or an
 * index build may take hours. A server that cannot show that gets twice the time at the next try.
 */
export class Deadlines {
  private readonly watched = new Set<Watched>();
  private readonly raisedLimits = new Map<string, number>();
  private readonly failures = new Map<string, FailingRequest>();
  private readonly sweeper = setInterval(() => this.sweep(), SWEEP_MS).unref();

  constructor(
    private readonly serverTitle: string,
    private readonly readProgress: ReadProgress,
  ) {}

  /** Oldest first. */
  pending(): PendingRequest[] {
    return [...this.watched];
  }

  failing(): FailingRequest[] {
    return [...this.failures.values()];
  }

  limitMs(label: RequestLabel): number {
    return this.raisedLimits.get(keyOf(label)) ?? FIRST_LIMIT_MS;
  }

  raiseLimit(label: RequestLabel, missedMs: number): void {
    this.raisedLimits.set(keyOf(label), Math.max(this.limitMs(label), Math.min(LAST_LIMIT_MS, 2 * missedMs)));
  }

  /** `hopeless` is asked now and then, and gives the error with which to give up early. */
  bound<Reply>(label: RequestLabel, request: Promise<Reply>, hopeless?: () => Error | null): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const sentAt = performance.now();
      const watched = { ...label, sentAt, dueAt: sentAt + this.limitMs(label), progress: null, hopeless, reject };
      this.watched.add(watched);
      const answered = (reply: Reply): void => {
        this.watched.delete(watched);
        if (this.failures.size > 0) this.failures.delete(keyOf(label));
        if (performance.now() - sentAt < FIRST_LIMIT_MS / 4) this.raisedLimits.delete(keyOf(label));
        resolve(reply);
      };
      request.then(answered, (error: Error) => {
        const [lastAt, earlier] = [performance.now(), this.failures.get(keyOf(label))];
        this.failures.set(keyOf(label), { ...label, since: earlier?.since ?? lastAt, lastAt, error });
        this.giveUp(watched, error);
      });
    });
  }

  close(): void {
    clearInterval(this.sweeper);
  }

  private sweep(): void {
    for (const [key, { lastAt }] of this.failures) {
      if (performance.now() - lastAt > FAILURE_FORGOTTEN_MS) this.failures.delete(key);
    }
    for (const watched of this.watched) {
      const error = watched.hopeless?.();
      if (error) this.giveUp(watched, error);
      else if (performance.now() > watched.dueAt) void this.putOffOrGiveUp(watched);
    }
  }

  private async putOffOrGiveUp(watched: Watched): Promise<void> {
    watched.dueAt = performance.now() + this.limitMs(watched);
    const progress = await this.readProgress(watched).catch(() => null);
    if (progress !== null && progress !== watched.progress) return void (watched.progress = progress);
    if (!this.watched.has(watched)) return;
    const waitedMs = performance.now() - watched.sentAt;
    this.raiseLimit(watched, waitedMs);
    const message = `${capitalised(this.serverTitle)} has not answered ${requestInWords(watched)} within ${Math.round(waitedMs / 1000)} s.`;
    this.giveUp(watched, new DeadlineError(message));
  }

  private giveUp(watched: Watched, error: Error): void {
    this.watched.delete(watched);
    watched.reject(error);
  }
}

export function labelOf(database: string, command: Command): RequestLabel {
  const [name = '', target] = Object.entries(command)[0] ?? [];
  return { command: name, subject: typeof target === 'string' ? `${database}.${target}` : database };
}

/** These take time by the size of their collection, and show no progress of their own. */
export function buildsIndexes({ command }: RequestLabel): boolean {
  return command === 'createIndexes' || command === 'collMod';
}

export function requestInWords(label: RequestLabel): string {
  const { command, subject } = label;
  if (buildsIndexes(label)) return `an index build on ${subject}`;
  if (/^(insert|update|delete)$/.test(command)) return `a write to ${subject}`;
  return command === 'find' || command === 'aggregate' ? `a read of ${subject}` : `the command ${command}`;
}

function keyOf({ command, subject }: RequestLabel): string {
  return `${command} ${subject}`;
}
