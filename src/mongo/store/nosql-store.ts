/** Connects the config's COSMOSDB servers to the store, and to the status documents in the Spark utility's shape. */
import type { Finding } from '../../job/findings.js';
import type { JobRecord } from '../../job/job.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import type { Secrets } from '../../spec/config.js';
import type { MongoSpec, StoreLocation } from '../../spec/mongo-spec.js';
import type { CosmosOptions, SparkStatusMirror } from '../../store/cosmos/index.js';
import { openCosmosStore, openSparkStatusMirror } from '../../store/cosmos/index.js';
import { JobStore } from '../../store/job-store.js';
import type { Store } from '../../store/store.js';
import type { Details } from '../mapping/details.js';

export function isNoSql(spec: MongoSpec, { server }: StoreLocation): boolean {
  return spec.servers[server]?.type === 'COSMOSDB';
}

export function openNoSqlStore(location: StoreLocation, secrets: Secrets): Promise<Store> {
  return openCosmosStore(optionsOf(location, secrets));
}

/** Does nothing unless the `status` block names a COSMOSDB server. It connects on first use. */
export class StatusMirror {
  private opened: Promise<SparkStatusMirror> | null = null;

  constructor(
    private readonly spec: MongoSpec,
    private readonly secrets: Secrets,
  ) {}

  async publish(jobStore: JobStore, job: JobRecord, status: JobStatus): Promise<void> {
    const mirror = await this.open();
    if (!mirror) return;
    const records = new Map((await jobStore.collections()).map((record) => [namesOf(record), record]));
    await mirror.publish({
      job,
      status,
      sourceNameOf: (collection) => {
        const label = this.spec.tasks[records.get(namesOf(collection))?.task ?? 0]?.source.server ?? '';
        return this.spec.servers[label]?.name ?? label;
      },
      rejected: (collection) => rejectedOf(jobStore, records.get(namesOf(collection))?.id),
    });
  }

  /** Makes the store erase a job's mirrored documents first, while the record that names them is still there. */
  erasedWith(store: Store): Store {
    const erase = store.erase.bind(store);
    store.erase = async (jobId) => {
      const mirror = await this.open();
      const job = mirror && (await new JobStore<Details>(store, jobId).job());
      if (job) await mirror.erase(job);
      await erase(jobId);
    };
    return store;
  }

  async close(): Promise<void> {
    await (await this.opened?.catch(() => null))?.close();
  }

  private open(): Promise<SparkStatusMirror> | null {
    const { status } = this.spec.store;
    if (isNoSql(this.spec, status)) this.opened ??= openSparkStatusMirror(optionsOf(status, this.secrets));
    return this.opened;
  }
}

function optionsOf({ server, database, collection, throughput }: StoreLocation, secrets: Secrets): CosmosOptions {
  const { url = '', key } = secrets.servers[server] ?? {};
  return { url, key, database, container: collection, throughput };
}

function namesOf({ source, destination }: Pick<CollectionStatus, 'source' | 'destination'>): string {
  return `${source}\0${destination}`;
}

async function* rejectedOf(jobStore: JobStore, id: string | undefined): AsyncGenerator<Finding> {
  if (id === undefined) return;
  for await (const page of jobStore.findingsOf(id).pages('rejected')) yield* page.map(({ value }) => value);
}
