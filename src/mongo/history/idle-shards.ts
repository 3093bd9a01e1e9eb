/**
 * A router passes an event on only once every shard has got past its time, and an idle shard moves on by itself only
 * every 10 to 20 s. But one that is asked to read at a later time writes a no-op at once, which takes no privilege.
 */
import type { EncodableFields } from '../../bson/build.js';
import { type Position, timestampOf } from '../connection/position.js';
import type { Server } from '../connection/server.js';

const PROBE_EVERY_MS = 1000;

/** For the command that opens a change stream, so that every shard gets to this position. */
export function reachingOnAllShards(server: Server, position: Position): EncodableFields {
  if (server.capabilities.topology !== 'sharded cluster') return {};
  return { readConcern: { level: 'majority', afterClusterTime: timestampOf(position) } };
}

/** Lets open streams get to this position. `database` is one that the login may watch; null for the whole cluster. */
export async function wakeIdleShards(server: Server, database: string | null, position: Position): Promise<void> {
  if (server.capabilities.topology !== 'sharded cluster') return;
  // Only a change stream goes to all shards, whatever they hold.
  const pipeline = [{ $changeStream: { allChangesForCluster: database === null || undefined } }];
  const command = { aggregate: 1, pipeline, cursor: { batchSize: 0 }, ...reachingOnAllShards(server, position) };
  const stream = server.cursor(database ?? 'admin', () => command);
  await stream.nextReply().finally(() => stream.close());
}

/** Keeps a router's stream moving, and tells a quiet cluster from one whose events a shard holds back. */
export class ShardPacer {
  /** When the oldest probe began that the stream has not reached. Times are by `performance.now()`. */
  private pending: { since: number; position: Position | null } | null = null;
  private probedAt = -Infinity;
  private isProbing = false;

  constructor(
    private readonly server: Server,
    private readonly database: string | null,
  ) {}

  /** Takes the stream's position after each reply. Returns how far it is behind the cluster; 0 on a replica set. */
  behindMs(reached: Position): number {
    if (this.server.capabilities.topology !== 'sharded cluster') return 0;
    const now = performance.now();
    if (this.pending?.position && reached >= this.pending.position) this.pending = null;
    if (!this.isProbing && now - this.probedAt >= PROBE_EVERY_MS) void this.probe(now);
    const waitedMs = now - (this.pending?.since ?? now);
    // A healthy stream needs a moment to reach a probe.
    return waitedMs > PROBE_EVERY_MS ? waitedMs : 0;
  }

  private async probe(now: number): Promise<void> {
    const pending = (this.pending ??= { since: now, position: null });
    [this.isProbing, this.probedAt] = [true, now];
    try {
      const position = (await this.server.now())?.position ?? null;
      pending.position ??= position;
      if (position) await wakeIdleShards(this.server, this.database, position);
    } catch {
      // It stays pending, so the fault shows as lag until a later probe gets through.
    } finally {
      this.isProbing = false;
    }
  }
}
