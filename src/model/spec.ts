import type { CassandraSpec } from './cassandra-spec.js';
import type { MongoSpec } from './mongo-spec.js';

/** What every engine's spec has. A spec is fully defaulted and holds no credentials. */
export interface CommonSpec {
  name: string;
  /** Ranges of one collection that run at once; null lets docferry choose. */
  parallelRanges: number | null;
  /** Large collections that run at once; null lets docferry choose. */
  parallelCollections: number | null;
  /** The starting rate limit for the whole migration; `throttle` replaces it. */
  docsPerSecond: number | null;
}

export type MigrationSpec = MongoSpec | CassandraSpec;

/** Which parts of a migration a task takes: the three `start*` flags. Offline is `copy` alone. */
export interface Flow {
  copy: boolean;
  capture: boolean;
  apply: boolean;
}

export interface ServerSecret {
  url: string;
  /** A Cosmos DB for NoSQL account key; absent for Entra ID. */
  key?: string;
}

export interface Secrets {
  /** By server label. */
  servers: Record<string, ServerSecret>;
  /** Every text that must never be shown or stored, in each spelling it may appear in. */
  sensitive: string[];
}

/**
 * A short hash for each setting that decides what is migrated, by its path in the config, such as `tasks[0].filter`.
 * Credentials, tuning and the `start*` flags are left out: they may change while a migration runs.
 */
export type Fingerprint = Record<string, string>;

export interface LoadedConfig {
  spec: MigrationSpec;
  secrets: Secrets;
  fingerprint: Fingerprint;
  /** One per task, in order. */
  flows: Flow[];
  /** Accepted misspellings and keys that mean nothing here, each as a sentence for the user. */
  warnings: string[];
}

/** The paths of the settings that differ, sorted. */
export function changedSettings(before: Fingerprint, after: Fingerprint): string[] {
  const paths = new Set([...Object.keys(before), ...Object.keys(after)]);
  return [...paths].filter((path) => before[path] !== after[path]).sort();
}
