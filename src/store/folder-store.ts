import { randomUUID } from 'node:crypto';
import { readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { chunked } from '../batching/chunks.js';
import { digestOf } from './digest.js';
import { type LogView, type LogWrite, RecordLog } from './record-log.js';
import type { Entry, Listing, Partition, Store, Versioned } from './store.js';
import { assertReadable, STORE_FORMAT } from './store.js';

const WRITES_AT_ONCE = 5000;

/** A store on a local disk, which any number of this machine's processes share. Only the ids are held in memory. */
export class FolderStore implements Store {
  private readonly logs = new Map<string, RecordLog>();

  constructor(private readonly folder: string) {}

  get<Value>(partition: Partition, id: string): Promise<Versioned<Value> | null> {
    return this.read(partition, (view) => {
      const [entry] = entriesOf<Value>(view, [id]);
      return entry ? { ...entry, version: view.records.get(id)?.version ?? '' } : null;
    });
  }

  getMany<Value>(partition: Partition, ids: string[]): Promise<Entry<Value>[]> {
    return this.read(partition, (view) => entriesOf(view, [...new Set(ids)]));
  }

  async put<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    await this.logOf(partition).write(entries.map((entry) => writeOf(entry)));
  }

  async putIfAbsent<Value>(partition: Partition, entries: Entry<Value>[]): Promise<void> {
    await this.logOf(partition).write(entries.map((entry) => writeOf(entry, null)));
  }

  async swap<Value>(partition: Partition, entry: Entry<Value>, version: string | null): Promise<string | null> {
    if ((await this.read(partition, ({ records }) => records.get(entry.id)?.version ?? null)) !== version) return null;
    const [applied = null] = await this.logOf(partition).write([writeOf(entry, version)]);
    return applied;
  }

  list<Value>(partition: Partition, listing: Listing): Promise<Entry<Value>[]> {
    return this.read(partition, (view) => entriesOf(view, idsOf(view, listing)));
  }

  listIds(partition: Partition, listing: Listing): Promise<string[]> {
    return this.read(partition, (view) => idsOf(view, listing));
  }

  async count(partition: Partition, prefix = ''): Promise<number> {
    return (await this.listIds(partition, { prefix, limit: Infinity })).length;
  }

  async delete(partition: Partition, ids: string[]): Promise<void> {
    const present = await this.read(partition, ({ records }) => ids.filter((id) => records.has(id)));
    for (const some of chunked(present, WRITES_AT_ONCE)) {
      await this.logOf(partition).write(some.map((id) => ({ ...writeOf({ id, value: null }), text: null })));
    }
  }

  async clear(partition: Partition, prefix = ''): Promise<void> {
    await this.delete(partition, await this.listIds(partition, { prefix, limit: Infinity }));
  }

  async erase(job: string): Promise<void> {
    await rm(this.folderOf(job), { recursive: true, force: true });
    const left = await readdir(this.folder).catch(() => null);
    if (left?.length === 0) await rmdir(this.folder);
  }

  /** No file stays open between two calls. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  private read<Result>(partition: Partition, look: (view: LogView) => Result): Promise<Result> {
    return new Promise((resolve) => resolve(this.logOf(partition).read(look)));
  }

  /** By a digest, since some file systems take no colon and tell no letter case. */
  private folderOf(job: string): string {
    return join(this.folder, digestOf(job, 16));
  }

  private logOf({ job, kind }: Partition): RecordLog {
    const key = `${kind} ${job}`;
    const log = this.logs.get(key) ?? new RecordLog(join(this.folderOf(job), kind));
    this.logs.set(key, log);
    return log;
  }
}

function writeOf({ id, value }: Entry<unknown>, expected?: string | null): LogWrite {
  return { id, text: JSON.stringify(value), format: STORE_FORMAT, version: randomUUID(), expected };
}

function entriesOf<Value>(view: LogView, ids: string[]): Entry<Value>[] {
  return ids.flatMap((id) => {
    const record = view.records.get(id);
    if (!record) return [];
    assertReadable(record.format);
    return [{ id, value: JSON.parse(view.textOf(record)) as Value }];
  });
}

function idsOf(view: LogView, { prefix = '', after = '', limit }: Listing): string[] {
  const ids = view.sortedIds();
  const firstWhere = (holds: (id: string) => boolean): number => {
    let [low, high] = [0, ids.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (holds(ids[middle] ?? '')) high = middle;
      else low = middle + 1;
    }
    return low;
  };
  const start = firstWhere((id) => id >= prefix && id > after);
  const end = firstWhere((id) => id > prefix && !id.startsWith(prefix));
  return ids.slice(start, Math.min(end, start + limit));
}
