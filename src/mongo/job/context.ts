import { isOnline, type JobKind } from '../../job/job.js';
import type { Fingerprint } from '../../spec/config.js';
import type { JobStore } from '../../store/job-store.js';
import { type CollectionInfo, listCollections } from '../catalog/collections.js';
import type { Namespace } from '../connection/namespace.js';
import type { Details } from '../mapping/details.js';
import type { Scope } from '../mapping/scope.js';
import type { JobSpec } from '../mapping/tasks.js';
import type { Servers } from '../platform/servers.js';
import type { ByteBudget } from '../read/byte-budget.js';

/** What all of one job's steps share within a process. */
export interface EngineContext {
  kind: JobKind;
  /** For a rollback, with its tasks reversed. */
  spec: JobSpec;
  fingerprint: Fingerprint;
  scope: Scope;
  servers: Servers;
  jobStore: JobStore<Details>;
  /** The records of the forward migration, which say whose each document is. For a migration this is `jobStore`. */
  migrationStore: JobStore<Details>;
  budget: ByteBudget;
}

/** The job's servers, and which of their collections it covers. */
export type JobTopology = Pick<EngineContext, 'spec' | 'scope' | 'servers'>;

/** Whether this is a comparison beside a running online migration. */
export async function isBeingStreamed(kind: JobKind, migrationStore: JobStore): Promise<boolean> {
  const migration = kind === 'compare' ? await migrationStore.job() : null;
  return migration?.state === 'running' && isOnline(migration.flows);
}

export const CATALOG_READS_AT_ONCE = 16;

/** Lists each database once. */
export class CatalogCache {
  private readonly listed = new Map<string, Promise<Map<string, CollectionInfo>>>();

  constructor(private readonly context: Pick<EngineContext, 'servers'>) {}

  of(server: string, database: string): Promise<Map<string, CollectionInfo>> {
    const key = JSON.stringify([server, database]);
    const listing =
      this.listed.get(key) ??
      listCollections(this.context.servers.get(server), database).then(
        (infos) => new Map(infos.map((it) => [it.name, it])),
      );
    this.listed.set(key, listing);
    return listing;
  }

  async find(server: string, { database, collection }: Namespace): Promise<CollectionInfo | null> {
    return (await this.of(server, database)).get(collection) ?? null;
  }
}
