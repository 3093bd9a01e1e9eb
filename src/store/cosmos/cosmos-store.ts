import { gunzipSync, gzipSync } from 'node:zlib';
import { chunked } from '../../model/concurrency.js';
import { DocferryError } from '../../model/errors.js';
import { digestOf } from '../ledger.js';
import type { Entry, Listing, Shelf, Store, Versioned } from '../store.js';
import { STORE_FORMAT } from '../store.js';
import type { CosmosAccount } from './account.js';
import type { ItemKey } from './session-container.js';
import { SessionContainer } from './session-container.js';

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

/** Keeps each shelf in one partition of `<container>_docferry`, out of the way of queries on the status container. */
export class CosmosStore implements Store {
  private readonly records: SessionContainer;

  constructor(private readonly account: CosmosAccount) {
    this.records = new SessionContainer(account, `${account.options.container}_docferry`, {
      includedPaths: [{ path: '/*' }],
      excludedPaths: [{ path: '/json/?' }, { path: '/gzip/?' }],
    });
  }

  async get<Value>(shelf: Shelf, id: string): Promise<Versioned<Value> | null> {
    const item = await this.records.read<RecordItem>(keyOf(shelf, id));
    return item && { ...entryOf<Value>(item), version: item._etag };
  }

  async getMany<Value>(shelf: Shelf, ids: string[]): Promise<Entry<Value>[]> {
    const sessionId = partitionOf(shelf);
    const text = 'SELECT * FROM c WHERE c.sessionId = @sessionId AND ARRAY_CONTAINS(@names, c.name)';
    const entries: Entry<Value>[] = [];
    for (const names of chunked([...new Set(ids)], IDS_PER_QUERY)) {
      const items = await this.records.query<RecordItem>({ sessionId, text, parameters: { sessionId, names } });
      entries.push(...items.map(entryOf<Value>));
    }
    return entries;
  }

  put<Value>(shelf: Shelf, entries: Entry<Value>[]): Promise<void> {
    // The writes run at once, so of a repeated id only the last is sent.
    const latest = new Map(entries.map((entry) => [entry.id, entry]));
    return this.records.upsert([...latest.values()].map((entry) => itemOf(shelf, entry)));
  }

  async putIfAbsent<Value>(shelf: Shelf, entries: Entry<Value>[]): Promise<void> {
    const earliest = new Map(entries.toReversed().map((entry) => [entry.id, entry]));
    await this.records.insert([...earliest.values()].map((entry) => itemOf(shelf, entry)));
  }

  async swap<Value>(shelf: Shelf, entry: Entry<Value>, version: string | null): Promise<string | null> {
    const item = itemOf(shelf, entry);
    return version === null ? ((await this.records.insert([item]))[0] ?? null) : this.records.replace(item, version);
  }

  async list<Value>(shelf: Shelf, listing: Listing): Promise<Entry<Value>[]> {
    return (await this.select<RecordItem>('*', shelf, listing)).map(entryOf<Value>);
  }

  async listIds(shelf: Shelf, listing: Listing): Promise<string[]> {
    return (await this.select<Pick<RecordItem, 'name'>>('c.name', shelf, listing)).map(({ name }) => name);
  }

  async count(shelf: Shelf, prefix = ''): Promise<number> {
    const parameters = prefixParameters(shelf, prefix);
    const text = `SELECT VALUE COUNT(1) FROM c WHERE ${WITH_PREFIX}`;
    const counts = await this.records.query<number>({ sessionId: parameters.sessionId, text, parameters });
    // Each page counts only what it covered.
    return counts.reduce((sum, count) => sum + count, 0);
  }

  delete(shelf: Shelf, ids: string[]): Promise<void> {
    return this.records.delete(ids.map((id) => keyOf(shelf, id)));
  }

  clear(shelf: Shelf, prefix = ''): Promise<void> {
    const parameters = prefixParameters(shelf, prefix);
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

  private select<Row>(fields: string, shelf: Shelf, { prefix = '', after = '', limit }: Listing): Promise<Row[]> {
    const parameters = { ...prefixParameters(shelf, prefix), after };
    const text = `SELECT ${fields} FROM c WHERE ${WITH_PREFIX} AND c.name > @after ORDER BY c.name`;
    return this.records.query<Row>({ sessionId: parameters.sessionId, text, parameters, limit });
  }
}

function partitionOf({ job, kind }: Shelf): string {
  return `${digestOf(job)}.${kind}`;
}

function keyOf(shelf: Shelf, id: string): ItemKey {
  return { id: digestOf(id), sessionId: partitionOf(shelf) };
}

function prefixParameters(shelf: Shelf, prefix: string): Record<'sessionId' | 'prefix' | 'end', string> {
  return { sessionId: partitionOf(shelf), prefix, end: prefix + PAST_EVERY_ID };
}

function itemOf<Value>(shelf: Shelf, { id, value }: Entry<Value>): RecordItem {
  const json = JSON.stringify(value);
  const content = json.length < COMPRESS_FROM_CHARACTERS ? { json } : { gzip: gzipSync(json).toString('base64') };
  return { ...keyOf(shelf, id), job: shelf.job, name: id, format: STORE_FORMAT, ...content };
}

function entryOf<Value>({ job, name, format, json, gzip = '' }: RecordItem): Entry<Value> {
  if (format > STORE_FORMAT) {
    const message = `The records of ${job} have format ${format}, and this docferry reads up to ${STORE_FORMAT}.`;
    throw new DocferryError('refused', message, 'Upgrade docferry.');
  }
  return { id: name, value: JSON.parse(json ?? gunzipSync(Buffer.from(gzip, 'base64')).toString()) as Value };
}
