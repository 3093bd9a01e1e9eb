import { randomUUID } from 'node:crypto';
import { chunked, mapConcurrently } from '../model/concurrency.js';
import { DocferryError } from '../model/errors.js';
import type { Entry, Listing, Shelf, Store, Versioned } from './store.js';
import { STORE_FORMAT } from './store.js';

/** What the store needs of a cluster. Reads and writes are at a quorum, and the server stamps the writes. */
export interface StoreCluster {
  query<Row>(query: string, params: unknown[]): Promise<Row[]>;
  /** Statements for one partition. */
  batch(statements: { query: string; params: unknown[] }[]): Promise<unknown>;
  changeSchema(query: string): Promise<void>;
  isMissingTable(error: unknown): boolean;
  isTimeout(error: unknown): boolean;
}

interface Row {
  id: string;
  value: string;
  version: string;
  format: number;
}

/**
 * A transaction's timestamp and a plain write's come from different clocks, so a record must get only one kind. These
 * shelves are large or busy and are never swapped: they get plain writes. All others get transactions alone.
 */
const PLAIN_KINDS = new Set(['findings', 'ignored', 'progress', 'workers']);
const SHELF = 'job = ? AND kind = ?';
const AFTER_EVERY_ID = '\x7f';
const AT_ONCE = 8;
const IDS_PER_REQUEST = 20;
const PAGE = 1000;
const BATCH = { weight: 256 * 1024, of: ({ value }: Row): number => value.length };
const SWAP_TRIES = 5;

/** One table, with a partition for each shelf. */
export class CassandraStore implements Store {
  /** `table` is a quoted CQL name, with its keyspace. */
  constructor(
    private readonly cluster: StoreCluster,
    private readonly table: string,
  ) {}

  async get<Value>(shelf: Shelf, id: string): Promise<Versioned<Value> | null> {
    const [row] = await this.select('*', shelf, 'id = ?', [id]);
    return row ? { ...entryOf<Value>(row), version: row.version } : null;
  }

  async getMany<Value>(shelf: Shelf, ids: string[]): Promise<Entry<Value>[]> {
    const groups = chunked([...new Set(ids)], IDS_PER_REQUEST);
    const rows = await mapConcurrently(groups, AT_ONCE, (some) => this.select('*', shelf, 'id IN ?', [some]));
    return rows.flat().map((row) => entryOf<Value>(row));
  }

  async put<Value>(shelf: Shelf, entries: Entry<Value>[]): Promise<void> {
    if (!PLAIN_KINDS.has(shelf.kind)) {
      for (const entry of entries) {
        while (!(await this.swap(shelf, entry, (await this.get(shelf, entry.id))?.version ?? null)));
      }
      return;
    }
    const rows = [...new Map(entries.map((entry) => [entry.id, rowOf(entry)])).values()];
    await mapConcurrently(chunked(rows, 100, BATCH), AT_ONCE, (some) =>
      this.creating(() => this.cluster.batch(some.map((row) => this.insert(shelf, row)))),
    );
  }

  /** One by one, since transactions on one partition get in each other's way. */
  async putIfAbsent<Value>(shelf: Shelf, entries: Entry<Value>[]): Promise<void> {
    for (const entry of entries) await this.swap(shelf, entry, null);
  }

  async swap<Value>(shelf: Shelf, entry: Entry<Value>, version: string | null): Promise<string | null> {
    const row = rowOf(entry);
    const { query, params } = this.insert(shelf, row);
    const update = `UPDATE ${this.table} SET value = ?, version = ?, format = ? WHERE ${SHELF} AND id = ? IF version = ?`;
    const updating = [row.value, row.version, row.format, shelf.job, shelf.kind, row.id, version];
    for (let tries = 1; ; tries++) {
      try {
        const [outcome] = await (version === null
          ? this.creating(() => this.cluster.query<Record<string, unknown>>(`${query} IF NOT EXISTS`, params))
          : this.ifExists(this.cluster.query<Record<string, unknown>>(update, updating)));
        // After a timeout, what stands in the way may be this very write.
        return outcome?.['[applied]'] || outcome?.version === row.version ? row.version : null;
      } catch (error) {
        if (tries === SWAP_TRIES || !this.cluster.isTimeout(error)) throw error;
      }
    }
  }

  async list<Value>(shelf: Shelf, listing: Listing): Promise<Entry<Value>[]> {
    return (await this.slice('*', shelf, listing)).map((row) => entryOf<Value>(row));
  }

