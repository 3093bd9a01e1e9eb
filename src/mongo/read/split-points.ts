import { rawDocument } from '../../bson/build.js';
import { BsonType, elementsOf, type RawValue } from '../../bson/elements.js';
import { distinctKeys } from '../../bson/keys.js';
import { allOf } from '../connection/cursor.js';
import type { CollectionReader } from './collection-reader.js';

const SAMPLES_PER_CHUNK = 100;
const MOST_SAMPLES = 20_000;
/** No chunk can begin at one of these. */
const UNFIT: number[] = [BsonType.array, BsonType.regex, BsonType.undefined, BsonType.minKey, BsonType.maxKey];

/**
 * Values of these paths that cut a collection into about equal chunks, in the order of a shard key. The source's own
 * chunks would not do: from 6.0 on they have any size, and the destination may have more shards.
 */
export async function sampleSplitPoints(
  source: CollectionReader,
  paths: string[],
  chunks: number,
): Promise<RawValue[][]> {
  if (paths.length === 0 || chunks < 2) return [];
  const size = Math.min(MOST_SAMPLES, chunks * SAMPLES_PER_CHUNK);
  const values = Object.fromEntries(paths.map((path, at) => [`k${at}`, { $ifNull: [`$${path}`, null] }]));
  const order = Object.fromEntries(Object.keys(values).map((name) => [name, 1]));
  const pipeline = [
    { $sample: { size } },
    { $match: source.matching() },
    { $project: { _id: 0, ...values } },
    { $sort: order },
  ];
  const sample = await allOf(source.aggregate(pipeline, { collation: { locale: 'simple' } }), size + 1);
  const cuts = Array.from({ length: chunks - 1 }, (_, at) => sample[Math.floor(((at + 1) * sample.length) / chunks)]);
  return distinctKeys(cuts.flatMap((cut) => (cut ? rawDocument(cut) : [])))
    .map((cut) => elementsOf(cut.bytes).map(({ value }) => value))
    .filter((point) => !point.some(({ type }) => UNFIT.includes(type)));
}
