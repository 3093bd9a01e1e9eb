import { randomUUID } from 'node:crypto';
import { deserialize } from 'bson';
import { chunked } from '../batching/chunks.js';
import { Gatherer } from '../batching/gatherer.js';
import type { EncodableFields } from '../bson/build.js';
import { TransientError } from '../messages/errors.js';
import { barrierOf, ReadBarrier } from './read-barrier.js';
import type { StoreDatabase } from './store-database.js';
import type { Entry, Listing, Partition, Store, Versioned } from './store.js';
import { assertReadable, STORE_FORMAT } from './store.js';

interface StoredRecord {
  _id: string;
  format: number;
  version: string;
  json: string;
  barrier?: number;
}

interface Query {
  filter: EncodableFields;
  sort?: EncodableFields;
  projection?: EncodableFields;
  limit?: number;
}

interface Swap {
  record: StoredRecord;
  /** Null for a record that must not exist. */
  expected: string | null;
}

const IDS_PER_COMMAND = 1000;
/** Sorts after every character of an id. */
const PAST_EVERY_ID = '\x7f';

/** Keeps every partition in one collection, as `{ _id: "<job>/<kind>/<id>", format, version, json }`. */
export class MongoStore implements Store {
  readonly lagging: Store | undefined;
  private readonly barrier: ReadBarrier | null;
  private readonly erased = new Set<string>();
  private readonly gets: Gatherer<string, StoredRecord | undefined>;
  private readonly puts: Gatherer<StoredRecord, void>;
  private readonly inserts: Gatherer<Swap, boolean>;
  private readonly updates: Gatherer<Swap, boolean>;

  /** `waitsForReplicas` is for a server whose reads may lag. Each read then costs a write too. */
  constructor(
    private readonly database: StoreDatabase,
    private readonly collection: string,
    waitsForReplicas = false,
  ) {
    this.barrier = waitsForReplicas ? new ReadBarrier(database, collection) : null;
    this.lagging = waitsForReplicas ? new MongoStore(database, collection) : undefined;
    const most = database.sharesRequests ? undefined : 1;
    this.gets = new Gatherer((ids) => this.findEach(ids), most);
    this.puts = new Gatherer((records) => this.upsert(records).then(() => []), most);
    this.inserts = new Gatherer((swaps) => this.swapAll('insert', swaps), most);
    this.updates = new Gatherer((swaps) => this.swapAll('update', swaps), most);
  }

  async get<Value>(partition: Partition, id: string): Promise<Versioned<Value> | null> {
    const record = await this.current(keyOf(partition, id));
    return record ? { ...entryOf<Value>(partition, record), version: record.version } : null;
  }

  async getMany<Value>(partition: Partition, ids: string[]): Promise<Entry<Value>[]> {
    const entries: Entry<Value>[] = [];
    for (const some of chunked(ids, IDS_PER_COMMAND)) {
      const records = await this.findCurrent(partition, {
        filter: { _id: { $in: some.map((id) => keyOf(partition, id)) } },
      });
      entries.push(...records.map((record) => entryOf<Value>(partition, record)));
    }
    return entries;
  }