  async listIds(shelf: Shelf, listing: Listing): Promise<string[]> {
    return (await this.slice('id', shelf, listing)).map(({ id }) => id);
  }

  async count(shelf: Shelf, prefix = ''): Promise<number> {
    const [row] = await this.select<{ count: bigint }>('count(*)', shelf, 'id >= ? AND id < ?', within(prefix));
    return Number(row?.count ?? 0);
  }

  async delete({ job, kind }: Shelf, ids: string[]): Promise<void> {
    const statement = `DELETE FROM ${this.table} WHERE ${SHELF} AND`;
    const requests: [string, unknown][] = PLAIN_KINDS.has(kind)
      ? chunked(ids, IDS_PER_REQUEST).map((some) => [`${statement} id IN ?`, some])
      : ids.map((id) => [`${statement} id = ? IF EXISTS`, id]);
    for (const [query, which] of requests) await this.ifExists(this.cluster.query(query, [job, kind, which]));
  }

  async clear(shelf: Shelf, prefix = ''): Promise<void> {
    for (let ids; (ids = await this.listIds(shelf, { prefix, limit: PAGE })).length > 0;) {
      // One tombstone for the lot: a tombstone for each finding would make the shelf unreadable.
      const query = `DELETE FROM ${this.table} WHERE ${SHELF} AND id >= ? AND id < ?`;
      if (PLAIN_KINDS.has(shelf.kind)) await this.cluster.query(query, [shelf.job, shelf.kind, ...within(prefix)]);
      else await this.delete(shelf, ids);
    }
  }

  async erase(job: string): Promise<void> {
    const shelves = await this.ifExists(this.cluster.query<Shelf>(`SELECT DISTINCT job, kind FROM ${this.table}`, []));
    for (const shelf of shelves.filter((each) => each.job === job)) await this.clear(shelf);
    const left = await this.ifExists(this.cluster.query(`SELECT id FROM ${this.table} LIMIT 1`, []));
    if (shelves.length > 0 && left.length === 0) await this.cluster.changeSchema(`DROP TABLE IF EXISTS ${this.table}`);
  }

  /** The connections are the engine's. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  private slice(columns: string, shelf: Shelf, { prefix = '', after = '', limit }: Listing): Promise<Row[]> {
    const [from, to] = within(prefix);
    const [operator, start] = after >= from ? ['>', after] : ['>=', from];
    return this.select(columns, shelf, `id ${operator} ? AND id < ? LIMIT ?`, [start, to, limit]);
  }

  private select<Result = Row>(
    columns: string,
    { job, kind }: Shelf,
    rest: string,
    params: unknown[],
  ): Promise<Result[]> {
    const query = `SELECT ${columns} FROM ${this.table} WHERE ${SHELF} AND ${rest}`;
    return this.ifExists(this.cluster.query<Result>(query, [job, kind, ...params]));
  }

  private insert({ job, kind }: Shelf, { id, value, version, format }: Row): { query: string; params: unknown[] } {
    const query = `INSERT INTO ${this.table} (job, kind, id, value, version, format) VALUES (?, ?, ?, ?, ?, ?)`;
    return { query, params: [job, kind, id, value, version, format] };
  }

  private ifExists<Result>(request: Promise<Result[]>): Promise<Result[]> {
    return request.catch((error: unknown) => {
      if (!this.cluster.isMissingTable(error)) throw error;
      return [];
    });
  }

  private async creating<Result>(write: () => Promise<Result>): Promise<Result> {
    try {
      return await write();
    } catch (error) {
      if (!this.cluster.isMissingTable(error)) throw error;
      const columns = 'job text, kind text, id text, value text, version text, format int';
      await this.cluster.changeSchema(
        `CREATE TABLE IF NOT EXISTS ${this.table} (${columns}, PRIMARY KEY ((job, kind), id))`,
      );
      return write();
    }
  }
}

function within(prefix: string): [string, string] {
  return [prefix, prefix + AFTER_EVERY_ID];
}

function rowOf({ id, value }: Entry<unknown>): Row {
  return { id, value: JSON.stringify(value), version: randomUUID(), format: STORE_FORMAT };
}

function entryOf<Value>({ id, value, format }: Row): Entry<Value> {
  if (format > STORE_FORMAT) {
    throw new DocferryError('refused', 'A newer docferry has written the records in this store.', 'Upgrade docferry.');
  }
  return { id, value: JSON.parse(value) as Value };
}
