/** Exact counts on a server that ends any request after a minute. */
import { packKey } from '../../bson/keys.js';
import { classifyMongoError } from '../connection/errors.js';
import type { CollectionReader } from './collection-reader.js';
import { ALL_KEYS, type KeySpan } from './key-span.js';

/** A request that times out is tried with an eighth of the documents. */
const DOCUMENTS_PER_REQUEST = { most: 50_000, least: 100 };

export interface CountProgress {
  counted: number;
  rest: KeySpan;
  documentsPerRequest: number;
}

export interface CountCheckpoint {
  load(): Promise<CountProgress | null>;
  /** Null at the end. */
  save(progress: CountProgress | null): Promise<void>;
}

/** A request that timed out was paid for, so the next count does not try that size again. */
const learnt = new WeakMap<object, number>();

export async function exactCount(collection: CollectionReader, checkpoint?: CountCheckpoint): Promise<number> {
  if (!collection.server.capabilities.chargesReads) return collection.count();
  const size = learnt.get(collection.server) ?? DOCUMENTS_PER_REQUEST.most;
  const start: CountProgress = { counted: 0, rest: ALL_KEYS, documentsPerRequest: size };
  let progress = (await checkpoint?.load()) ?? start;
  for (;;) {
    const { counted, rest, documentsPerRequest } = progress;
    try {
      const boundary = await collection.keyAt(rest, documentsPerRequest);
      const to = boundary && packKey(boundary);
      // The boundary is that many documents on, unless a filter hides some.
      const isKnown = to !== null && !collection.filtered;
      const total = counted + (isKnown ? documentsPerRequest : await collection.countIn({ ...rest, to }));
      if (to === null) {
        if (progress !== start) await checkpoint?.save(null);
        return total;
      }
      progress = { counted: total, rest: { from: to, afterFrom: false, to: null }, documentsPerRequest };
    } catch (error) {
      if (!classifyMongoError(error).timedOut || documentsPerRequest < DOCUMENTS_PER_REQUEST.least) throw error;
      progress = { ...progress, documentsPerRequest: Math.ceil(documentsPerRequest / 8) };
      learnt.set(collection.server, progress.documentsPerRequest);
    }
    await checkpoint?.save(progress);
  }
}
