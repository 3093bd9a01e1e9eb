/**
 * Ranges for a server that sorts all that a read matches before it answers. Each resumed range sorts its rest again,
 * so ranges must keep their size while the collection grows, and one read must find all their boundaries.
 */
import type { RawValue } from '../../bson/elements.js';
import { distinctKeys, keyOf, packKey, unpackKey } from '../../bson/keys.js';
import { pagesOf, type PageSource } from '../connection/cursor.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { ALL_KEYS, cutAt, isBoundary, type KeySpan } from '../read/key-span.js';

/** A stage's ranges travel through Temporal in one payload. */
export const MOST_SORTED_RANGES = 1000;
const MOST_BOUNDARY_BYTES = 128 * 1024;
const KEYS_PER_PAGE = 16_000;
/** Such a server samples by the page of storage, which holds about so many small documents with neighbouring keys. */
const NEIGHBOURS = 100;

export async function cutByWalking(
  collection: CollectionReader,
  span: KeySpan,
  pieces: number,
  documents: number,
): Promise<KeySpan[]> {
  const keys = collection.unfiltered().scan(span, { keysOnly: true });
  return cutAt(span, await everyNthKey(keys, documents, pieces - 1));
}

export async function cutBySampling(
  collection: CollectionReader,
  pieces: number,
  samplesPerPiece: number,
  estimatedDocuments: number,
): Promise<KeySpan[]> {
  const step = Math.min(samplesPerPiece * NEIGHBOURS, Math.ceil(estimatedDocuments / pieces));
  return cutAt(ALL_KEYS, await everyNthKey(collection.sampledKeys(pieces * step), step, pieces - 1));
}

/** Where a key cannot be a boundary, the next one is taken. */
async function everyNthKey(keys: PageSource, step: number, most: number): Promise<RawValue[]> {
  const found: RawValue[] = [];
  let passed = 0;
  for await (const page of pagesOf(keys, KEYS_PER_PAGE)) {
    for (const document of page.documents()) {
      if (passed++ < Math.max(1, step) || found.length >= most || !isBoundary(keyOf(document))) continue;
      // A copy, which lets go of the page.
      found.push(unpackKey(packKey(keyOf(document))));
      passed = 1;
    }
    if (found.length >= most) break;
  }
  return distinctKeys(found);
}

/** Joins neighbours until the boundaries fit into a payload, which only long keys make necessary. */
export function fittingPayload(spans: KeySpan[]): KeySpan[] {
  const bytes = spans.reduce((sum, { from }) => sum + (from?.length ?? 0), 0);
  const joined = Math.ceil(bytes / MOST_BOUNDARY_BYTES);
  const kept = spans.filter((_, index) => joined <= 1 || index % joined === 0);
  return kept.map((span, index) => ({ ...span, to: kept[index + 1]?.from ?? null }));
}
