export type Namespace = { database: string; collection: string };

export const BUCKETS_PREFIX = 'system.buckets.';

export function nameOf({ database, collection }: Namespace): string {
  return `${database}.${collection}`;
}

/** Where a time series collection keeps its data. */
export function bucketsOf({ database, collection }: Namespace): Namespace {
  return { database, collection: BUCKETS_PREFIX + collection };
}
