/**
 * All that differs between the servers that speak MongoDB's protocol. Each folder of `platforms/` implements it, and
 * `platforms/connect.ts` chooses among them. The rest of the engine knows only this folder.
 */
import type { EncodableFields } from '../../bson/build.js';
import type { RawValue } from '../../bson/elements.js';
import type { Problem } from '../../engine/assessment.js';
import type { MongoType, Provisioning, StoreLocation } from '../../spec/mongo-spec.js';
import type { Capabilities, Hello } from '../connection/capabilities.js';
import type { Command } from '../connection/driver.js';
import type { ExplainError } from '../connection/errors.js';
import type { IndexSpelling } from '../connection/index-spelling.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { MongoPlan } from '../mapping/details.js';
import type { Metering } from './metering.js';
import type { Provisioner } from './provisioner.js';
import type { SchemaRules } from './schema-rules.js';

export interface Platform {
  /** The value of `mongoType` with which a config declares it. */
  declaredAs?: MongoType;
  /** Whether the handshake or the address gives it away. */
  isEvident(hello: Hello, address: string): boolean;
  /** Asked only when no platform is evident. */
  probe?(ask: (command: Command) => Promise<unknown>): Promise<boolean>;
  capabilities(hello: Hello): Capabilities;
  explainError?: ExplainError;
  indexSpelling?: IndexSpelling;
  /** What it returns lives as long as the connection. */
  attach(server: Server): PlatformServices;
}

/** A platform's services on one server. Where one is left out, the server behaves as MongoDB does. */
export interface PlatformServices {
  schemaRules?: SchemaRules;
  provisioner?: Provisioner;
  metering?: Metering;
  feeds?: CollectionFeeds;
  planChecks?: PlanChecks;
}

/** Change streams that follow one collection each and promise no barrier, in place of one for the deployment. */
export interface CollectionFeeds {
  readonly reportsDeletes: boolean;
  pipeline(resumeAfter: RawValue | undefined): EncodableFields[];
  /**
   * A resume token for each of a collection's streams, as of a time in milliseconds since the epoch; null if the server
   * gives none. Without this, a collection has one stream, which starts when it is opened.
   */
  tokensSince?(namespace: Namespace, since: number): Promise<RawValue[] | null>;
}

/** What `plan` says about a destination's own limits, from catalogs alone. */
export interface PlanChecks {
  /** Holds the destination against one of its sources. Only `plan` asks, and not `run`. */
  source?(source: Server): Promise<Problem[]>;
  /** It gets the distinct names of the databases that the job writes to there. */
  databases?(names: string[]): Promise<Problem[]>;
  task?(provisioning: Provisioning): Problem[];
  collection?(plan: MongoPlan, provisioning: Provisioning): Problem[];
  /** It gets one plan for each collection that the server is to hold. */
  server?(plans: MongoPlan[]): Problem[];
  /** For the store, if it lives here. The plans are those of the collections beside it. */
  store?(location: StoreLocation, plans: MongoPlan[]): Problem[];
}
