import type { EncodableFields } from '../../bson/build.js';
import { BsonType, fieldAt, type RawValue, textOf } from '../../bson/elements.js';
import { unpackKey } from '../../bson/keys.js';
import { TransientError } from '../../messages/errors.js';
import { readInfo } from '../catalog/collections.js';
import { allOf, type PageSource } from '../connection/cursor.js';
import { BUCKETS_PREFIX } from '../connection/namespace.js';
import { CollectionReader, type ReadOptions } from './collection-reader.js';
import type { KeySpan } from './key-span.js';

/** More than the server puts into one bucket. */
const MEASUREMENTS_PER_BUCKET = 2000;

export interface SeriesFields {
  timeField: string;
  metaField: string | undefined;
}

/**
 * Reads the buckets of a time series. MongoDB 5.0 takes no index bounds on them. But they are stored in the order of
 * their keys, which are all ObjectIds, so a comparison bounds the scan as well.
 */
export class BucketReader extends CollectionReader {
  private knownFields: SeriesFields | null = null;

  async fields(): Promise<SeriesFields> {
    if (this.knownFields) return this.knownFields;
    const { database, collection } = this.namespace;
    const info = await readInfo(this.server, { database, collection: collection.slice(BUCKETS_PREFIX.length) });
    const [timeField, metaField] = ['timeField', 'metaField'].map((name) => {
      const value = info && fieldAt(info.options, 'timeseries', name);
      return value ? textOf(value) : undefined;
    });
    if (timeField === undefined) throw this.changedError();
    return (this.knownFields = { timeField, metaField });
  }

  /** A bucket's measurements, as the server reads them. None if it is gone. */
  async unpack(key: RawValue): Promise<Buffer[]> {
    const pipeline = [{ $match: { _id: key } }, { $_unpackBucket: { ...(await this.fields()) } }];
    return allOf(this.aggregate(pipeline), MEASUREMENTS_PER_BUCKET);
  }

  /** Each bucket's key and `control`, in key order. */
  controls(span: KeySpan): PageSource {
    return this.scanFor(span, { control: 1 });
  }

  protected changedError(): TransientError {
    return new TransientError(`A time series in ${this.namespace.database} was dropped or emptied while it was read.`);
  }

  protected override withOptions(options: ReadOptions): CollectionReader {
    return new BucketReader(this.server, this.namespace, options);
  }

  protected override scanOnce(span: KeySpan, projection: EncodableFields | undefined): PageSource {
    return this.find({ ...this.bounds(span), projection });
  }

  protected override bounds({ from, to, afterFrom }: KeySpan): EncodableFields {
    const _id = {
      [afterFrom ? '$gt' : '$gte']: from === null ? undefined : unpackKey(from),
      $lt: to === null ? undefined : unpackKey(to),
    };
    const isRouted = this.server.capabilities.topology === 'sharded cluster';
    return {
      filter: this.matching(from === null && to === null ? undefined : { _id }),
      ...(isRouted ? { sort: { _id: 1 }, allowDiskUse: true } : { hint: { $natural: 1 } }),
    };
  }

  /** `$in` alone would read every bucket. */
  protected override among(keys: readonly RawValue[]): EncodableFields {
    const sorted = keys.filter(({ type }) => type === BsonType.objectId).sort((a, b) => a.bytes.compare(b.bytes));
    return { $in: sorted, $gte: sorted[0], $lte: sorted.at(-1) };
  }
}
