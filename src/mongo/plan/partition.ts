import type { RawValue } from '../../bson/elements.js';
import { distinctKeys, packKey } from '../../bson/keys.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { ALL_KEYS, cutAt, isBoundary, type KeySpan } from '../read/key-span.js';
import { splitOnField } from './field-ranges.js';
import { cutBySampling, cutByWalking, fittingPayload, MOST_SORTED_RANGES } from './sorted-ranges.js';

const MEGABYTE = 1024 * 1024;
/** Small documents cost time by their number, so they count as at least this large. */
const LEAST_DOCUMENT_BYTES = 512;
/** The server samples cheaply only up to a twentieth of a collection; walking the index is quick by then. */
const DOCUMENTS_PER_SAMPLE = 100;

/** Spans that tile the whole key space. The estimates decide only how even they are. */
export async function partition(
  pair: OwnershipPair & Pick<CollectionPair, 'jobStore' | 'size'>,
  collection: CollectionReader,
  mostPieces: number,
  field = '_id',
): Promise<KeySpan[]> {
  const { partitioner, partitionSizeMB } = pair.task;
  const { estimatedBytes, estimatedDocuments } = pair.size;
  const weight = Math.max(estimatedBytes, estimatedDocuments * LEAST_DOCUMENT_BYTES);
  const bySize = Math.ceil(weight / (partitionSizeMB * MEGABYTE));
  const bySlots = Math.min(mostPieces, partitioner === 'PAGINATE_INTO_PARTITIONS' ? Infinity : bySize);
  const isSorted =
    mostPieces > 1 && [pair.source, pair.destination].some(({ server }) => server.capabilities.sortsEveryRead);
  const pieces = Math.min(estimatedDocuments, Math.max(bySlots, isSorted ? Math.min(bySize, MOST_SORTED_RANGES) : 0));
  if (partitioner === 'SINGLE' || pieces <= 1) return [ALL_KEYS];
  const slices = field === '_id' ? null : await splitOnField(pair, pieces);
  return slices ?? fittingPayload(await cutOnKeys(pair, collection, pieces));
}

async function cutOnKeys(
  { task: { partitioner, samplesPerPartition }, size: { estimatedDocuments } }: Pick<CollectionPair, 'size' | 'task'>,
  collection: CollectionReader,
  pieces: number,
): Promise<KeySpan[]> {
  const { randomSamples, sortsEveryRead } = collection.server.capabilities;
  const samples = pieces * samplesPerPartition;
  const sampled = partitioner === 'SAMPLE' && randomSamples;
  if (sampled && sortsEveryRead) return cutBySampling(collection, pieces, samplesPerPartition, estimatedDocuments);
  if (!sampled || estimatedDocuments < samples * DOCUMENTS_PER_SAMPLE) {
    return splitByCount(collection, ALL_KEYS, pieces, Math.ceil(estimatedDocuments / pieces));
  }
  // Ranges run in order, and a long one that ran last would run alone. So the last quarter is cut finer.
  const stepAt = (index: number): number =>
    index < 0.75 * samples ? samplesPerPartition : Math.ceil(samplesPerPartition / 3);
  const keys = (await collection.sampleKeys(samples)).filter((_, index) => index > 0 && index % stepAt(index) === 0);
  return cutAt(ALL_KEYS, distinctKeys(keys.filter(isBoundary)));
}

/** Cuts pieces of so many documents off the front of a span. The last piece is whatever remains. */
export async function splitByCount(
  collection: CollectionReader,
  span: KeySpan,
  pieces: number,
  documents: number,
): Promise<KeySpan[]> {
  if (collection.server.capabilities.sortsEveryRead) return cutByWalking(collection, span, pieces, documents);
  const boundaries: RawValue[] = [];
  for (let rest = span; boundaries.length < pieces - 1;) {
    const key = await collection.keyAt(rest, Math.max(1, documents));
    if (!key || !isBoundary(key)) break;
    boundaries.push(key);
    rest = { ...span, from: packKey(key), afterFrom: false };
  }
  return cutAt(span, boundaries);
}
