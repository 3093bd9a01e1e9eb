/** Configs with the keys and habits of the Spark utility's: four servers, a change log apart, and `#####` to fill in. */
const LEVELS = { SERVER: 0, DATABASE: 1, COLLECTION: 2 };

export const SPARK_CASES = [
  ['RU', 'COLLECTION', true],
  ['RU', 'DATABASE', false],
  ['RU', 'SERVER', true],
  ['VCORE', 'COLLECTION', false],
  ['VCORE', 'DATABASE', true],
] as const;

export function sparkConfig(account: 'RU' | 'VCORE', unit: keyof typeof LEVELS, online: boolean): any {
  const server = (name: string, settings: object) => ({ [name]: { name, ...settings } });
  const mongo = { type: 'MONGODB', url: 'mongodb://#####' };
  const nosql = { type: 'COSMOSDB', url: 'https://#####.documents.azure.com:443/', key: '#####' };
  const place = (serverName: string, database: string) => ({
    serverName,
    ...(LEVELS[unit] > 0 && { databases: [database] }),
    ...(LEVELS[unit] > 1 && { collections: ['items'] }),
  });
  const provisioning =
    account === 'RU'
      ? { shardKey: 'sku', scaling: 'AUTOSCALE', throughput: 1000, migrationThroughput: 1000 }
      : { mongoType: 'VCORE' };
  return {
    version: 2,
    servers: { ...server('old', mongo), ...server('new', mongo), ...server('log', nosql), ...server('state', nosql) },
    status: { serverName: 'state', database: 'progress', collection: 'jobs', throughput: 1000 },
    tasks: [
      {
        migrationUnit: unit,
        source: place('old', 'shop'),
        destination: { ...place('new', 'shop'), ...provisioning },
        intermediate: { ...place('log', 'changes'), throughput: 1000 },
        ...(unit !== 'COLLECTION' && { excludedCollections: ['system.views'] }),
        ...{ uniqueConstraintViolationHandling: 'IGNORE', indexCreation: 'ALL_INDEXES', batchCount: 25 },
      },
    ],
    ...{ startBulkCopy: true, startStreamToIntermediate: online, startStreamToDestination: online },
    ...{ copyPartitions: 50, copyBatchSize: 25, streamingPartitions: 50, streamingBatchSize: 25, offHeapMemory: false },
  };
}
