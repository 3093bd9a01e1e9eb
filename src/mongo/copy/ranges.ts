import type { Page } from '../../bson/page.js';
import type { RangeWork } from '../../engine/work.js';
import { addTallies, type Range, type Tally } from '../../job/stages.js';
import { measurementsIn, measurementsOf } from '../compare/time-series.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { ComparedPair, ReplicatedPair } from '../job/pair-roles.js';
import { PageSizer } from '../read/byte-budget.js';
import { canBound, type KeySpan, spanAfter } from '../read/key-span.js';
import { WriteGuard } from '../write/write-guard.js';
import { Replicator } from './replicator.js';

const WRITES_UNDER_WAY = 2;
/** A capped collection is copied in insertion order, and its checkpoint is the number of documents done. */
export type CappedSpan = { skip: number };
export const WHOLE_CAPPED: CappedSpan = { skip: 0 };

export function copyRange(
  pair: ReplicatedPair & Pick<CollectionPair, 'jobStore'>,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  // Offline, a late insert can only repeat what its successor inserts, unless the order matters.
  const exclusive = pair.streamed || pair.ordered;
  const lease = { jobStore: pair.jobStore, name: `${pair.id}.${range.id}`, work, exclusive };
  return WriteGuard.hold(lease, (guard) => copyPages(pair, work, range, new Replicator(pair, guard, work)));
}

/** Reads the next page while earlier ones are written. The checkpoint moves only over acknowledged pages, in order. */
export async function copyPages(
  pair: ComparedPair & Pick<CollectionPair, 'ordered'>,
  work: Omit<RangeWork, 'collection'>,
  range: Range,
  replicator: Replicator,
): Promise<Range> {
  let span = range.span as KeySpan | CappedSpan;
  const source = 'skip' in span ? pair.source.inInsertionOrder(span.skip) : pair.source.scan(span);
  const sizer = new PageSizer(pair.size, work, pair.task.batchCount ? pair.task.batchCount * 16 : undefined);
  const underWay: Promise<void>[] = [];
  let { tally } = range;
  let resumable = true;
  let giveBack = (): void => undefined;

  const write = async (page: Page, before: Promise<void> | undefined, done: () => void): Promise<void> => {
    const lastKey = page.lastKey();
    const reached = (span = 'skip' in span ? { skip: span.skip + page.count } : spanAfter(span, lastKey));
    const bounded = (resumable = 'skip' in span || canBound(lastKey));
    const isSeries = pair.details.kind === 'timeseries';
    const read = isSeries ? measurementsIn(page) : page.count;
    const bytes = page.bytes.length;
    const [outcome, earlier] = await Promise.allSettled([replicator.add(page).finally(done), before]);
    if (earlier.status === 'rejected') throw earlier.reason;
    if (outcome.status === 'rejected') throw outcome.reason;
    const { rejected, equal } = outcome.value;
    const unchanged = isSeries ? equal.reduce((sum, bucket) => sum + measurementsOf(bucket), 0) : equal.length;
    // Only after success: a write that failed may still be on its way out of this memory.
    if (replicator.mayFreePages) page.discard();
    const added: Tally = { read, written: read - rejected, bytes, ...(unchanged > 0 && { unchanged }) };
    tally = addTallies(tally, added);
    if (bounded) work.checkpoint({ ...range, span: reached, tally });
  };

  try {
    while (!(resumable && underWay.length > 0 && work.shouldYield())) {
      const size = await sizer.next();
      giveBack = await pair.budget.take(size.bytes);
      const page = await source.next(size.documents);
      if (!page) {
        await Promise.all(underWay);
        return { ...range, span: null, tally };
      }
      sizer.saw(page);
      if (underWay.length >= (pair.ordered ? 1 : WRITES_UNDER_WAY)) await underWay.shift();
      const written = write(page, underWay.at(-1), giveBack);
      // The failure is met when this write's turn comes.
      written.catch(() => undefined);
      underWay.push(written);
    }
    await Promise.all(underWay);
    return { ...range, span, tally };
  } finally {
    await Promise.allSettled([...underWay, source.close()]);
    giveBack();
  }
}
