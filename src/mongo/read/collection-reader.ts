import { chunked } from '../../batching/chunks.js';
import { type EncodableFields, encode, rawDocument, toRaw } from '../../bson/build.js';
import { fieldOf, type RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, keysByIdentity, MAX_KEY, MIN_KEY, unpackKey } from '../../bson/keys.js';
import { exactNumber } from '../../bson/numbers.js';
import type { Page } from '../../bson/page.js';
import type { CollectionKind } from '../catalog/collections.js';
import { allOf, chained, emptyIfMissing, pagesOf, type PageSource, resuming } from '../connection/cursor.js';
import { Code, unless, unlessRefused } from '../connection/errors.js';
import type { Namespace } from '../connection/namespace.js';
import { latest, type Position, timestampOf } from '../connection/position.js';
import type { Server } from '../connection/server.js';
import { type KeySpan, spanAfter } from './key-span.js';
import { bracketOf, conditionsOf } from './type-brackets.js';

const KEYS_PER_LOOKUP = 4000;
const KEY_BYTES_PER_LOOKUP = 1024 * 1024;
const KEYS_ONLY = { _id: 1 };
const BY_KEY = { _id: 1 };

export interface ReadOptions {
  /** Only documents that match are seen. */
  filter?: Buffer | null;
  notBefore?: Position | null;
  secondary?: boolean;
  kind?: CollectionKind | null;
  /** The filter picks a small part, which an index of its own finds faster than a walk over the keys. */
  selective?: boolean;
}

/** Reads one collection, as raw pages. */
export class CollectionReader {
  constructor(
    readonly server: Server,
    readonly namespace: Namespace,
    private readonly options: ReadOptions = {},
  ) {}

  get filtered(): boolean {
    return Boolean(this.options.filter);
  }

  /** The same collection, seen from its primary at this position or later. */
  since(position: Position | null): CollectionReader {
    const notBefore = latest(position, this.options.notBefore ?? null);
    return this.withOptions({ ...this.options, notBefore, secondary: false });
  }

  atPrimary(): CollectionReader {
    return this.since(null);
  }

  where(filter: Buffer | null, options: ReadOptions = {}): CollectionReader {
    const both = filter && this.matching(rawDocument(filter)).bytes;
    return this.withOptions({
      ...this.options,
      ...options,
      filter: both ?? this.options.filter,
    });
  }

  unfiltered(): CollectionReader {
    return this.withOptions({ ...this.options, filter: null });
  }

  /** In key order. */
  scan(span: KeySpan, { keysOnly = false } = {}): PageSource {
    return this.scanFor(span, keysOnly ? KEYS_ONLY : undefined);
  }

  protected withOptions(options: ReadOptions): CollectionReader {
    return new CollectionReader(this.server, this.namespace, options);
  }

  protected scanFor(span: KeySpan, projection: EncodableFields | undefined): PageSource {
    let rest = span;
    return resuming(
      () => this.scanOnce(rest, projection),
      (page) => (rest = spanAfter(span, page.lastKey())),
    );
  }

  protected scanOnce(span: KeySpan, projection: EncodableFields | undefined): PageSource {
    if (!this.server.capabilities.indexBounds || this.options.selective) return this.scanByType(span, projection);
    const from = span.from === null ? null : unpackKey(span.from);
    const parts: (() => PageSource)[] = [];
    if (!from?.equals(MAX_KEY)) parts.push(() => this.find({ ...this.bounds(span), projection }));
    // `max` is exclusive, and without it the server stops short of MaxKey all the same.
    if (span.to === null) parts.push(() => this.find({ filter: this.matching({ _id: MAX_KEY }), projection }));
    return from && span.afterFrom ? withoutKey(chained(parts), from) : chained(parts);
  }

  /** The key that lies `skip` documents into the span, whatever the filter. */
  async keyAt(span: KeySpan, skip: number): Promise<RawValue | null> {
    if (!this.server.capabilities.indexBounds) return this.unfiltered().keyAtByType(span, skip);
    if (span.from !== null && unpackKey(span.from).equals(MAX_KEY)) return null;
    const [found] = await allOf(
      this.unfiltered().find({ ...this.unfiltered().bounds(span), projection: KEYS_ONLY, skip, limit: 1 }),
    );
    return found ? keyOf(found) : null;
  }

  /** Random keys in the server's order, whatever the filter. A key may repeat. */
  async sampleKeys(size: number): Promise<RawValue[]> {
    // With room for one more, the cursor ends with its first reply. Only that request is repeated after a fault.
    return (await allOf(this.sampledKeys(size), size + 1)).map(keyOf);
  }

