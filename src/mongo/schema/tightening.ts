/** A cut-over switches unique indexes and TTL on. What they were before is on record until it has an answer. */
import type { JobPartitions } from '../../store/job-partitions.js';
import type { Schema } from '../catalog/collections.js';
import { definitionOf, differingIndexSettings } from '../catalog/index-definition.js';
import { differingOptions, optionsOf } from '../catalog/options.js';
import { EXPIRY } from '../catalog/settings.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { counterpartOf, fittedIndexes, isDeferred } from './indexes.js';
import { wantedOptions } from './options.js';

const PREFIX = 'beforeCutover.';

export interface SchemaBeforeCutover {
  collectionId: string;
  /** The destination's indexes as it listed them, in base64. */
  indexes: string[];
  /** Whether the collection itself had `expireAfterSeconds`. */
  hadExpiry: boolean;
  /** Whether the cut-over has a TTL to switch on. */
  awaitsExpiry: boolean;
}

/** Comes before the first change, so that a crash leaves none unknown. The first record of a cut-over is kept. */
export async function noteBeforeTightening(
  pair: Pick<CollectionPair, 'id' | 'details' | 'jobStore' | 'schemaTarget'>,
  { source, destination }: { source: Schema; destination: Schema },
): Promise<void> {
  const due = fittedIndexes(pair.schemaTarget, source).flatMap((index) => {
    const actual = counterpartOf(pair.details, index, destination);
    return actual ? differingIndexSettings(index, actual) : [...definitionOf(index).keys()];
  });
  due.push(...differingOptions(wantedOptions(pair.schemaTarget, source), destination));
  if (!due.some((setting) => isDeferred(setting, 'relaxed'))) return;
  const before: SchemaBeforeCutover = {
    collectionId: pair.id,
    indexes: destination.indexes.map((index) => index.toString('base64')),
    hadExpiry: optionsOf(destination).has(EXPIRY),
    awaitsExpiry: due.includes(EXPIRY),
  };
  await pair.jobStore.update<SchemaBeforeCutover>('marks', PREFIX + pair.id, (stored) => (stored ? null : before));
}

export function tightenedCollections(jobStore: JobPartitions): Promise<SchemaBeforeCutover[]> {
  return jobStore.all('marks', PREFIX);
}

export function forgetTightening(jobStore: JobPartitions, collectionId: string): Promise<void> {
  return jobStore.remove('marks', [PREFIX + collectionId]);
}
