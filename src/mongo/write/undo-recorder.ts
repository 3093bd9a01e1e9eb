import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, packKey } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Work } from '../../engine/work.js';
import { digestOf } from '../../store/digest.js';
import type { Entry } from '../../store/store.js';
import { earlierVersionsOf, type SavedDocument, type SavedSchema, type UndoLog } from '../../store/undo-log.js';
import { indexName, type Schema } from '../catalog/collections.js';
import { pagesOf } from '../connection/cursor.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import { ALL_KEYS } from '../read/key-span.js';

const DOCUMENTS_PER_PAGE = 1000;
/** A save precedes its write, which may fail, so what is at the destination may be an earlier write. */
const WRITES_KEPT = 4;
let lastOrder = 0;

/** Saves what is about to be destroyed in one collection, and what will replace it. */
export class UndoRecorder {
  private readonly log: UndoLog;
  private opened: Promise<void> | null = null;

  constructor(
    private readonly pair: PairSides & Pick<CollectionPair, 'id' | 'undo' | 'claims'>,
    private readonly work: Work,
    private readonly undoId: string,
  ) {
    this.log = pair.undo.log;
  }

  /** Returns what is under their keys, by identity. */
  async beforeReplace(documents: Buffer[]): Promise<Map<string, Buffer>> {
    const found = new Map<string, Buffer>();
    const coming = new Map(documents.map((document) => [identityOf(keyOf(document)), document]));
    for await (const page of this.pair.destination.lookup(documents.map(keyOf))) {
      await this.save(
        page,
        async (stored) => coming.get(identityOf(keyOf(stored))) ?? this.namesakeOf(stored, documents),
      );
      for (const stored of page.documents()) {
        coming.delete(identityOf(keyOf(stored)));
        found.set(identityOf(keyOf(stored)), stored);
      }
    }
    await this.noteInserts([...coming.values()]);
    return found;
  }

  /** Returns what is under the keys, by identity. */
  async beforeDelete(keys: RawValue[]): Promise<Map<string, Buffer>> {
    const found = new Map<string, Buffer>();
    for await (const page of this.pair.destination.lookup(keys)) {
      await this.save(page);
      for (const stored of page.documents()) found.set(identityOf(keyOf(stored)), stored);
    }
    return found;
  }

  async beforeEmptying(): Promise<void> {
    const { destination, details } = this.pair;
    const all = details.destinationKind === 'capped' ? destination.inInsertionOrder(0) : destination.scan(ALL_KEYS);
    for await (const page of pagesOf(all, DOCUMENTS_PER_PAGE)) {
      await this.work.pace(page.count);
      await this.save(page);
    }
  }

  async beforeDrop(schema: Schema): Promise<void> {
    const definition = schema.options.toString('base64');
    await this.saveSchema([{ kind: 'collection', name: schema.name, definition }, ...schema.indexes.map(savedIndex)]);
    if (schema.kind !== 'view') await this.beforeEmptying();
  }

  beforeIndexDrop(index: Buffer): Promise<void> {
    return this.saveSchema([savedIndex(index)]);
  }

  /** For documents that are written where a saved one was deleted. */
  noteInserts(documents: Buffer[]): Promise<void> {
    return this.noteLeft(documents.map((document) => ({ key: keyOf(document), document })));
  }

  /** Comes before a delete that an insert follows, so that after a crash the gap is not taken for someone's deletion. */
  noteGaps(keys: RawValue[]): Promise<void> {
    return this.noteLeft(keys.map((key) => ({ key, document: null })));
  }

  /** For keys that docferry has just written again without saving, so that what it saved earlier can still be put back. */
  async noteRewrites(keys: RawValue[]): Promise<void> {
    const known = await this.log.entries(keys.map((key) => this.idOfKey(key)));
    const saved = keys.filter((key) => known.has(this.idOfKey(key)));
    const current = await this.pair.destination.byIdentity(saved);
    await this.noteLeft(saved.map((key) => ({ key, document: current.get(identityOf(key)) ?? null })));
  }

