import { gunzipSync, gzipSync } from 'node:zlib';
import { chunked } from '../../batching/chunks.js';
import { digestOf } from '../digest.js';
import type { Entry, Listing, Partition, Store, Versioned } from '../store.js';
import { assertReadable, STORE_FORMAT } from '../store.js';
import type { CosmosAccount } from './account.js';
import { type ItemKey, SessionContainer } from './session-container.js';

/** `id` and `sessionId` are digests, because they travel in URLs and headers. The value is text, so nothing alters it. */
interface RecordItem extends ItemKey {
  job: string;
  /** The entry's id. */
  name: string;
  format: number;
  json?: string;
  /** Large JSON in base64 instead, since writes are charged by size. */
  gzip?: string;
}

const COMPRESS_FROM_CHARACTERS = 4096;
const IDS_PER_QUERY = 500;
/** Sorts after every character of an id. */
const PAST_EVERY_ID = '\x7f';
const WITH_PREFIX = 'c.sessionId = @sessionId AND c.name >= @prefix AND c.name < @end';

/** Keeps the records in `<container>_docferry`, out of the way of queries on the status container. */
export class CosmosStore implements Store {
  private readonly records: SessionContainer;

  constructor(private readonly account: CosmosAccount) {
    this.records = new SessionContainer(account, `${account.options.container}_docferry`, {
      includedPaths: [{ path: '/*' }],
      excludedPaths: [{ path: '/json/?' }, { path: '/gzip/?' }],
    });
  }

  async get<Value>(partition: Partition, id: string): Promise<Versioned<Value> | null> {
    const item = await this.records.read<RecordItem>(keyOf(partition, id));
    return item && { ...entryOf<Value>(item), version: item._etag };
  }

  async getMany<Value>(partition: Partition, ids: string[]): Promise<Entry<Value>[]> {
    const sessionId = partitionKeyOf(partition);
    const text = 'SELECT * FROM c WHERE c.sessionId = @sessionId AND ARRAY_CONTAINS(@names, c.name)';
    const entries: Entry<Value>[] = [];
    for (const names of chunked([...new Set(ids)], IDS_PER_QUERY)) {
      const items = await this.records.query<RecordItem>({ sessionId, text, parameters: { sessionId, names } });
      entries.push(...items.map(entryOf<Value>));
    }
    return entries;
  }

  put<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    // The writes run at once, so of a repeated id only the last is sent.
    const latest = new Map(entries.map((entry) => [entry.id, entry]));
    return this.records.upsert([...latest.values()].map((entry) => itemOf(partition, entry)));
  }

  async putIfAbsent<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    const earliest = new Map(entries.toReversed().map((entry) => [entry.id, entry]));
    await this.records.insert([...earliest.values()].map((entry) => itemOf(partition, entry)));
  }

  async swap<Value>(partition: Partition, entry: Entry<Value>, version: string | null): Promise<string | null> {
    const item = itemOf(partition, entry);
    return version === null ? ((await this.records.insert([item]))[0] ?? null) : this.records.replace(item, version);
  }

  async list<Value>(partition: Partition, listing: Listing): Promise<Entry<Value>[]> {
    return (await this.select<RecordItem>('*', partition, listing)).map(entryOf<Value>);
  }

  async listIds(partition: Partition, listing: Listing): Promise<string[]> {
    return (await this.select<Pick<RecordItem, 'name'>>('c.name', partition, listing)).map(({ name }) => name);
  }

  async count(partition: Partition, prefix = ''): Promise<number> {
    const parameters = prefixParameters(partition, prefix);
    const text = `SELECT VALUE COUNT(1) FROM c WHERE ${WITH_PREFIX}`;
    const counts = await this.records.query<number>({ sessionId: parameters.sessionId, text, parameters });
    // Each page counts only what it covered.
    return counts.reduce((sum, count) => sum + count, 0);
  }

  delete(partition: Partition, ids: string[]): Promise<void> {
    return this.records.delete(ids.map((id) => keyOf(partition, id)));
  }

  clear(partition: Partition, prefix = ''): Promise<void> {
    const parameters = prefixParameters(partition, prefix);
    return this.records.deleteWhere(parameters.sessionId, WITH_PREFIX, parameters);
  }

  async erase(job: string): Promise<void> {
    await this.records.deleteWhere(null, 'c.job = @job', { job });
    await this.records.dropIfEmpty();
  }

  close(): Promise<void> {
    this.account.close();
    return Promise.resolve();
  }

  private select<Row>(
    fields: string,
    partition: Partition,
    { prefix = '', after = '', limit }: Listing,
  ): Promise<Row[]> {
    const parameters = { ...prefixParameters(partition, prefix), after };
    const text = `SELECT ${fields} FROM c WHERE ${WITH_PREFIX} AND c.name > @after ORDER BY c.name`;
    return this.records.query<Row>({ sessionId: parameters.sessionId, text, parameters, limit });
  }
}

function partitionKeyOf({ job, kind }: Partition): string {
  return `${digestOf(job)}.${kind}`;
}

function keyOf(partition: Partition, id: string): ItemKey {
  return { id: digestOf(id), sessionId: partitionKeyOf(partition) };
}

function prefixParameters(partition: Partition, prefix: string): Record<'sessionId' | 'prefix' | 'end', string> {
  return { sessionId: partitionKeyOf(partition), prefix, end: prefix + PAST_EVERY_ID };
}

function itemOf<Value>(partition: Partition, { id, value }: Entry<Value>): RecordItem {
  const json = JSON.stringify(value);
  const content = json.length < COMPRESS_FROM_CHARACTERS ? { json } : { gzip: gzipSync(json).toString('base64') };
  return { ...keyOf(partition, id), job: partition.job, name: id, format: STORE_FORMAT, ...content };
}

function entryOf<Value>({ name, format, json, gzip = '' }: RecordItem): Entry<Value> {
  assertReadable(format);
  return { id: name, value: JSON.parse(json ?? gunzipSync(Buffer.from(gzip, 'base64')).toString()) as Value };
}
