/** Cosmos DB for NoSQL as the store. The Azure libraries load only when something is opened. */
import type { Store } from '../store.js';
import { CosmosAccount, type CosmosOptions } from './account.js';
import { CosmosStore } from './cosmos-store.js';
import { SparkStatusMirror } from './spark-status-mirror.js';

export type { CosmosOptions } from './account.js';
export { isTransientCosmosError } from './errors.js';
export type { Publication, SparkStatusMirror } from './spark-status-mirror.js';

export async function openCosmosStore(options: CosmosOptions): Promise<Store> {
  return new CosmosStore(await CosmosAccount.open(options));
}

export async function openSparkStatusMirror(options: CosmosOptions): Promise<SparkStatusMirror> {
  return new SparkStatusMirror(await CosmosAccount.open(options));
}
