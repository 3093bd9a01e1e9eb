import type { CassandraSpec } from './cassandra-spec.js';
import type { Flow } from './common-spec.js';
import type { MongoSpec } from './mongo-spec.js';

export type MigrationSpec = MongoSpec | CassandraSpec;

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
  /** The name that the first release gave this migration, where that is another. */
  formerName?: string;
  /** Set by the client, for an engine that may keep its store there. With a Temporal cluster, not all workers see it. */
  stateFolder?: { path: string; servesAllWorkers: boolean };
}

/** A job that the first release began has no digest of these, and carries on. */
const LATER_SETTINGS = ['schema.origin.column.writetime.names'];

/** The paths of the settings that differ, sorted. */
export function changedSettings(before: Fingerprint, after: Fingerprint): string[] {
  const paths = new Set([...Object.keys(before), ...Object.keys(after).filter((it) => !LATER_SETTINGS.includes(it))]);
  return [...paths].filter((path) => before[path] !== after[path]).sort();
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