  /** The same as documents that hold only their key, for a sample that is too large to keep. */
  sampledKeys(size: number): PageSource {
    return this.aggregate([{ $sample: { size } }, { $project: KEYS_ONLY }, { $sort: BY_KEY }]);
  }

  inInsertionOrder(skip: number): PageSource {
    return resuming(
      () => this.find({ filter: this.matching(), hint: { $natural: 1 }, skip }),
      (page) => (skip += page.count),
    );
  }

  /** The documents with these keys, in any order. Under a collation a document's key may be spelt differently. */
  async *lookup(
    keys: readonly RawValue[],
    { projection }: { projection?: EncodableFields } = {},
  ): AsyncGenerator<Page> {
    const limit = { weight: KEY_BYTES_PER_LOOKUP, of: (key: RawValue) => key.bytes.length };
    for (const some of chunked(keys, KEYS_PER_LOOKUP, limit)) {
      const query = { filter: this.matching({ _id: this.among(some) }), projection };
      // One more than can be found, so that the cursor ends with its first reply.
      yield* pagesOf(this.find(query), some.length + 1);
    }
  }

  protected among(keys: readonly RawValue[]): EncodableFields {
    return { $in: keys };
  }

  /** The documents with these keys, by the identity of their own. */
  async byIdentity(keys: readonly RawValue[]): Promise<Map<string, Buffer>> {
    const found = new Map<string, Buffer>();
    for await (const page of this.lookup(keys)) {
      for (const document of page.documents()) found.set(identityOf(keyOf(document)), document);
    }
    return found;
  }

  /** The identities of those of the keys that exist. */
  async existing(keys: readonly RawValue[]): Promise<Set<string>> {
    return new Set((await this.storedKeys(keys)).keys());
  }

  /** Those of the keys that exist, by identity, as the collection spells them. */
  async storedKeys(keys: readonly RawValue[]): Promise<Map<string, RawValue>> {
    const found: RawValue[][] = [];
    for await (const page of this.lookup(keys, { projection: KEYS_ONLY })) found.push(page.documents().map(keyOf));
    return keysByIdentity(found.flat());
  }

  /** Exact. It walks the collection without bounds, so it cannot miss what a range misses. */
  async count(filter: Buffer | null = null): Promise<number> {
    const seen = this.where(filter);
    const indexed = !seen.filtered && (this.options.kind === 'collection' || this.options.kind === 'capped');
    const pipeline = [{ $match: seen.matching() }, { $group: { _id: 1, n: { $sum: 1 } } }];
    const [result] = await allOf(this.aggregate(pipeline, { hint: indexed ? this.keyHint() : undefined }));
    const n = result && fieldOf(result, 'n');
    return n ? Number(exactNumber(n)) : 0;
  }

  async countIn(span: KeySpan): Promise<number> {
    let total = 0;
    for (const _id of await this.conditionsIn(span)) total += await this.count(encode({ _id }));
    return total;
  }

  /** From the collection's metadata, whatever the filter. It can be off after a crash, and behind a router before 6.0. */
  async estimatedCount(): Promise<number> {
    if (this.server.capabilities.staleCounts) return this.unfiltered().count();
    const { database, collection } = this.namespace;
    const owned = await this.countWithoutOrphans();
    if (owned !== null) return owned;
    // Where reads are charged, `count` reads every document.
    const command = this.server.capabilities.chargesReads ? { collStats: collection } : { count: collection };
    const reply = await unless(
      [Code.namespaceNotFound],
      this.server.command<{ n?: number; count?: number }>(database, command),
    );
    return Number(reply?.n ?? reply?.count ?? 0);
  }

  /** A shard counts the documents of a chunk that has moved away until it deletes them, and says how many those are. */
  private async countWithoutOrphans(): Promise<number | null> {
    if (this.server.capabilities.topology !== 'sharded cluster') return null;
    type Stats = { shards?: Record<string, { count?: number; numOrphanDocs?: number }> };
    const { database, collection } = this.namespace;
    const stats = await unlessRefused(this.server.command<Stats>(database, { collStats: collection }));
    const shards = Object.values(stats?.shards ?? {});
    if (shards.length === 0 || shards.some(({ count }) => count === undefined)) return null;
    return shards.reduce((sum, { count, numOrphanDocs = 0 }) => sum + Number(count) - Number(numOrphanDocs), 0);
  }

  async isEmpty(): Promise<boolean> {
    return (await this.first(1, { keysOnly: true })).length === 0;
  }

  first(limit: number, { keysOnly = false } = {}): Promise<Buffer[]> {
    return allOf(this.find({ filter: this.matching(), projection: keysOnly ? KEYS_ONLY : undefined, limit }), limit);
  }