  private async noteLeft(writes: { key: RawValue; document: Buffer | null }[]): Promise<void> {
    if (writes.length === 0) return;
    const ids = writes.map(({ key }) => this.idOfKey(key));
    const known = await this.log.entries(ids);
    const entries = writes.flatMap(({ document }, index) => {
      const id = ids[index] ?? '';
      const value = known.get(id);
      return value ? [{ id, value: leaving(value, document && digestOf(document)) }] : [];
    });
    await this.log.save(entries);
  }

  private async save(page: Page, successorOf?: (stored: Buffer) => Promise<Buffer | null>): Promise<void> {
    const documents = page.documents();
    const known = await this.log.entries(documents.map((document) => this.idOf(document)));
    const mayBeClaimed = !successorOf && this.pair.details.ownership === 'shared';
    const owners = mayBeClaimed ? await this.pair.claims.owners(documents.map((it) => identityOf(keyOf(it)))) : [];
    const entries: Entry<SavedDocument>[] = [];
    for (const [index, document] of documents.entries()) {
      const successor = (await successorOf?.(document)) ?? null;
      if (successor?.equals(document)) continue;
      await this.open();
      const id = this.idOf(document);
      const earlier = known.get(id);
      // docferry's own earlier write is not worth saving; a version that someone else has made since is.
      let kept = earlier?.left.includes(digestOf(document)) ? earlier : await this.entryOf(document);
      if (earlier && kept !== earlier) kept = { ...kept, version: await this.setAside(earlier, document) };
      if (owners[index]) kept = { ...kept, owner: owners[index] };
      entries.push({ id, value: leaving(kept, successor && digestOf(successor)) });
    }
    await this.log.save(entries);
  }

  /** Keeps a saved version that someone else's newer one replaces, for `undo --earlier`. Returns the newer one's number. */
  private async setAside(earlier: SavedDocument, newer: Buffer): Promise<number> {
    const { version = 1 } = earlier;
    if (earlier.digest === digestOf(newer)) return version;
    const batchId = earlierVersionsOf(this.undoId, version);
    await this.pair.undo.open(batchId);
    const id = this.log.entryId(batchId, this.pair.id, identityOf(keyOf(newer)));
    await this.log.save([{ id, value: leaving(earlier, digestOf(newer)) }]);
    return version + 1;
  }

  private async entryOf(document: Buffer): Promise<SavedDocument> {
    lastOrder = Math.max(lastOrder + 1, Date.now() * 1000);
    return { rawKey: packKey(keyOf(document)), left: [], order: lastOrder, ...(await this.log.storeBody(document)) };
  }

  /** Under a collation a key may be spelt differently, and only the server knows which keys are equal. */
  private async namesakeOf(stored: Buffer, documents: Buffer[]): Promise<Buffer | null> {
    const identity = identityOf(keyOf(stored));
    if (!(await this.pair.destination.existing(documents.map(keyOf))).has(identity)) return null;
    if (documents.length === 1) return documents[0] ?? null;
    const half = documents.length >> 1;
    return (await this.namesakeOf(stored, documents.slice(0, half))) ?? this.namesakeOf(stored, documents.slice(half));
  }

  private async saveSchema(saved: SavedSchema[]): Promise<void> {
    await this.open();
    await this.log.saveSchema(this.undoId, this.pair.id, saved);
  }

  private open(): Promise<void> {
    return (this.opened ??= this.pair.undo.open(this.undoId));
  }

  private idOf(document: Buffer): string {
    return this.idOfKey(keyOf(document));
  }

  private idOfKey(key: RawValue): string {
    return this.log.entryId(this.undoId, this.pair.id, identityOf(key));
  }
}

function leaving(saved: SavedDocument, digest: string | null): SavedDocument {
  return { ...saved, left: [...new Set([digest, ...saved.left])].slice(0, WRITES_KEPT) };
}

function savedIndex(index: Buffer): SavedSchema {
  return { kind: 'index', name: indexName(index), definition: index.toString('base64') };
}
