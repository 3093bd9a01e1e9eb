/** A router lists the indexes of one shard. After a rolling build or a failed one, the other shards can have others. */
import { fieldOf, textAt } from '../../bson/elements.js';
import { listOf } from '../../messages/wording.js';
import { allOf } from '../connection/cursor.js';
import { unlessRefused } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import { differingIndexSettings } from './index-definition.js';

/** An index that is not the same on all shards that hold a part of its collection. */
export interface UnevenIndex {
  name: string;
  /** The shards without it, and the settings in which the others differ. One of the two is not empty. */
  lacking: string[];
  differing: string[];
  /** As one of the shards has it. Null if the login may not read it. */
  definition: Buffer | null;
}

export interface ShardIndexes {
  uneven: UnevenIndex[];
  /** The names of those that some shard is still building. */
  unfinished: string[];
}

type Stats = { shards?: Record<string, { indexSizes?: object; indexBuilds?: string[] }> };

/** `listed` has the router's own list, by name. The names on each shard take only the role read, and the definitions clusterMonitor. */
export async function readShardIndexes(
  server: Server,
  { database, collection }: Namespace,
  listed: Map<string, Buffer>,
): Promise<ShardIndexes> {
  const stats = await unlessRefused(server.command<Stats>(database, { collStats: collection }));
  const shards = Object.entries(stats?.shards ?? {}).map(([name, { indexSizes = {}, indexBuilds = [] }]) => ({
    name,
    indexes: Object.keys(indexSizes),
    builds: indexBuilds,
  }));
  if (shards.length < 2) return { uneven: [], unfinished: [] };
  const command = { aggregate: collection, pipeline: [{ $indexStats: {} }], cursor: {} };
  const described = (await unlessRefused(allOf(server.cursor(database, () => command)))) ?? [];
  const unfinished = [...new Set(shards.flatMap(({ builds }) => builds))];
  const finished = [...new Set(shards.flatMap(({ indexes }) => indexes))].filter((name) => !unfinished.includes(name));
  const uneven = finished.sort().flatMap((name): UnevenIndex[] => {
    const [first, ...others] = described
      .filter((entry) => textAt(entry, 'name') === name)
      .flatMap((entry) => fieldOf(entry, 'spec')?.bytes ?? [])
      .sort((a, b) => a.compare(b));
    const lacking = shards.filter(({ indexes }) => !indexes.includes(name)).map((shard) => shard.name);
    const differing = first ? [...new Set(others.flatMap((other) => differingIndexSettings(first, other)))] : [];
    if (lacking.length + differing.length === 0) return [];
    return [{ name, lacking: lacking.sort(), differing, definition: listed.get(name) ?? first ?? null }];
  });
  return { uneven, unfinished };
}

/** Completes "The index NAME …". */
export function unevennessOf({ lacking, differing }: UnevenIndex): string {
  if (differing.length > 0) return `differs between the shards in ${differing.join(', ')}`;
  return `is missing on the ${lacking.length > 1 ? 'shards' : 'shard'} ${listOf(lacking)}`;
}

/** Why a source's index cannot simply be built for the whole collection; null if it can. It is a sentence. */
export function whyNotBuilt({ differing, definition }: UnevenIndex): string | null {
  if (differing.length > 0) return 'docferry cannot know which definition is meant.';
  if (!definition) return 'Reading its definition from another shard takes the role clusterMonitor.';
  return fieldOf(definition, 'expireAfterSeconds')
    ? 'For the whole collection, this TTL index would delete documents that the source keeps.'
    : null;
}
