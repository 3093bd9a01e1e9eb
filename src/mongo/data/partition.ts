import type { RawValue } from '../../bson/elements.js';
import { identityOf, MAX_KEY, MIN_KEY, packKey } from '../../bson/keys.js';
import type { Route } from '../route.js';
import type { Collection } from './collection.js';
import { sliced } from './slices.js';
import type { Span } from './span.js';
import { canBound, cutAt, WHOLE } from './span.js';

const MEGABYTE = 1024 * 1024;
/** Small documents cost time by their number, so they count as at least this large. */
const LEAST_DOCUMENT_BYTES = 512;
/** The server samples cheaply only up to a twentieth of a collection; walking the index is quick by then. */
const DOCUMENTS_PER_SAMPLE = 100;

/** Spans that tile the whole key space. The estimates decide only how even they are. */
export async function partition(
  route: Route,
  collection: Collection,
  mostPieces: number,
  field = '_id',
): Promise<Span[]> {
  const { partitioner, partitionSizeMB, samplesPerPartition } = route.task;
  const { estimatedBytes, estimatedDocuments } = route.record;
  const weight = Math.max(estimatedBytes, estimatedDocuments * LEAST_DOCUMENT_BYTES);
  const bySize = Math.ceil(weight / (partitionSizeMB * MEGABYTE));
  const pieces = Math.min(
    mostPieces,
    estimatedDocuments,
    partitioner === 'PAGINATE_INTO_PARTITIONS' ? Infinity : bySize,
  );
  if (partitioner === 'SINGLE' || pieces <= 1) return [WHOLE];
  const slices = field === '_id' ? null : await sliced(route, pieces);
  if (slices) return slices;
  const samples = pieces * samplesPerPartition;
  const sampled = partitioner === 'SAMPLE' && collection.server.dialect.randomSamples;
  if (!sampled || estimatedDocuments < samples * DOCUMENTS_PER_SAMPLE) {
    return carve(collection, WHOLE, pieces, Math.ceil(estimatedDocuments / pieces));
  }
  // Ranges run in order, and a long one that ran last would run alone. So the last quarter is cut finer.
  const stepAt = (index: number): number =>
    index < 0.75 * samples ? samplesPerPartition : Math.ceil(samplesPerPartition / 3);
  const keys = (await collection.sampleKeys(samples)).filter((_, index) => index > 0 && index % stepAt(index) === 0);
  const distinct = new Map(keys.filter(isBoundary).map((key) => [identityOf(key), key]));
  return cutAt(WHOLE, [...distinct.values()]);
}

/** Cuts pieces of so many documents off the front of a span. The last piece is whatever remains. */
export async function carve(collection: Collection, span: Span, pieces: number, documents: number): Promise<Span[]> {
  const boundaries: RawValue[] = [];
  for (let rest = span; boundaries.length < pieces - 1;) {
    const key = await collection.keyAt(rest, Math.max(1, documents));
    if (!key || !isBoundary(key)) break;
    boundaries.push(key);
    rest = { ...span, from: packKey(key), afterFrom: false };
  }
  return cutAt(span, boundaries);
}

function isBoundary(key: RawValue): boolean {
  return canBound(key) && !key.equals(MIN_KEY) && !key.equals(MAX_KEY);
}
