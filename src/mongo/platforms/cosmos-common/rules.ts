import { problem, type Problem } from '../../../engine/assessment.js';
import type { Provisioning } from '../../../spec/mongo-spec.js';
import type { Capabilities } from '../../connection/capabilities.js';
import type { Server } from '../../connection/server.js';
import type { Layout } from '../../mapping/details.js';
import { featuresOf } from '../../platform/features.js';
import type { IndexLayout, IndexObjections, IndexShape, SchemaRules } from '../../platform/schema-rules.js';
import { incompatibilityOf, shapeOf } from '../../platform/schema-rules.js';

/** `counted` is what the account's limit counts, in the plural. */
export function countProblems({ label }: Server, counted: string, count: number, most: number): Problem[] {
  const message = `The tasks need ${count} ${counted}, and the limit is ${most}.`;
  return count > most ? [problem('error', label, message, 'Divide them among several accounts.')] : [];
}

export const COSMOS_CAPABILITIES = {
  brand: 'Cosmos DB',
  topology: 'managed service',
  fence: false,
  clusterTime: false,
  // The account's consistency level decides what a read sees, and there are no orphans.
  readConcerns: false,
  optionalMajorityReads: false,
  pipelineUpdates: false,
  schemaEvents: false,
  listsIndexBuilds: false,
  buildsOnlyInStats: false,
  commitQuorum: false,
  cappedDeletes: false,
  bucketVersion: 0,
  hidesBuckets: false,
  keepsStoredKey: false,
  indexBounds: false,
  sortsEveryRead: false,
  staleCounts: false,
  spillsSorts: false,
  limitsRequests: true,
  holdsAnySchema: false,
  maxBytesPerShardKeyValue: 20 * 1024 ** 3,
  listsPrivileges: false,
  keepsBytes: false,
} satisfies Partial<Capabilities>;

/** A new collection's, before any throughput is known. */
export function plannedLayout({ capabilities }: Server, { shardKey }: Provisioning): Layout {
  const unmetered = { throughput: null, copyThroughput: null, autoscale: false, shared: false };
  return { shardKey, maxDocumentBytes: capabilities.maxDocumentBytes, fixedUniques: null, ...unmetered };
}

// What Cosmos DB takes of a schema on an account without extra capabilities, and the nearest form of the rest.

/** `supported` names those of the features that this kind of account has. */
export function cosmosSchemaRules(
  supported: string[],
  objectionsTo: (shape: IndexShape, layout: IndexLayout, uniquesBefore: number) => IndexObjections,
): SchemaRules {
  return {
    unsupportedFeatures: (options) => featuresOf(options.keys()).filter(({ name }) => !supported.includes(name)),
    indexIncompatibility: (index, layout, uniquesBefore) =>
      incompatibilityOf(index, objectionsTo(shapeOf(index), layout, uniquesBefore)),
    isImplicitIndex: isShardKeyIndex,
  };
}

/** Cosmos DB may list the index that it keeps for the shard key. */
function isShardKeyIndex(index: Buffer, { shardKey }: IndexLayout): boolean {
  const shape = shapeOf(index);
  return String(shape.paths) === shardKey && !shape.has('unique');
}
