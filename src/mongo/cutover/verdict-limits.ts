import { listOf } from '../../messages/wording.js';
import { readSize } from '../catalog/collections.js';
import { Privileges } from '../catalog/privileges.js';
import type { Server } from '../connection/server.js';
import { showsEveryShardChange } from '../history/shard-list.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import type { Side } from '../mapping/details.js';

/** Where no history tells what was written, so much is simply compared again. */
const COMPARED_AGAIN_BYTES = 32 * 1024 * 1024;

/** What a verdict could not know, a line for each server and cause. */
export class VerdictLimits {
  private readonly lines = new Map<string, string[]>();

  unseenWrites(
    pair: PairSides & Pick<CollectionPair, 'names'>,
    side: Side,
    cause: string,
    { counted = false } = {},
  ): void {
    const { title } = pair[side].server;
    const known = counted
      ? 'Its counts of documents and of write commands have not changed'
      : 'The counts of documents, which for a large collection are estimates, agree';
    this.add(
      `Not every write to ${title} since the verification could be seen, because ${cause}. ${known}`,
      pair.names[side],
    );
  }

  unseenSearchIndexes({ source, names }: Pick<CollectionPair, 'names' | 'source'>, cause: string): void {
    this.add(
      `Search indexes on ${source.server.title} would have been left behind unseen, because ${cause}`,
      names.source,
    );
  }

  noOplog({ title }: Server): void {
    this.add(
      `An atomic applyOps on ${title} would have gone unseen: only the oplog shows one, and that takes a replica set and the role read on local`,
    );
  }

  noTransactions({ title }: Server): void {
    this.add(
      `A transaction that was still open on ${title} would have gone unseen: listing them takes MongoDB and the privilege inprog`,
    );
  }

  /** Asks each sharded cluster of these collections what it keeps from this login. */
  async noteClusters(pairs: (PairSides & Pick<CollectionPair, 'streamed'>)[]): Promise<void> {
    for (const side of ['source', 'destination'] as const) {
      const sharded = pairs.filter((pair) => pair[side].server.capabilities.topology === 'sharded cluster');
      for (const server of new Set(sharded.map((pair) => pair[side].server))) {
        const isCaptured = side === 'source' && sharded.every(({ streamed }) => streamed);
        if (!isCaptured && !(await showsEveryShardChange(server))) {
          this.add(
            `A shard of ${server.title} that was added and removed again would have gone unseen: that takes MongoDB 5.0 and the role clusterMonitor to show`,
          );
        }
        if ((await Privileges.of(server)).lacking({ database: '', collection: '' }, ['indexStats']).length > 0) {
          this.add(
            `Indexes of one name that differ between the shards of ${server.title} would have gone unseen: that takes the role clusterMonitor to show`,
          );
        }
      }
    }
  }

  sentences(): string[] {
    return [...this.lines].map(([line, names]) => (names.length > 0 ? `${line}: ${listOf(names)}.` : `${line}.`));
  }

  private add(line: string, collection?: string): void {
    const names = this.lines.get(line) ?? [];
    if (collection !== undefined && !names.includes(collection)) names.push(collection);
    this.lines.set(line, names);
  }
}

/** Those that are cheap to compare once more, smallest first. Reads that are charged for are never cheap. */
export async function cheapToCompare(pairs: CollectionPair[]): Promise<Set<CollectionPair>> {
  const cheap = new Set<CollectionPair>();
  let left = COMPARED_AGAIN_BYTES;
  for (const pair of pairs.toSorted((a, b) => a.size.estimatedBytes - b.size.estimatedBytes)) {
    const { source, destination, size, details, job } = pair;
    if (source.server.capabilities.chargesReads || destination.server.capabilities.chargesReads) continue;
    if (size.estimatedBytes > left || !job.options.verify || job.options.samplePercent !== null) continue;
    // It may have grown since it was planned.
    const { bytes } = await readSize(source.server, details.source.database, {
      name: details.source.collection,
      kind: details.kind,
    });
    if (bytes > left) continue;
    left -= bytes;
    cheap.add(pair);
  }
  return cheap;
}
