import { randomUUID } from 'node:crypto';
import { chunked } from '../batching/chunks.js';
import { mapConcurrently } from '../batching/concurrency.js';
import type { Entry, Listing, Partition, Store, Versioned } from './store.js';
import { assertReadable, STORE_FORMAT } from './store.js';

/** What the store needs of a cluster. Reads and writes are at a quorum, and the server stamps the writes. */
export interface StoreCluster {
  query<Row>(query: string, params: unknown[]): Promise<Row[]>;
  /** Statements for one partition. */
  batch(statements: { query: string; params: unknown[] }[]): Promise<unknown>;
  createTable(query: string): Promise<void>;
  /** It leaves a table that the role may not drop. */
  dropTable(query: string): Promise<void>;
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
 * partitions are large or busy and are never swapped: they get plain writes. All others get transactions alone.
 */
const PLAIN_KINDS = new Set(['findings', 'ignored', 'progress', 'workers', 'waits']);
const PARTITION = 'job = ? AND kind = ?';
const AFTER_EVERY_ID = '\x7f';
const AT_ONCE = 8;
const IDS_PER_REQUEST = 20;
const PAGE = 1000;
const BATCH = { weight: 256 * 1024, of: ({ value }: Row): number => value.length };
const SWAP_TRIES = 5;

/** One table, partitioned as the store is. */
export class CassandraStore implements Store {
  /** `table` is a quoted CQL name, with its keyspace. */
  constructor(
    private readonly cluster: StoreCluster,
    private readonly table: string,
  ) {}

  async get<Value>(partition: Partition, id: string): Promise<Versioned<Value> | null> {
    const [row] = await this.select('*', partition, 'id = ?', [id]);
    return row ? { ...entryOf<Value>(row), version: row.version } : null;
  }

  async getMany<Value>(partition: Partition, ids: string[]): Promise<Entry<Value>[]> {
    const groups = chunked([...new Set(ids)], IDS_PER_REQUEST);
    const rows = await mapConcurrently(groups, AT_ONCE, (some) => this.select('*', partition, 'id IN ?', [some]));
    return rows.flat().map((row) => entryOf<Value>(row));
  }

  async put<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    if (!PLAIN_KINDS.has(partition.kind)) {
      for (const entry of entries) {
        while (!(await this.swap(partition, entry, (await this.get(partition, entry.id))?.version ?? null)));
      }
      return;
    }
    const rows = [...new Map(entries.map((entry) => [entry.id, rowOf(entry)])).values()];
    await mapConcurrently(chunked(rows, 100, BATCH), AT_ONCE, (some) =>
      this.creating(() => this.cluster.batch(some.map((row) => this.insert(partition, row)))),
    );
  }

  /** One by one, since transactions on one partition get in each other's way. */
  async putIfAbsent<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    for (const entry of entries) await this.swap(partition, entry, null);
  }

  async swap<Value>(partition: Partition, entry: Entry<Value>, version: string | null): Promise<string | null> {
    const row = rowOf(entry);
    const { query, params } = this.insert(partition, row);
    const update = `UPDATE ${this.table} SET value = ?, version = ?, format = ? WHERE ${PARTITION} AND id = ? IF version = ?`;
    const updating = [row.value, row.version, row.format, partition.job, partition.kind, row.id, version];
    for (let tries = 1; ; tries++) {
      try {
        const [outcome] = await (version === null
          ? this.creating(() => this.cluster.query<Record<string, unknown>>(`${query} IF NOT EXISTS`, params))
          : this.ifExists(this.cluster.query<Record<string, unknown>>(update, updating)));
        // After a timeout, what is in the way may be this very write.
        return outcome?.['[applied]'] || outcome?.version === row.version ? row.version : null;
      } catch (error) {
        if (tries === SWAP_TRIES || !this.cluster.isTimeout(error)) throw error;
      }
    }
  }

  async list<Value>(partition: Partition, listing: Listing): Promise<Entry<Value>[]> {
    return (await this.slice('*', partition, listing)).map((row) => entryOf<Value>(row));
  }

  async listIds(partition: Partition, listing: Listing): Promise<string[]> {
    return (await this.slice('id', partition, listing)).map(({ id }) => id);
  }

  async count(partition: Partition, prefix = ''): Promise<number> {
    const [row] = await this.select<{ count: bigint }>('count(*)', partition, 'id >= ? AND id < ?', within(prefix));
    return Number(row?.count ?? 0);
  }

  async delete({ job, kind }: Partition, ids: string[]): Promise<void> {
    const statement = `DELETE FROM ${this.table} WHERE ${PARTITION} AND`;
    const requests: [string, unknown][] = PLAIN_KINDS.has(kind)
      ? chunked(ids, IDS_PER_REQUEST).map((some) => [`${statement} id IN ?`, some])
      : ids.map((id) => [`${statement} id = ? IF EXISTS`, id]);
    for (const [query, which] of requests) await this.ifExists(this.cluster.query(query, [job, kind, which]));
  }

  async clear(partition: Partition, prefix = ''): Promise<void> {
    for (let ids; (ids = await this.listIds(partition, { prefix, limit: PAGE })).length > 0;) {
      // One tombstone for the lot: a tombstone for each finding would make the partition unreadable.
      const query = `DELETE FROM ${this.table} WHERE ${PARTITION} AND id >= ? AND id < ?`;
      if (PLAIN_KINDS.has(partition.kind))
        await this.cluster.query(query, [partition.job, partition.kind, ...within(prefix)]);
      else await this.delete(partition, ids);
    }
  }

  async erase(job: string): Promise<void> {
    const partitions = await this.ifExists(
      this.cluster.query<Partition>(`SELECT DISTINCT job, kind FROM ${this.table}`, []),
    );
    for (const partition of partitions.filter((each) => each.job === job)) await this.clear(partition);
    const left = await this.ifExists(this.cluster.query(`SELECT id FROM ${this.table} LIMIT 1`, []));
    if (partitions.length > 0 && left.length === 0) await this.cluster.dropTable(`DROP TABLE IF EXISTS ${this.table}`);
  }

  /** The connections are the engine's. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  private slice(columns: string, partition: Partition, { prefix = '', after = '', limit }: Listing): Promise<Row[]> {
    const [from, to] = within(prefix);
    const [operator, start] = after >= from ? ['>', after] : ['>=', from];
    return this.select(columns, partition, `id ${operator} ? AND id < ? LIMIT ?`, [start, to, limit]);
  }

  private select<Result = Row>(
    columns: string,
    { job, kind }: Partition,
    rest: string,
    params: unknown[],
  ): Promise<Result[]> {
    const query = `SELECT ${columns} FROM ${this.table} WHERE ${PARTITION} AND ${rest}`;
    return this.ifExists(this.cluster.query<Result>(query, [job, kind, ...params]));
  }

  private insert({ job, kind }: Partition, { id, value, version, format }: Row): { query: string; params: unknown[] } {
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
      await this.cluster.createTable(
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
  assertReadable(format);
  return { id, value: JSON.parse(value) as Value };
}
