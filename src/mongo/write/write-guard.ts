import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { EncodableFields } from '../../bson/build.js';
import { BsonType, RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { ownFault } from '../../messages/errors.js';
import type { JobPartitions } from '../../store/job-partitions.js';
import { Lease, LEASE_MS, SupersededError } from '../../store/lease.js';
import { Code, codeOf, isUnsent } from '../connection/errors.js';
import { retrying } from '../connection/retry.js';
import type { Server, Verb } from '../connection/server.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { emptyWrite } from './statements.js';

/** The server lets one write at a time use a session, so this many writes can be under way. */
const FENCE_SESSIONS = [0, 1, 2, 3];
/** Without a fence, a successor waits this long for its predecessor's last write. */
const UNFENCED_WRITE_MS = 15_000;
const FENCED_WRITE_MS = 120_000;

interface Terms {
  jobStore: JobPartitions;
  name: string;
  work: Work;
  exclusive: boolean;
}

/**
 * Keeps a superseded attempt from writing. Every write is made under a lease. Where a late write could do harm, the
 * guard is *exclusive*: each attempt of the same work then uses the same server sessions, with its epoch in the
 * transaction number, so that the server itself refuses the older one. Without that fence the successor waits.
 */
export class WriteGuard {
  private readonly takenAt = performance.now();
  private readonly entered = new Map<Server, Promise<void>>();
  private readonly freeSessions = [...FENCE_SESSIONS];
  private readonly waitingForSession: (() => void)[] = [];
  private sequence = 0n;
  private underWay = 0;
  /** A fenced write ended without an answer, so it may still take effect. */
  private inDoubt = false;
  private waitedOut: boolean;
  /** Without a fence: until when a write that got no answer may take effect, and by identity the keys of such writes. */
  private lateUntil = 0;
  private lateWrites = 0;
  private readonly lateKeys = new Map<string, number>();
  /** A write has been sent twice, so the first may still be on its way out of its page's memory. */
  hasRepeated = false;

  private constructor(
    private readonly lease: Lease,
    private readonly work: Work,
    private readonly exclusive: boolean,
  ) {
    this.waitedOut = !lease.contested;
  }

  /** Runs `body` as the only writer of the named piece of work. */
  static async hold<Result>(
    { jobStore, name, work, exclusive }: Terms,
    body: (guard: WriteGuard) => Promise<Result>,
  ): Promise<Result> {
    const guard = new WriteGuard(await Lease.take(jobStore, name), work, exclusive);
    try {
      const result = await body(guard);
      await guard.waitForLateWrites();
      return result;
    } finally {
      if (exclusive && guard.mayRelease()) await guard.lease.release().catch(() => undefined);
    }
  }

  /** Shuts out earlier attempts. It must come before the reads that decide what to write to this collection's server. */
  enter(destination: CollectionReader): Promise<void> {
    const entered = this.entered.get(destination.server) ?? this.shutOutPredecessors(destination);
    this.entered.set(destination.server, entered);
    return entered;
  }

  /** Throws if this attempt has been cancelled or superseded, or its job has ended. */
  async check(): Promise<void> {
    await this.work.confirm();
    await this.lease.hold();
    this.work.signal.throwIfAborted();
  }

  /**
   * `send` must add the given fields to one write command and send it at once. With `repeats` it is called again after a
   * transient error, in the same session, so that a fence shuts out the try before.
   */
  async write<Reply>(
    server: Server,
    { verb, repeats }: { verb: Verb; repeats: boolean },
    send: (fields: EncodableFields, setbacks: number) => Promise<Reply>,
  ): Promise<Reply> {
    const session = this.exclusive && server.capabilities.fence ? await this.takeSession() : null;
    let unanswered = false;
    const attempt = async (setbacks: number): Promise<Reply> => {
      await this.check();
      const sentAt = performance.now();
      const bound = { maxTimeMS: this.exclusive ? UNFENCED_WRITE_MS : undefined };
      return send(session === null ? bound : this.fence(session), setbacks).catch(async (error: unknown) => {
        this.hasRepeated = true;
        if (codeOf(error) === null && !isUnsent(error) && !ownFault(error) && this.exclusive) {
          unanswered = true;
          if (session === null) this.noteLateWrite(sentAt);
          // An insert often follows a delete of the same key at once.
          if (session === null && verb === 'delete') await this.waitForLateWrites();
        }
        throw error;
      });
    };
    this.underWay++;
    try {
      return await (repeats ? retrying(attempt, this.work.signal) : attempt(0));
    } catch (error) {
      if (unanswered && session !== null && !this.work.signal.aborted) this.inDoubt = true;
      throw codeOf(error) === Code.transactionTooOld ? new SupersededError() : error;
    } finally {
      this.underWay--;
      if (session !== null) this.giveSession(session);
    }
  }

  /** Repeating a write is harmless. A newer write of the same key is not, while the old one may still land after it. */
  async writingKeys<Result>(keys: () => RawValue[], write: () => Promise<Result>): Promise<Result> {
    if (performance.now() > this.lateUntil) this.lateKeys.clear();
    else
      await this.sleepUntil(keys().reduce((last, key) => Math.max(last, this.lateKeys.get(identityOf(key)) ?? 0), 0));
    const before = this.lateWrites;
    try {
      return await write();
    } finally {
      if (this.lateWrites !== before) for (const key of keys()) this.lateKeys.set(identityOf(key), this.lateUntil);
    }
  }

  waitForLateWrites(): Promise<void> {
    return this.sleepUntil(this.lateUntil);
  }

  private noteLateWrite(sentAt: number): void {
    this.lateWrites++;
    this.lateUntil = Math.max(this.lateUntil, sentAt + UNFENCED_WRITE_MS);
  }

  private async sleepUntil(moment: number): Promise<void> {
    if (moment > performance.now()) await sleep(moment - performance.now(), undefined, { signal: this.work.signal });
  }

  private mayRelease(): boolean {
    const waited = this.waitedOut || performance.now() - this.takenAt > LEASE_MS + UNFENCED_WRITE_MS;
    return waited && this.underWay === 0 && !this.inDoubt && performance.now() >= this.lateUntil - 1;
  }

  private async shutOutPredecessors({ server, namespace }: CollectionReader): Promise<void> {
    if (!this.exclusive || this.lease.epoch === 1) return;
    if (server.capabilities.fence) {
      const raise = (session: number): Promise<unknown> =>
        server.change(namespace.database, { ...emptyWrite(namespace.collection), ...this.fence(session) });
      await Promise.all(FENCE_SESSIONS.map(raise));
    } else if (!this.waitedOut) {
      await this.sleepUntil(this.takenAt + LEASE_MS + UNFENCED_WRITE_MS);
      this.waitedOut = true;
    }
  }

  private fence(session: number): EncodableFields {
    const name = [this.work.job.generation, this.lease.name, session].join('/');
    // A binary value: length 16, subtype 4 (UUID), then the bytes.
    const id = Buffer.concat([Buffer.of(16, 0, 0, 0, 4), createHash('sha256').update(name).digest().subarray(0, 16)]);
    return {
      lsid: { id: new RawValue(BsonType.binary, id) },
      txnNumber: (BigInt(this.lease.epoch) << 32n) | ++this.sequence,
      maxTimeMS: FENCED_WRITE_MS,
    };
  }

  private async takeSession(): Promise<number> {
    for (;;) {
      const session = this.freeSessions.pop();
      if (session !== undefined) return session;
      await new Promise<void>((resolve) => this.waitingForSession.push(resolve));
    }
  }

  private giveSession(session: number): void {
    this.freeSessions.push(session);
    this.waitingForSession.shift()?.();
  }
}
