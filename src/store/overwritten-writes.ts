import { digestOf } from './digest.js';
import type { JobPartitions } from './job-partitions.js';

const KIND = 'overwritten';
const NAMED_KEYS = 10;
const NAMED_KEY_LENGTH = 100;

/**
 * - `saved`: the destination's version is saved for `undo`.
 * - `deletion`: someone had deleted the document, so there was nothing to save.
 * - `unsaved`: the write came between the last look at the destination's history and docferry's own write.
 */
export type OverwriteOutcome = 'saved' | 'deletion' | 'unsaved';

/** A write at the destination that a change at the source has replaced. It holds the key and never a value. */
export interface OverwrittenWrite {
  source: string;
  destination: string;
  /** For people, as in a finding. */
  key: string;
  outcome: OverwriteOutcome;
}

export const EXPLANATIONS: Record<OverwriteOutcome, string> = {
  saved:
    "A change at the source has overwritten or deleted a document that someone else had written to the destination, or that differed there for no known reason. The destination's version is saved for undo",
  deletion: 'A change at the source has brought back a document that someone else had deleted at the destination',
  unsaved:
    "Someone else wrote a document to the destination in the moment before a change at the source overwrote it. The destination's version could not be saved",
};

/** Unlike findings, these hold up no cut-over, since both sides are equal again. They stay until `cleanup`. */
export class OverwrittenWrites {
  constructor(private readonly jobStore: JobPartitions) {}

  async add(collectionId: string, writes: (OverwrittenWrite & { rawKey: string })[]): Promise<void> {
    if (writes.length === 0) return;
    await this.jobStore.store.put(
      this.jobStore.partition(KIND),
      writes.map(({ rawKey, ...value }) => ({ id: `${value.outcome}.${collectionId}.${digestOf(rawKey)}`, value })),
    );
  }

  async *pages(): AsyncGenerator<OverwrittenWrite[]> {
    for await (const page of this.jobStore.pages<OverwrittenWrite>(KIND)) yield page.map(({ value }) => value);
  }

  /** A note for each outcome that there is, with the first keys. */
  async notes(): Promise<string[]> {
    const { store } = this.jobStore;
    const partition = this.jobStore.partition(KIND);
    if ((await store.listIds(partition, { limit: 1 })).length === 0) return [];
    const notes = Object.entries(EXPLANATIONS).map(async ([outcome, explanation]) => {
      const prefix = `${outcome}.`;
      const first = await store.list<OverwrittenWrite>(partition, { prefix, limit: NAMED_KEYS });
      if (first.length === 0) return [];
      const count = first.length < NAMED_KEYS ? first.length : await store.count(partition, prefix);
      const keys = first
        .map(({ value }) => `${value.destination} key ${value.key.slice(0, NAMED_KEY_LENGTH)}`)
        .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
      const more = count > keys.length ? `, and ${count - keys.length} more, which report --differences lists` : '';
      return [`${explanation}: ${keys.join(', ')}${more}.`];
    });
    return (await Promise.all(notes)).flat();
  }
}
