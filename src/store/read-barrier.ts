import { setTimeout as sleep } from 'node:timers/promises';
import { deserialize } from 'bson';
import type { EncodableFields } from '../bson/build.js';
import { TransientError } from '../messages/errors.js';
import type { StoreDatabase } from './store-database.js';
import { STORE_FORMAT } from './store.js';

const PATIENCE_MS = 20_000;
const REST_MS = { first: 10, longest: 250 };

/** What a query found, and the barrier's number as the replica that served it has it. */
interface Answer<Result> {
  result: Result;
  seen: number | null;
}

/**
 * Makes queries see every earlier write on a server whose reads go to replicas that may lag. Each job has one numbered
 * record. A query first raises the number, and then asks for that record too. A replica applies writes in order, so one
 * that shows the new number has all that came before.
 */
export class ReadBarrier {
  private readonly created = new Map<string, Promise<unknown>>();
  private readonly underWay = new Map<string, Promise<unknown>>();
  private readonly upcoming = new Map<string, Promise<number | null>>();

  constructor(
    private readonly database: StoreDatabase,
    private readonly collection: string,
  ) {}

  /** Comes before a job's writes, since reading must create nothing. */
  async create(job: string): Promise<void> {
    const record = { _id: barrierOf(job), format: STORE_FORMAT, barrier: 0 };
    if (!this.created.has(job)) this.created.set(job, this.database.write('insert', this.collection, [record]));
    await this.created.get(job)?.catch((error: unknown) => {
      this.forget(job);
      throw error;
    });
  }

  forget(job: string): void {
    this.created.delete(job);
  }

  /** `ask` gets the barrier's filter, which its one query must match besides its own. */
  async pass<Result>(job: string, ask: (barrier: EncodableFields) => Promise<Answer<Result>>): Promise<Result> {
    let wanted = await this.raise(job);
    const raisedAt = performance.now();
    for (let restMs = REST_MS.first; ; restMs = Math.min(REST_MS.longest, 2 * restMs)) {
      const askedMs = performance.now() - raisedAt;
      const { result, seen } = await ask({ _id: barrierOf(job) });
      if (wanted === null ? seen === null : seen !== null && seen >= wanted) return result;
      this.database.noteLag(askedMs);
      if (askedMs > PATIENCE_MS) throw new TransientError("The store's replicas are far behind its writes.");
      await sleep(restMs);
      // The job has just been begun, or just been erased.
      wanted ??= await this.raise(job);
    }
  }

  /** Queries that wait at the same time share one raise, but never one that was sent before they began. */
  private raise(job: string): Promise<number | null> {
    const send = async (): Promise<number | null> => {
      await this.underWay.get(job)?.catch(() => undefined);
      this.upcoming.delete(job);
      const touched = this.database.touch(this.collection, barrierOf(job), 1);
      this.underWay.set(job, touched);
      const record = await touched;
      if (!record) this.forget(job);
      return record && Number(deserialize(record).barrier);
    };
    const raised = this.upcoming.get(job) ?? send();
    this.upcoming.set(job, raised);
    return raised;
  }
}

/** It sorts before all of the job's records. */
export function barrierOf(job: string): string {
  return `${job}/!`;
}
