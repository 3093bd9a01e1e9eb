import type { Capabilities } from '../../connection/capabilities.js';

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
