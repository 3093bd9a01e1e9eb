import { chunked } from '../../batching/chunks.js';
import type { EncodableFields } from '../../bson/build.js';
import { BsonType, elementsOf, fieldOf, RawValue } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import { Page } from '../../bson/page.js';
import { allOf, type PageSource } from '../connection/cursor.js';
import type { Namespace } from '../connection/namespace.js';
import type { Server } from '../connection/server.js';
import type { Extremes } from './bucket-format.js';
import {
  extremesOf,
  groupsOfOneType,
  isMixed,
  mergedRows,
  PIECE_BYTES,
  pieceOf,
  PLAIN_VERSION,
  rowsOf,
  versionOf,
  withFields,
} from './bucket-format.js';
import { BucketReader } from './bucket-reader.js';
import type { CollectionReader, ReadOptions } from './collection-reader.js';
import type { KeySpan } from './key-span.js';

/** A bucket can grow many times over when it is uncompressed. */
const PAGE_BYTES = 4 * 1024 * 1024;
const KEYS_PER_SEARCH = 4000;

/**
 * A source's buckets in the form that its destination reads correctly, which nearly always is the stored one.
 *
 * - One that is compressed in a way that the destination does not know is given uncompressed.
 * - One with mixed types is given as several pieces. A newer server passes over it in queries unless the collection has
 *   a mark, which no command can set in early releases of 6.0.
 *
 * The same bucket always gives the same pieces, so they are copied, compared and repaired like any document.
 */
export class PortableBuckets extends BucketReader {
  constructor(
    server: Server,
    namespace: Namespace,
    options: ReadOptions,
    private readonly newestVersion: number,
  ) {
    super(server, namespace, options);
  }

  /** It needs only the bucket's `control`. */
  rewrites(bucket: Buffer): boolean {
    return versionOf(bucket) > Math.max(PLAIN_VERSION, this.newestVersion) || isMixed(bucket);
  }

  /** A piece belongs to the span of its original, wherever its own key sorts. */
  override scan(span: KeySpan): PageSource {
    const stored = super.scan(span);
    let waiting: Buffer[] = [];
    const next = async (size?: number): Promise<Page | null> => {
      if (waiting.length === 0) {
        const page = await stored.next(size);
        const buckets = page?.documents() ?? [];
        if (!buckets.some((bucket) => this.rewrites(bucket))) return page;
        waiting = buckets;
      }
      return (await this.takePage(waiting)) ?? next(size);
    };
    return { next, close: () => stored.close() };
  }

  /** Always whole buckets, since their pieces cannot be told from less. */
  override async *lookup(keys: readonly RawValue[]): AsyncGenerator<Page> {
    const wanted = new Set(keys.map(identityOf));
    yield* this.piecesAmong(keys, wanted);
    const unfound = keys.filter((key) => key.type === BsonType.objectId && wanted.has(identityOf(key)));
    for (const some of chunked(unfound, KEYS_PER_SEARCH)) yield* this.piecesAmong(await this.originalsOf(some), wanted);
  }

  /** The one with the original's key comes last, so that a scan can resume behind it. None if the bucket is gone. */
  async piecesOf(bucket: Buffer): Promise<Buffer[]> {
    if (!this.rewrites(bucket)) return [bucket];
    const rows = versionOf(bucket) === PLAIN_VERSION ? rowsOf(bucket) : await this.unpack(keyOf(bucket));
    if (!isMixed(bucket)) return rows.length > 0 ? [pieceOf(bucket, 0, rows, extremesOf(bucket))] : [];
    const { timeField, metaField } = await this.fields();
    // The key and the lowest time both hold the bucket's rounded start, and queries rely on their agreeing.
    const start = fieldOf(extremesOf(bucket).min, timeField);
    const measured = metaField === undefined ? rows : rows.map((row) => withFields(row, [[metaField, null]]));
    const pieces: Buffer[] = [];
    for (const [number, group] of groupsOfOneType(measured).entries()) {
      const { min, max } = await this.extremesAmong(group);
      pieces.unshift(pieceOf(bucket, number, group, { min: withFields(min, [[timeField, start]]), max }));
    }
    return pieces;
  }

  protected override withOptions(options: ReadOptions): CollectionReader {
    return new PortableBuckets(this.server, this.namespace, options, this.newestVersion);
  }

  /** Takes buckets off the front of the list. */
  private async takePage(waiting: Buffer[], keep: (piece: Buffer) => boolean = () => true): Promise<Page | null> {
    const pieces: Buffer[] = [];
    for (let bytes = 0; bytes < PAGE_BYTES && waiting.length > 0;) {
      for (const piece of (await this.piecesOf(waiting.shift() as Buffer)).filter(keep)) {
        pieces.push(piece);
        bytes += piece.length;
      }
    }
    const [bytes, last] = [Buffer.concat(pieces), pieces.at(-1)];
    return last ? new Page(bytes, pieces.length, bytes.length - last.length) : null;
  }

  /** Crosses off what it finds. */
  private async *piecesAmong(originals: readonly RawValue[], wanted: Set<string>): AsyncGenerator<Page> {
    for await (const stored of super.lookup(originals)) {
      for (const waiting = stored.documents(); waiting.length > 0;) {
        const page = await this.takePage(waiting, (piece) => wanted.delete(identityOf(keyOf(piece))));
        if (page) yield page;
      }
    }
  }

  /** The keys of the stored buckets that differ from one of these only where a piece's number goes. */
  private async originalsOf(keys: RawValue[]): Promise<RawValue[]> {
    const { offset, length } = PIECE_BYTES;
    const sorted = keys.map(({ bytes }) => bytes).sort((a, b) => a.compare(b));
    const filled = (key: Buffer | undefined, byte: number): RawValue | undefined =>
      key && new RawValue(BsonType.objectId, Buffer.from(key).fill(byte, offset));
    const digits = (from: number, count: number): EncodableFields => ({
      $substrBytes: [{ $toString: '$_id' }, 2 * from, 2 * count],
    });
    const pipeline = [
      { $match: { _id: { $gte: filled(sorted[0], 0), $lte: filled(sorted.at(-1), 0xff) } } },
      { $project: { rest: { $concat: [digits(0, offset), digits(offset + length, 12 - offset - length)] } } },
      {
        $match: {
          rest: { $in: sorted.map((key) => key.toString('hex', 0, offset) + key.toString('hex', offset + length)) },
        },
      },
    ];
    return (await allOf(this.aggregate(pipeline), keys.length + 1)).map(keyOf);
  }

  /** The server orders the values, since strings sort by the collection's collation. */
  private async extremesAmong(rows: Buffer[]): Promise<Extremes> {
    const choices: RawValue[][] = [];
    mergedRows(rows, (values) => {
      choices.push(values);
      return values[0] as RawValue;
    });
    const extreme = async (operator: '$min' | '$max'): Promise<Buffer> => {
      const chosen = choices.length > 0 ? await this.evaluate(operator, choices) : [];
      return mergedRows(rows, () => chosen.shift() as RawValue);
    };
    const [min, max] = await Promise.all([extreme('$min'), extreme('$max')]);
    return { min, max };
  }

  private async evaluate(operator: string, operands: RawValue[][]): Promise<RawValue[]> {
    const results = operands.map((values) => ({ [operator]: { $literal: values } }));
    const [reply] = await allOf(this.aggregate([{ $limit: 1 }, { $project: { results } }]));
    const list = reply && fieldOf(reply, 'results');
    if (!list) throw this.changedError();
    return elementsOf(list.bytes).map(({ value }) => value);
  }
}
