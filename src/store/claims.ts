import { digestOf } from './digest.js';
import type { JobPartitions } from './job-partitions.js';
import type { Entry, Partition } from './store.js';

/** The owner of a document that docferry found at the destination and did not write. */
export const FOREIGN = 'foreign';

/** Whose each document of one shared destination is: a collection's id, or `FOREIGN`. Keys are any unique text. */
export class Claims {
  private readonly partition: Partition;
  private readonly prefix: string;

  constructor(
    private readonly jobStore: JobPartitions,
    destination: string,
  ) {
    this.partition = jobStore.partition('claims');
    this.prefix = `${digestOf(destination, 16)}.`;
  }

  /** In the order of the keys. */
  async owners(keys: string[]): Promise<(string | undefined)[]> {
    const ids = keys.map((key) => this.idOf(key));
    const entries = await this.jobStore.store.getMany<string>(this.partition, ids);
    const owners = new Map(entries.map(({ id, value }) => [id, value]));
    return ids.map((id) => owners.get(id));
  }

  /** Claims the keys that nobody has claimed. */
  async stake(keys: string[], owner: string): Promise<void> {
    if (keys.length > 0) await this.jobStore.store.putIfAbsent(this.partition, this.entries(keys, owner));
  }

  async takeOver(keys: string[], owner: string): Promise<void> {
    if (keys.length > 0) await this.jobStore.store.put(this.partition, this.entries(keys, owner));
  }

  giveUp(keys: string[]): Promise<void> {
    return this.jobStore.store.delete(
      this.partition,
      keys.map((key) => this.idOf(key)),
    );
  }

  /** For a destination that was recreated. */
  clear(): Promise<void> {
    return this.jobStore.store.clear(this.partition, this.prefix);
  }

  private entries(keys: string[], owner: string): Entry<string>[] {
    return keys.map((key) => ({ id: this.idOf(key), value: owner }));
  }

  private idOf(key: string): string {
    return this.prefix + digestOf(key);
  }
}
