import { DocferryError } from '../messages/errors.js';

/**
 * The version of the records' shapes. Each back end writes it beside every record and refuses a newer one.
 * Formats 2 and 3 only add optional fields and partitions, whose rules an earlier release would not heed.
 */
export const STORE_FORMAT = 3;

export function assertReadable(format: number): void {
  if (format <= STORE_FORMAT) return;
  throw new DocferryError('refused', 'A newer docferry has written the records in this store.', 'Upgrade docferry.');
}

/** One job's records of one kind. A back end may keep them together. */
export interface Partition {
  /** A job's id. */
  job: string;
  /** Lower-case letters. */
  kind: string;
}

/** The partition kind that an `intermediate` block moves. */
export const CHANGE_LOG_KIND = 'changes';

export interface Entry<Value> {
  /** ASCII letters, digits and `.`, `-`, `_`, `:`; at most 200 of them. Ids are ordered by their bytes. */
  id: string;
  /** Plain JSON. Ordinarily under 1 MB. */
  value: Value;
}

export interface Versioned<Value> extends Entry<Value> {
  /** Opaque, and different after every write. */
  version: string;
}

export interface Listing {
  prefix?: string;
  /** Exclusive. Any ASCII text, not only an id. */
  after?: string;
  limit: number;
}

/**
 * Ordered key-value storage. A write is durable when it resolves, and seen by every later read from any process.
 * Nothing is created before the first write, and reading what was never created finds nothing.
 * Back ends wait out throttling themselves; other faults are thrown.
 */
export interface Store {
  /** Where seeing every write has a price: the same store, with reads that may miss the latest. It is for polling. */
  readonly lagging?: Store;
  get<Value>(partition: Partition, id: string): Promise<Versioned<Value> | null>;
  /** Those that exist, in any order. */
  getMany<Value>(partition: Partition, ids: string[]): Promise<Entry<Value>[]>;
  /** Inserts or overwrites. Not atomic across entries. */
  put<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void>;
  /** Inserts those whose id is free, and leaves the others as they are. */
  putIfAbsent<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void>;
  /** Writes only if the record has this version, or for null does not exist. Returns the new version, else null. */
  swap<Value>(partition: Partition, entry: Entry<Value>, version: string | null): Promise<string | null>;
  /** In id order. Fewer than `limit` means that there are no more. */
  list<Value>(partition: Partition, listing: Listing): Promise<Entry<Value>[]>;
  listIds(partition: Partition, listing: Listing): Promise<string[]>;
  count(partition: Partition, prefix?: string): Promise<number>;
  delete(partition: Partition, ids: string[]): Promise<void>;
  clear(partition: Partition, prefix?: string): Promise<void>;
  /** Removes every partition of a job, and then the store's own collection if nothing else is left in it. */
  erase(job: string): Promise<void>;
  close(): Promise<void>;
}

/** A store that keeps the change log in one place and everything else in another. */
export function dividedStore(records: Store, changeLog: Store): Store {
  const holder = (partition: Partition): Store => (partition.kind === CHANGE_LOG_KIND ? changeLog : records);
  const lags = records.lagging ?? changeLog.lagging;
  return {
    lagging: lags && dividedStore(records.lagging ?? records, changeLog.lagging ?? changeLog),
    get: (partition, id) => holder(partition).get(partition, id),
    getMany: (partition, ids) => holder(partition).getMany(partition, ids),
    put: (partition, entries) => holder(partition).put(partition, entries),
    putIfAbsent: (partition, entries) => holder(partition).putIfAbsent(partition, entries),
    swap: (partition, entry, version) => holder(partition).swap(partition, entry, version),
    list: (partition, listing) => holder(partition).list(partition, listing),
    listIds: (partition, listing) => holder(partition).listIds(partition, listing),
    count: (partition, prefix) => holder(partition).count(partition, prefix),
    delete: (partition, ids) => holder(partition).delete(partition, ids),
    clear: (partition, prefix) => holder(partition).clear(partition, prefix),
    erase: async (job) => {
      await changeLog.erase(job);
      await records.erase(job);
    },
    close: async () => {
      await Promise.all([records.close(), changeLog.close()]);
    },
  };
}
