import type { ServerResponse } from 'node:http';
import { within } from '../batching/time-limit.js';

/** An open page asks again a second after each answer. On a busy machine that takes longer. */
const RETURNS_MS = 4000;
/** The page waits no longer than this for an answer. */
const ANSWER_MS = 6000;

/** `run` ends with its job, so a page that is open would never show the verdict unless it was waited for. */
export class PageViewers {
  private answered: Promise<number> = Promise.resolve(-Infinity);
  private onAsked = (): void => undefined;

  serving(response: ServerResponse): void {
    this.answered = new Promise((resolve) => response.once('close', () => resolve(performance.now())));
    this.onAsked();
  }

  /** An answer that is under way does not count, since it may have been read before the end. */
  async serveOnceMore(): Promise<void> {
    const askedAgain = new Promise<void>((resolve) => (this.onAsked = resolve));
    const answeredAt = await within(ANSWER_MS, this.answered);
    const leftMs = typeof answeredAt === 'number' ? answeredAt + RETURNS_MS - performance.now() : 0;
    if (leftMs <= 0) return;
    await within(leftMs, askedAgain);
    await within(ANSWER_MS, this.answered);
  }
}
