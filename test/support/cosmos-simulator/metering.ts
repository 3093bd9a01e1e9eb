import { setTimeout as sleep } from 'node:timers/promises';
import type { Collection, Session } from './account.js';
import { timedOut } from './refusals.js';
import { type Command, plain } from './wire.js';

export function isMetered(session: Session): boolean {
  return session.settings.mode === 'RU' && !session.observer;
}

/** 1 up to 1 KB, 10 at 100 KB. */
export function sizeFactor(bytes: number): number {
  return 1 + Math.max(0, bytes / 1024 - 1) / 11;
}

export function insertCharge(session: Session, collection: Collection, bytes: number): number {
  return session.settings.writeCharge * sizeFactor(bytes) * (1 + 0.04 * Math.max(0, collection.indexes.length - 1));
}

/** A negative charge is a refund. */
export function spend(session: Session, collection: Collection, hash: number | null, charge: number): void {
  session.request.charge += charge;
  if (!isMetered(session)) return;
  collection.offer.spend(hash, charge);
  collection.usage.spentRu += charge;
}

/** Server-side retry's pause. False once the operation is out of time. */
export async function waitOnServer(session: Session, command: Command, waitMs: number): Promise<boolean> {
  const limitMs = Math.min(session.settings.operationTimeoutMs, plain(command.body, 'maxTimeMS') || Infinity);
  const leftMs = session.request.startedAt + limitMs - performance.now();
  const pauseMs = Math.max(0, Math.min(Math.max(waitMs, 10), leftMs));
  await sleep(pauseMs, undefined, { ref: false });
  session.request.delayMs += pauseMs;
  return pauseMs < leftMs;
}

/** Lets in a request whose charge is known only afterwards. */
export async function admit(session: Session, command: Command, collection: Collection, hash: number | null) {
  if (!isMetered(session)) return;
  for (let first = true; ; first = false) {
    collection.offer.refill();
    const waitMs = collection.offer.waitMs(hash, 1);
    if (waitMs === 0) return;
    if (first) collection.usage.readsThrottled++;
    if (!session.account.can('DisableRateLimitingResponses')) throw session.account.nextThrottle()(waitMs);
    if (!(await waitOnServer(session, command, waitMs))) throw timedOut(true);
  }
}
