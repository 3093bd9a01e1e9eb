/** A replica that is behind. mongod's snapshot reads give the data as it really was at an earlier time. */
import { fieldOf, type RawValue } from '../../../src/bson/elements.js';
import { Random } from '../random.js';
import { edit, plain, type Upstream } from './wire.js';

const SNAPSHOT_UNAVAILABLE = 246;

export class LaggingReplica {
  /** Reads that it served while it lacked a write. */
  staleReads = 0;
  private readonly moments: { at: number; time: RawValue }[] = [];
  private readonly random = new Random(1);

  constructor(private readonly lagMs: number) {}

  /** Hears each of mongod's replies. */
  note(reply: Buffer): void {
    const time = this.lagMs > 0 && fieldOf(reply, 'operationTime');
    const last = this.moments.at(-1)?.time.bytes.readBigUInt64LE() ?? 0n;
    if (time && time.bytes.readBigUInt64LE() > last) this.moments.push({ at: performance.now(), time });
  }

  /** Null when the read goes to a replica that is up to date. */
  async read(upstream: Upstream, body: Buffer): Promise<Buffer | null> {
    while (this.moments[1]?.at < performance.now() - this.lagMs) this.moments.shift();
    if (this.moments.length < 2 || this.random.below(2) === 0) return null;
    const readConcern = { level: 'snapshot', atClusterTime: this.moments[0].time };
    const reply = await upstream.send(edit(body, { readConcern }));
    // mongod keeps no history of a collection's catalog entry.
    if (plain(reply, 'code') === SNAPSHOT_UNAVAILABLE) return null;
    this.staleReads++;
    return reply;
  }
}
