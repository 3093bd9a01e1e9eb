import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Finding } from '../../model/collection.js';
import type { Work } from '../../model/engine.js';
import type { Route } from '../route.js';
import { arrivalsOf, findingAbout } from './arrival.js';
import type { Match } from './matching.js';
import { matchAll } from './matching.js';
import { PageSizer } from './page-sizer.js';
import type { Span } from './span.js';
import { after, canBound } from './span.js';

/** A page that differs is unpacked into several objects for each document, so small documents must not crowd it. */
const DOCUMENTS_PER_PAGE = 4000;
const KEYS_PER_PAGE = 8000;

/** One page's worth of a walk through a span. */
export interface Stride {
  /** Documents read; for a sample, those that were picked. */
  read: number;
  bytes: number;
  findings: Finding[];
  /** The destination may hold documents here that the source has not. */
  unaligned: boolean;
  /** What remains; null if this page's last key is too long for a checkpoint. */
  rest: Span | null;
}

export function findingsOf(matches: Match[]): Finding[] {
  return matches.flatMap(({ arrival, found, difference }) => {
    if (!found) return [findingAbout('missing', arrival.sourceKey)];
    return difference ? [findingAbout('different', arrival.sourceKey, difference)] : [];
  });
}

/** Finds what is missing or different among the source's documents with these keys. */
export async function compareKeys(route: Route, keys: RawValue[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  for await (const page of route.source.lookup(keys)) findings.push(...(await comparePage(route, page, null)).findings);
  return findings;
}

/**
 * Finds missing and different documents. Where both sides order keys alike, they are read in step and equal pages cost
 * one comparison of bytes. That is only a shortcut: whatever it leaves open is looked up by key, so no key is ever
 * ordered here, and differing collations or rewritten keys need nothing more.
 */
export async function* compareSpan(route: Route, work: Work, span: Span): AsyncGenerator<Stride> {
  const { collations } = route.details;
  const inStep = collations.source === collations.destination && !route.rewritesKeys;
  const source = route.source.scan(span);
  let destination = inStep ? route.destination.scan(span) : null;
  const sizer = new PageSizer(route.record, work, DOCUMENTS_PER_PAGE);
  try {
    for (let ended = false; !ended;) {
      const size = await sizer.next();
      yield await route.context.budget.during(2 * size.bytes, async (): Promise<Stride> => {
        const [ours, theirs = null] = await Promise.all([
          source.next(size.documents),
          destination?.next(size.documents),
        ]);
        if (!ours) {
          ended = true;
          return { read: 0, bytes: 0, findings: [], unaligned: !inStep || theirs !== null, rest: null };
        }
        sizer.saw(ours);
        const lastKey = keyOf(ours.last());
        const stride = {
          read: ours.count,
          bytes: ours.bytes.length,
          rest: canBound(lastKey) ? after(span, lastKey) : null,
        };
        if (!route.transform && theirs?.bytes.equals(ours.bytes)) {
          for (const page of [ours, theirs]) page.discard();
          return { ...stride, findings: [], unaligned: false };
        }

        const { findings, found } = await comparePage(route, ours, theirs);
        const endsAlike = theirs !== null && identityOf(keyOf(theirs.last())) === identityOf(lastKey);
        if (destination && !endsAlike) {
          await destination.close();
          destination = route.destination.scan(after(span, lastKey));
        }
        return { ...stride, findings, unaligned: !endsAlike || found !== theirs.count };
      });
    }
  } finally {
    await Promise.all([source.close(), destination?.close()]);
  }
}

/** Walks the keys alone, and gives `check` each page's keys, or a random share of them. */
export async function* walkKeys(
  side: Route['source'],
  work: Work,
  span: Span,
  check: (keys: RawValue[]) => Promise<Finding[]>,
): AsyncGenerator<Stride> {
  const share = (work.job.options.samplePercent ?? 100) / 100;
  const keys = side.scan(span, { keysOnly: true });
  try {
    for (;;) {
      await work.pace(0);
      const page = await keys.next(Math.ceil(Math.min(KEYS_PER_PAGE, work.batchLimit() / share)));
      if (!page) return;
      const lastKey = keyOf(page.last());
      const picked = page
        .documents()
        .filter(() => Math.random() < share)
        .map(keyOf);
      await work.pace(picked.length);
      const rest = canBound(lastKey) ? after(span, lastKey) : null;
      yield { read: picked.length, bytes: 0, findings: await check(picked), unaligned: true, rest };
    }
  } finally {
    await keys.close();
  }
}

async function comparePage(
  route: Route,
  page: Page,
  atHand: Page | null,
): Promise<{ findings: Finding[]; found: number }> {
  const { arrivals, rejected } = arrivalsOf(route, page.documents());
  const matches = await matchAll(route, arrivals, atHand);
  const found = matches.filter((match) => match.found && !match.moved).length;
  return { findings: [...rejected, ...findingsOf(matches)], found };
}