  async put<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    if (entries.length > 0) await this.barrier?.create(partition.job);
    const [first, ...others] = entries.map((entry) => recordOf(partition, entry));
    if (first) await (others.length === 0 ? this.puts.ask(first) : this.upsert([first, ...others]));
  }

  async putIfAbsent<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    if (entries.length > 0) await this.barrier?.create(partition.job);
    const records = entries.map((entry) => ({ ...recordOf(partition, entry) }));
    await this.database.write('insert', this.collection, records);
  }

  async swap<Value>(partition: Partition, entry: Entry<Value>, version: string | null): Promise<string | null> {
    if (version === null) await this.barrier?.create(partition.job);
    const record = recordOf(partition, entry);
    const swaps = version === null ? this.inserts : this.updates;
    return (await swaps.ask({ record, expected: version })) ? record.version : null;
  }

  async list<Value>(partition: Partition, listing: Listing): Promise<Entry<Value>[]> {
    const records = await this.findCurrent(partition, listingQuery(partition, listing));
    return records.map((record) => entryOf<Value>(partition, record));
  }

  async listIds(partition: Partition, listing: Listing): Promise<string[]> {
    const records = await this.findCurrent(partition, { ...listingQuery(partition, listing), projection: { _id: 1 } });
    return records.map((record) => record._id.slice(keyOf(partition, '').length));
  }

  count(partition: Partition, prefix = ''): Promise<number> {
    const filter = startingWith(keyOf(partition, prefix));
    if (!this.barrier) return this.database.count(this.collection, filter);
    const { job } = partition;
    return this.barrier.pass(job, async (barrier) => {
      const seen = { $max: { $cond: [{ $eq: ['$_id', barrierOf(job)] }, '$barrier', -1] } };
      const pipeline = [{ $match: { $or: [barrier, filter] } }, { $group: { _id: 1, n: { $sum: 1 }, seen } }];
      const [totals] = await this.database.read({ aggregate: this.collection, pipeline, cursor: {} });
      const found = (totals ? deserialize(totals) : { n: 0, seen: -1 }) as { n: number; seen: number };
      return found.seen < 0 ? { result: found.n, seen: null } : { result: found.n - 1, seen: found.seen };
    });
  }

  async delete(partition: Partition, ids: string[]): Promise<void> {
    for (const some of chunked(ids, IDS_PER_COMMAND)) {
      await this.deleteWhere({ _id: { $in: some.map((id) => keyOf(partition, id)) } });
    }
  }

  clear(partition: Partition, prefix = ''): Promise<void> {
    return this.deleteWhere(startingWith(keyOf(partition, prefix)));
  }

  async erase(job: string): Promise<void> {
    await this.deleteWhere(startingWith(`${job}/`));
    this.erased.add(job);
    this.barrier?.forget(job);
    // A replica may still show what has just been deleted.
    const $and = [...this.erased].map((it) => ({
      $or: [{ _id: { $lt: `${it}/` } }, { _id: { $gte: `${it}/${PAST_EVERY_ID}` } }],
    }));
    const left = await this.find({ filter: { $and }, projection: { _id: 1 }, limit: 1 });
    if (left.length === 0) await this.database.dropEmpty(this.collection);
  }

  /** The connection belongs to whoever made the `StoreDatabase`. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  private async findEach(ids: string[]): Promise<(StoredRecord | undefined)[]> {
    const query = ids.length === 1 ? { filter: { _id: ids[0] }, limit: 1 } : { filter: { _id: { $in: ids } } };
    const found = new Map((await this.find(query)).map((record) => [record._id, record]));
    return ids.map((id) => found.get(id));
  }

  private async upsert(records: StoredRecord[]): Promise<void> {
    const statements = records.map((record) => ({ q: { _id: record._id }, u: { ...record }, upsert: true }));
    // Two upserts of one new id can both try to insert; the loser succeeds as an update.
    while ((await this.database.write('update', this.collection, statements)).duplicates > 0);
  }

  /** Tells which took effect. The server only counts them, so where some did, their versions are read back. */
  private async swapAll(verb: 'insert' | 'update', swaps: Swap[]): Promise<boolean[]> {
    // Rivals for one record go alone: others are after it too, and would overwrite the winner before it is read back.
    if (new Set(swaps.map(({ record }) => record._id)).size < swaps.length)
      return (await Promise.all(swaps.map((swap) => this.swapAll(verb, [swap])))).flat();
    const statements = swaps.map(({ record, expected }) =>
      verb === 'insert' ? { ...record } : { q: { _id: record._id, version: expected }, u: { ...record } },
    );
    const { matched, repeated } = await this.database.write(verb, this.collection, statements);
    if (matched === swaps.length || (matched === 0 && !repeated)) return swaps.map(() => matched > 0);
    // After a repeat, what is in the way may be this very write.
    const stored = await Promise.all(swaps.map(({ record }) => this.current(record._id)));
    const outcomes = swaps.map(({ record }, index) => stored[index]?.version === record.version);
    if (outcomes.filter(Boolean).length >= matched) return outcomes;
    throw new TransientError('A record in the store was overwritten before it was known whether it had been written.');
  }

  private async current(id: string): Promise<StoredRecord | null> {
    if (!this.barrier) return (await this.gets.ask(id)) ?? null;
    const touched = await this.database.touch(this.collection, id, 0);
    return touched && (deserialize(touched) as StoredRecord);
  }

  private async deleteWhere(filter: EncodableFields): Promise<void> {
    await this.database.write('delete', this.collection, [{ q: filter, limit: 0 }]);
  }

  private findCurrent({ job }: Partition, query: Query): Promise<StoredRecord[]> {
    if (!this.barrier) return this.find(query);
    const { filter, projection, limit } = query;
    return this.barrier.pass(job, async (barrier) => {
      const records = await this.find({
        ...query,
        filter: { $or: [barrier, filter] },
        projection: projection && { ...projection, barrier: 1 },
        limit: limit && limit + 1,
      });
      const seen = records.find(({ _id }) => _id === barrierOf(job))?.barrier ?? null;
      return { result: records.filter(({ _id }) => _id !== barrierOf(job)).slice(0, limit), seen };
    });
  }

  private async find(query: Query): Promise<StoredRecord[]> {
    const documents = await this.database.read({ find: this.collection, batchSize: IDS_PER_COMMAND + 2, ...query });
    return documents.map((document) => deserialize(document) as StoredRecord);
  }
}

function keyOf({ job, kind }: Partition, id: string): string {
  return `${job}/${kind}/${id}`;
}

function startingWith(prefix: string): EncodableFields {
  return { _id: { $gte: prefix, $lt: prefix + PAST_EVERY_ID } };
}

function listingQuery(partition: Partition, { prefix = '', after, limit }: Listing): Query {
  const from =
    after !== undefined && after >= prefix ? { $gt: keyOf(partition, after) } : { $gte: keyOf(partition, prefix) };
  return { filter: { _id: { ...from, $lt: keyOf(partition, prefix) + PAST_EVERY_ID } }, sort: { _id: 1 }, limit };
}

function recordOf<Value>(partition: Partition, { id, value }: Entry<Value>): StoredRecord {
  return { _id: keyOf(partition, id), format: STORE_FORMAT, version: randomUUID(), json: JSON.stringify(value) };
}

function entryOf<Value>(partition: Partition, record: StoredRecord): Entry<Value> {
  assertReadable(record.format);
  return { id: record._id.slice(keyOf(partition, '').length), value: JSON.parse(record.json) as Value };
}
