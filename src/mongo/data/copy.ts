import { keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Range, Tally } from '../../model/collection.js';
import { addTallies } from '../../model/collection.js';
import type { RangeWork } from '../../model/engine.js';
import type { Route } from '../route.js';
import { Delivery } from './delivery.js';
import { PageSizer } from './page-sizer.js';
import type { Span } from './span.js';
import { after, canBound } from './span.js';
import { measurementsIn } from './time-series.js';
import { WriteGuard } from './write-guard.js';

const WRITES_UNDER_WAY = 2;
/** A capped collection is copied in insertion order, and its checkpoint is the number of documents done. */
export type CappedSpan = { skip: number };
export const WHOLE_CAPPED: CappedSpan = { skip: 0 };

export function copyRange(route: Route, work: RangeWork, range: Range): Promise<Range> {
  // Offline, a late insert can only repeat what its successor inserts, unless the order matters.
  const exclusive = route.streamed || route.ordered;
  const lease = { ledger: route.context.ledger, name: `${route.id}.${range.id}`, work, exclusive };
  return WriteGuard.hold(lease, (guard) => copyPages(route, work, range, new Delivery(route, guard, work)));
}

/** Reads the next page while earlier ones are written. The checkpoint moves only over acknowledged pages, in order. */
export async function copyPages(route: Route, work: RangeWork, range: Range, delivery: Delivery): Promise<Range> {
  let span = range.span as Span | CappedSpan;
  const source = 'skip' in span ? route.source.inInsertionOrder(span.skip) : route.source.scan(span);
  const sizer = new PageSizer(route.record, work, route.task.batchCount ? route.task.batchCount * 16 : undefined);
  const underWay: Promise<void>[] = [];
  let { tally } = range;
  let resumable = true;
  let giveBack = (): void => undefined;

  const write = async (page: Page, before: Promise<void> | undefined, done: () => void): Promise<void> => {
    const lastKey = keyOf(page.last());
    const reached = (span = 'skip' in span ? { skip: span.skip + page.count } : after(span, lastKey));
    const bounded = (resumable = 'skip' in span || canBound(lastKey));
    const read = route.details.kind === 'timeseries' ? measurementsIn(page) : page.count;
    const bytes = page.bytes.length;
    const [rejected, earlier] = await Promise.allSettled([delivery.add(page).finally(done), before]);
    if (earlier.status === 'rejected') throw earlier.reason;
    if (rejected.status === 'rejected') throw rejected.reason;
    // Only after success: a write that failed may still be on its way out of this memory.
    page.discard();
    const added: Tally = { read, written: read - rejected.value, bytes };
    tally = addTallies(tally, added);
    if (bounded) work.checkpoint({ ...range, span: reached, tally });
  };

  try {
    while (!(resumable && underWay.length > 0 && work.shouldYield())) {
      const size = await sizer.next();
      giveBack = await route.context.budget.take(size.bytes);
      const page = await source.next(size.documents);
      if (!page) {
        await Promise.all(underWay);
        return { ...range, span: null, tally };
      }
      sizer.saw(page);
      if (underWay.length >= (route.ordered ? 1 : WRITES_UNDER_WAY)) await underWay.shift();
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
