import type { Json } from '../job/json.js';
import type { JobScope } from '../job/scope.js';

/** An `error` stops the job from starting. */
export interface Problem {
  severity: 'error' | 'warning' | 'note';
  /** The namespace or server that it concerns. */
  subject: string;
  message: string;
  remedy: string | null;
  /** Its name in `acceptLoss`, if it is a loss. */
  loss?: string;
  /** For code that must tell one kind of problem from the others. */
  code?: 'accounts-left-behind';
}

export interface PlannedCollection {
  source: string;
  destination: string;
  /** Such as `collection`, `view`, `capped`, `clustered`, `timeseries` or `table`. */
  kind: string;
  estimatedDocuments: number;
  estimatedBytes: number;
  /** Names of the indexes that will be built. */
  indexes: string[];
  ownership: 'owned' | 'shared';
}

export interface PlannedServer {
  label: string;
  address: string;
  role: 'source' | 'destination';
  /** Such as `MongoDB 6.0.5, replica set`. */
  description: string;
  /** How far back the source's change history reaches, where it can be read. */
  oplogWindowSeconds: number | null;
}

/** What `plan` prints. */
export interface Assessment {
  name: string;
  online: boolean;
  servers: PlannedServer[];
  collections: PlannedCollection[];
  problems: Problem[];
  scope?: JobScope;
  /** The CQL with which `run` would create what the destination lacks, in order. */
  statements?: string[];
  /** For destinations that charge by request unit. */
  estimate: { requestUnits: number; seconds: number; assumptions: string[] } | null;
}

/** A sample document as it would arrive. It holds a body, so it goes to the terminal and nowhere else. */
export interface Preview {
  source: string;
  before: Json;
  /** Null when a modifier rejects the document. */
  after: Json;
  rejection: string | null;
}

export function problem(
  severity: Problem['severity'],
  subject: string,
  message: string,
  remedy: string | null = null,
): Problem {
  return { severity, subject, message, remedy };
}