  find(query: EncodableFields): PageSource {
    const { database, collection } = this.namespace;
    const command = { find: collection, ...query, readConcern: this.readConcern() };
    return this.open(database, (batchSize) => ({ ...command, batchSize }));
  }

  aggregate(pipeline: EncodableFields[], fields: EncodableFields = {}): PageSource {
    const { database, collection } = this.namespace;
    const command = {
      aggregate: collection,
      pipeline,
      allowDiskUse: true,
      ...fields,
      readConcern: this.readConcern(),
    };
    return this.open(database, (batchSize) => ({ ...command, cursor: { batchSize } }));
  }

  /** Its own filter, together with a further condition. */
  matching(condition?: EncodableFields | RawValue): RawValue {
    const own = this.options.filter ? rawDocument(this.options.filter) : null;
    if (own && condition) return rawDocument(encode({ $and: [condition, own] }));
    return own ?? toRaw(condition ?? {});
  }

  keyHint(): EncodableFields | undefined {
    return this.server.capabilities.indexBounds ? BY_KEY : undefined;
  }

  private scanByType(span: KeySpan, projection: EncodableFields | undefined): PageSource {
    const open = async (): Promise<PageSource> =>
      chained(
        (await this.conditionsIn(span)).map(
          (_id) => () => this.find({ filter: this.matching({ _id }), sort: BY_KEY, projection }),
        ),
      );
    let source: Promise<PageSource> | undefined;
    return {
      next: async (size) => (await (source ??= open())).next(size),
      close: async () => (await source?.catch(() => null))?.close(),
    };
  }

  private async keyAtByType(span: KeySpan, skip: number): Promise<RawValue | null> {
    const conditions = await this.conditionsIn({ ...span, afterFrom: false });
    for (const [index, _id] of conditions.entries()) {
      const [found] = await allOf(this.find({ filter: { _id }, sort: BY_KEY, projection: KEYS_ONLY, skip, limit: 1 }));
      if (found) return keyOf(found);
      if (index < conditions.length - 1) skip = Math.max(0, skip - (await this.count(encode({ _id }))));
    }
    return null;
  }

  /** Nearly always all keys have one type. The first and the last key show that, which saves a query for each other. */
  private async conditionsIn(span: KeySpan): Promise<EncodableFields[]> {
    const all = conditionsOf(span);
    const edge = (_id: number): Promise<Buffer[]> =>
      allOf(this.find({ sort: { _id }, projection: KEYS_ONLY, limit: 1 }));
    if (all.length <= 1) return all.map(({ condition }) => condition);
    // Where a look at an edge sorts the whole collection, the span's own end stands in for it.
    const bracketAt = async (end: string | null, direction: number): Promise<number | undefined> => {
      if (end !== null && this.server.capabilities.sortsEveryRead) return bracketOf(unpackKey(end));
      const [found] = await edge(direction);
      return found && bracketOf(keyOf(found));
    };
    const [first, last] = await Promise.all([bracketAt(span.from, 1), bracketAt(span.to, -1)]);
    return all.filter(({ bracket }) => first !== last || bracket === first).map(({ condition }) => condition);
  }

  /** Index bounds cross types, where `$gte` and `$lt` would stay within one. */
  protected bounds({ from, to }: KeySpan): EncodableFields {
    return {
      filter: this.matching(),
      hint: this.keyHint(),
      min: { _id: from === null ? MIN_KEY : unpackKey(from) },
      max: { _id: to === null ? MAX_KEY : unpackKey(to) },
      sort: this.server.capabilities.topology === 'sharded cluster' ? BY_KEY : undefined,
    };
  }

  private open(database: string, command: (batchSize: number | undefined) => EncodableFields): PageSource {
    const { secondary, notBefore } = this.options;
    const cursor = this.server.cursor(database, command, { secondaryAt: secondary ? notBefore : null });
    return this.server.capabilities.rationedCatalog ? emptyIfMissing(cursor) : cursor;
  }

  private readConcern(): EncodableFields | undefined {
    const { notBefore } = this.options;
    return notBefore ? { level: 'majority', afterClusterTime: timestampOf(notBefore) } : undefined;
  }
}

/** A lower bound is inclusive, so a resumed scan starts with the document that it has dealt with already. */
function withoutKey(source: PageSource, key: RawValue): PageSource {
  let first = true;
  return {
    async next(size) {
      const page = await source.next(size);
      const repeats = first && page !== null && identityOf(keyOf(page.first())) === identityOf(key);
      first = false;
      if (!repeats) return page;
      return page.count > 1 ? page.withoutFirst() : source.next(size);
    },
    close: () => source.close(),
  };
}
