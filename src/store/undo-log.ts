import type { CollectionRecord } from '../job/collection-record.js';
import type { JobRecord } from '../job/job.js';
import { digestOf } from './digest.js';
import { JobPartitions } from './job-partitions.js';
import type { Entry, Store } from './store.js';

/** Every back end takes a value of this many bytes, in base64. */
const PIECE_BYTES = 512 * 1024;
/** A larger body is kept apart from its entry, so that a page of entries stays small. */
const INLINE_BYTES = 8 * 1024;

/** Starts the id of a batch that holds a collection which was dropped because its source was. */
export const FOLLOWED_DROP = 'drop-';
/** Starts the id of the batch that holds other people's writes, which changes at the source have overwritten. */
export const OVERWRITTEN = 'overwritten-';

/** A batch holds one version of each document. The id of the batch for its nth, when it has saved a later one too. */
export function earlierVersionsOf(id: string, version: number): string {
  return `${id}_${version}`;
}

/** A batch's id without its version, and that version; Infinity for the latest. */
export function partsOfBatchId(id: string): [id: string, version: number] {
  const [, main = id, version = Infinity] = /^(.*)_(\d+)$/.exec(id) ?? [];
  return [main, Number(version)];
}

/** One repair, recopy, rollback, followed drop or stream that has saved something. */
export interface UndoBatch {
  id: string;
  /** As it was then: a job's own record is replaced when it starts again. */
  job: JobRecord;
  /** When it first saved something. */
  at: number;
  undoneAt: number | null;
  /** Documents that the last undo did not put back. */
  spared?: number;
}

export interface SavedDocument {
  /** In the engine's encoding. */
  rawKey: string;
  /** Of the saved body. */
  digest: string;
  /** The body in base64, or the number of its pieces. */
  body: string | number;
  /** Digests of what docferry left under the key; null stands for nothing. Anything else is someone's later write. */
  left: (string | null)[];
  /** Grows in the order of saving. */
  order: number;
  /** How many versions of the document the batch has saved. Absent for one. */
  version?: number;
  /** The collection that had claimed the key of a deleted document. Undo gives the key back to it. */
  owner?: string;
}

/** A collection's options, or one of its indexes, as it was before docferry dropped or changed it. */
export interface SavedSchema {
  kind: 'collection' | 'index';
  name: string;
  /** In the engine's encoding. */
  definition: string;
}

/** What consent has destroyed. It belongs to the migration and not to a job, so only `cleanup` removes it. */
export class UndoLog<Details = unknown> {
  readonly partitions: JobPartitions;

  constructor(store: Store, migrationName: string) {
    this.partitions = new JobPartitions(store, `${migrationName}:undo`);
  }

  /** Newest first. */
  async batches(): Promise<UndoBatch[]> {
    const all = await this.partitions.all<UndoBatch>('batches');
    const [timeOf, versionOf] = [
      ({ id, at }: UndoBatch): number => all.find((it) => it.id === partsOfBatchId(id)[0])?.at ?? at,
      ({ id }: UndoBatch): number => partsOfBatchId(id)[1],
    ];
    return all.sort((a, b) => timeOf(b) - timeOf(a) || versionOf(b) - versionOf(a));
  }

  /** Comes before the first save for a collection. A batch that saves more after an undo can be undone again. */
  async open(id: string, job: JobRecord, collection: CollectionRecord): Promise<void> {
    await this.partitions.write('collections', `${id}.${collection.id}`, { ...collection, ranges: null });
    await this.partitions.update<UndoBatch>('batches', id, (batch) =>
      batch?.undoneAt === null ? null : { id, job, at: Date.now(), undoneAt: null },
    );
  }

  async markUndone(id: string, spared: number): Promise<void> {
    await this.partitions.update<UndoBatch>(
      'batches',
      id,
      (batch) => batch && { ...batch, undoneAt: Date.now(), spared },
    );
  }

  collections(id: string): Promise<CollectionRecord<Details>[]> {
    return this.partitions.all('collections', `${id}.`);
  }

  count(id: string): Promise<number> {
    return this.partitions.store.count(this.partitions.partition('documents'), `${id}.`);
  }

  /** The documents that this start of a job has saved. Null if it has saved nothing. */
  async savedBy({ generation }: JobRecord): Promise<number | null> {
    const own = (await this.batches()).filter(({ job }) => job.generation === generation);
    const counts = await Promise.all(own.map(({ id }) => this.count(id)));
    return own.length > 0 ? counts.reduce((sum, count) => sum + count) : null;
  }

  /** `key` is any unique text. */
  entryId(id: string, collectionId: string, key: string): string {
    return `${id}.${collectionId}.${digestOf(key)}`;
  }

  async entries(entryIds: string[]): Promise<Map<string, SavedDocument>> {
    const found = await this.partitions.store.getMany<SavedDocument>(this.partitions.partition('documents'), entryIds);
    return new Map(found.map(({ id, value }) => [id, value]));
  }

  pages(id: string, collectionId: string): AsyncGenerator<Entry<SavedDocument>[]> {
    return this.partitions.pages('documents', `${id}.${collectionId}.`);
  }

  async save(entries: Entry<SavedDocument>[]): Promise<void> {
    if (entries.length > 0) await this.partitions.store.put(this.partitions.partition('documents'), entries);
  }

  /** Pieces are named by their content, so that saving a newer body never harms an entry that is there. */
  async storeBody(document: Buffer): Promise<Pick<SavedDocument, 'digest' | 'body'>> {
    const digest = digestOf(document);
    if (document.length <= INLINE_BYTES) return { digest, body: document.toString('base64') };
    const pieces = Array.from({ length: Math.ceil(document.length / PIECE_BYTES) }, (_, index) => ({
      id: `${digest}.${index}`,
      value: document.toString('base64', index * PIECE_BYTES, (index + 1) * PIECE_BYTES),
    }));
    await this.partitions.store.put(this.partitions.partition('pieces'), pieces);
    return { digest, body: pieces.length };
  }

  /** Null if the store no longer has all of it. */
  async bodyOf({ digest, body }: SavedDocument): Promise<Buffer | null> {
    const texts =
      typeof body === 'string'
        ? [body]
        : await Promise.all(
            Array.from({ length: body }, (_, n) => this.partitions.read<string>('pieces', `${digest}.${n}`)),
          );
    const document = Buffer.concat(texts.map((text) => Buffer.from(text ?? '', 'base64')));
    return digestOf(document) === digest ? document : null;
  }

  /** The first definition that was saved under a name is kept. */
  saveSchema(id: string, collectionId: string, saved: SavedSchema[]): Promise<void> {
    const entries = saved.map((value) => ({ id: this.entryId(id, collectionId, value.kind + value.name), value }));
    return this.partitions.store.putIfAbsent(this.partitions.partition('schemas'), entries);
  }

  schemas(id: string, collectionId: string): Promise<SavedSchema[]> {
    return this.partitions.all('schemas', `${id}.${collectionId}.`);
  }

  erase(): Promise<void> {
    return this.partitions.store.erase(this.partitions.jobId);
  }
}
