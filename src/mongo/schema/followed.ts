import type { RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import { digestOf } from '../../store/digest.js';
import { isAutomaticIndex } from '../catalog/automatic-index.js';
import { indexName, readSchema, type Schema } from '../catalog/collections.js';
import { optionsOf } from '../catalog/options.js';
import { definitionDigest } from '../catalog/search-definition.js';
import { listSearchIndexes, type SearchIndex } from '../catalog/search-indexes.js';
import type { Settings } from '../catalog/settings.js';
import { readSharding } from '../catalog/sharding.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { OwnershipPair, PairSides } from '../job/pair-roles.js';
import { isShardedBy, isShardKeyIndex } from '../mapping/shard-key.js';

interface Followed {
  /** By name. */
  indexes: string[];
  /** A digest of each option's name and value. */
  options: string[];
  /** By name: the digests of the definitions that it was given. */
  searchIndexes?: [name: string, digests: string[]][];
  /** The names that a source's view lists together with its collection, which is given them. */
  sharedSearchIndexes?: string[];
  /** When a search index at the destination was first seen `STALE`, in ms since 1970. */
  staleSince?: number;
}

const NOTHING: Followed = { indexes: [], options: [] };

/** The indexes and options at a destination that came from the source. Any other is someone's own, and is kept. */
export class FollowedSchema {
  private stored: Promise<Followed> | null = null;

  constructor(private readonly pair: PairSides & Pick<CollectionPair, 'id' | 'jobStore'>) {}

  async hasIndex(index: Buffer): Promise<boolean> {
    const name = indexName(index);
    return !this.pair.details.foreignIndexes.includes(name) && (await this.read()).indexes.includes(name);
  }

  async hasOption(name: string, value: RawValue): Promise<boolean> {
    return (
      !this.pair.details.foreignOptions.includes(name) && (await this.read()).options.includes(digest(name, value))
    );
  }

  /** Comes before they are built or set, so that a crash leaves none unknown. */
  async add(indexes: Buffer[], options: Settings): Promise<void> {
    const before = await this.read();
    await this.write({
      ...before,
      indexes: [...new Set([...before.indexes, ...indexes.map(indexName)])],
      options: [...new Set([...before.options, ...[...options].map(([name, value]) => digest(name, value))])],
    });
  }

  /** Not if someone has changed its definition since. */
  async hasSearchIndex(index: SearchIndex): Promise<boolean> {
    const known = new Map((await this.read()).searchIndexes).get(index.name) ?? [];
    // Older records have digests of the definition as it was listed.
    return known.includes(definitionDigest(index)) || known.includes(digest(index.name, index.definition));
  }

  async addSearchIndex(index: SearchIndex): Promise<void> {
    const before = await this.read();
    const known = new Map(before.searchIndexes);
    known.set(index.name, [...new Set([...(known.get(index.name) ?? []), definitionDigest(index)])]);
    await this.write({ ...before, searchIndexes: [...known] });
  }

  async isOfViewsCollection({ name, owner }: SearchIndex): Promise<boolean> {
    return owner === 'shared' && ((await this.read()).sharedSearchIndexes ?? []).includes(name);
  }

  async addOfViewsCollection(names: string[]): Promise<void> {
    const before = await this.read();
    const sharedSearchIndexes = [...new Set([...(before.sharedSearchIndexes ?? []), ...names])];
    await this.write({ ...before, sharedSearchIndexes });
  }

  /** For how many ms some search index has been stale. It is stored, since the wait outlasts an activity's attempt. */
  async staleFor(isStale: boolean): Promise<number> {
    const before = await this.read();
    const staleSince = isStale ? (before.staleSince ?? Date.now()) : undefined;
    await this.write({ ...before, staleSince });
    return staleSince === undefined ? 0 : Date.now() - staleSince;
  }

  async hasAnySearchIndex(): Promise<boolean> {
    return Boolean((await this.read()).searchIndexes?.length);
  }

  async removeIndexes(indexes: Buffer[]): Promise<void> {
    if (indexes.length === 0) return;
    const [before, gone] = [await this.read(), indexes.map(indexName)];
    await this.write({ ...before, indexes: before.indexes.filter((name) => !gone.includes(name)) });
  }

  /** For a destination that is an earlier copy: all that it has now counts, apart from what is on record as foreign. */
  async adopt(): Promise<void> {
    const schema = await readSchema(this.pair.destination.server, this.pair.details.destination);
    if (schema) await this.add(schema.indexes, optionsOf(schema));
  }

  clear(): Promise<void> {
    const { jobStore } = this.pair;
    return jobStore.remove('followed', [this.pair.id]);
  }

  private read(): Promise<Followed> {
    return (this.stored ??= this.pair.jobStore.read<Followed>('followed', this.pair.id).then((it) => it ?? NOTHING));
  }

  private async write(followed: Followed): Promise<void> {
    if (JSON.stringify(followed) === JSON.stringify(await this.read())) return;
    await this.pair.jobStore.write('followed', this.pair.id, followed);
    this.stored = Promise.resolve(followed);
  }
}

/** Whether dropping the destination would lose something that the user gave it, before the copy or since. */
export async function isPrepared(pair: OwnershipPair & Pick<CollectionPair, 'jobStore'>): Promise<boolean> {
  const { details, destination } = pair;
  const { foreignIndexes, foreignOptions, preparedOptions = [], preparedLayout } = details;
  if (preparedLayout || foreignIndexes.length + foreignOptions.length + preparedOptions.length > 0) return true;
  const { server } = destination;
  const { shardPattern } = details.layout ?? {};
  const sharding = await readSharding(server, details.destination, details.destinationKind);
  if (sharding && !(sharding.key && isShardedBy(details.layout, sharding.key))) return true;
  const followed = new FollowedSchema(pair);
  const searchIndexes = await listSearchIndexes(server, details.destination, details.destinationKind);
  for (const index of Array.isArray(searchIndexes) ? searchIndexes : [])
    if (!(await followed.hasSearchIndex(index)) && !(await followed.isOfViewsCollection(index))) return true;
  // Cosmos DB gives a collection indexes of its own, and only a job that streams keeps track of what it has built.
  const isTracked = pair.streamed && (!details.layout || server.capabilities.holdsAnySchema);
  const schema = isTracked ? await readSchema(server, details.destination) : null;
  if (!schema) return false;
  const indexes = schema.indexes.filter((index) => !(shardPattern && isShardKeyIndex(index, shardPattern)));
  return hasAdditions(followed, { ...schema, indexes });
}

async function hasAdditions(followed: FollowedSchema, schema: Schema): Promise<boolean> {
  const known = await Promise.all([
    ...schema.indexes.filter((index) => !isAutomaticIndex(index, schema)).map((index) => followed.hasIndex(index)),
    ...[...optionsOf(schema)].map(([name, value]) => followed.hasOption(name, value)),
  ]);
  return known.includes(false);
}

function digest(name: string, value: RawValue): string {
  return digestOf(`${name}\0${identityOf(value)}`, 16);
}
