import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, unpackKey } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { RangeWork, Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import { addTallies, type Range, type Tally } from '../../job/stages.js';
import { DuplicateKeys, findingAbout, mapDocuments } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import { PageSizer } from '../read/byte-budget.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { canBound, type KeySpan, spanAfter } from '../read/key-span.js';
import { type Match, matchAll } from './matching.js';

/** A page that differs is unpacked into several objects for each document, so small documents must not crowd it. */
const DOCUMENTS_PER_PAGE = 4000;
const KEYS_PER_PAGE = 8000;

/** One page's worth of a walk through a span. */
export interface ComparedPage {
  /** Documents read; for a sample, those that were picked. */
  read: number;
  bytes: number;
  findings: Finding[];
  /** The destination may hold documents here that the source has not. */
  unaligned: boolean;
  /** What remains; null if this page's last key is too long for a checkpoint. */
  rest: KeySpan | null;
}

export function findingsOf(matches: Match[]): Finding[] {
  return matches.flatMap(({ mapped, found, difference }) => {
    if (!found) return [findingAbout('missing', mapped.sourceKey)];
    return difference ? [findingAbout('different', mapped.sourceKey, difference)] : [];
  });
}

/** Finds what is missing or different among the source's documents with these keys. */
export async function compareKeys(pair: ComparedPair, keys: RawValue[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  const duplicates = new DuplicateKeys(pair.source, { inKeyOrder: false });
  for await (const page of pair.source.lookup(keys))
    findings.push(...(await comparePage(pair, page, null, duplicates.among(page))).findings);
  return findings;
}

/**
 * Finds missing and different documents. Where both sides order keys alike, they are read in step and equal pages cost
 * one comparison of bytes. That is only a shortcut: whatever it leaves open is looked up by key, so no key is ever
 * ordered here, and differing collations or rewritten keys need nothing more.
 */
export async function* compareSpan(pair: ComparedPair, work: Work, span: KeySpan): AsyncGenerator<ComparedPage> {
  const { collations } = pair.details;
  const inStep = collations.source === collations.destination && !pair.rewritesKeys;
  const source = pair.source.scan(span);
  let destination = inStep ? pair.destination.scan(span) : null;
  const after = span.afterFrom && span.from !== null ? unpackKey(span.from) : null;
  const duplicates = new DuplicateKeys(pair.source, { inKeyOrder: true, after });
  const sizer = new PageSizer(pair.size, work, DOCUMENTS_PER_PAGE);
  try {
    for (let ended = false; !ended;) {
      const size = await sizer.next();
      yield await pair.budget.during(2 * size.bytes, async (): Promise<ComparedPage> => {
        const [ours, theirs = null] = await Promise.all([
          source.next(size.documents),
          destination?.next(size.documents),
        ]);
        if (!ours) {
          ended = true;
          return { read: 0, bytes: 0, findings: [], unaligned: !inStep || theirs !== null, rest: null };
        }
        sizer.saw(ours);
        const lastKey = ours.lastKey();
        const compared = {
          read: ours.count,
          bytes: ours.size,
          rest: canBound(lastKey) ? spanAfter(span, lastKey) : null,
        };
        const repeated = duplicates.among(ours);
        if (!pair.transform && repeated.length === 0 && theirs?.equals(ours)) {
          for (const page of [ours, theirs]) page.discard();
          return { ...compared, findings: [], unaligned: false };
        }

        const { findings, found } = await comparePage(pair, ours, theirs, repeated);
        const endsAlike = theirs !== null && identityOf(theirs.lastKey()) === identityOf(lastKey);
        if (destination && !endsAlike) {
          await destination.close();
          // Where getting back in step would sort the whole rest each time, looking the keys up is cheaper.
          const { sortsEveryRead } = pair.destination.server.capabilities;
          destination = sortsEveryRead ? null : pair.destination.scan(spanAfter(span, lastKey));
        }
        return { ...compared, findings, unaligned: !endsAlike || found !== theirs.count };
      });
    }
  } finally {
    await Promise.all([source.close(), destination?.close()]);
  }
}

/** Walks the keys alone, and gives `check` each page's keys, or a random share of them. */
export async function* walkKeys(
  side: CollectionReader,
  work: Work,
  span: KeySpan,
  check: (keys: RawValue[]) => Promise<Finding[]>,
): AsyncGenerator<ComparedPage> {
  const share = (work.job.options.samplePercent ?? 100) / 100;
  const keys = side.scan(span, { keysOnly: true });
  try {
    for (;;) {
      await work.pace(0);
      const page = await keys.next(Math.ceil(Math.min(KEYS_PER_PAGE, work.batchLimit() / share)));
      if (!page) return;
      const lastKey = page.lastKey();
      const picked = page
        .documents()
        .filter(() => Math.random() < share)
        .map(keyOf);
      await work.pace(picked.length);
      const rest = canBound(lastKey) ? spanAfter(span, lastKey) : null;
      yield { read: picked.length, bytes: 0, findings: await check(picked), unaligned: true, rest };
    }
  } finally {
    await keys.close();
  }
}

async function comparePage(
  pair: ComparedPair,
  page: Page,
  atHand: Page | null,
  duplicates: Finding[],
): Promise<{ findings: Finding[]; found: number }> {
  const { mappedDocuments, rejected } = mapDocuments(pair.transform, page.documents(), duplicates);
  const matches = await matchAll(pair, mappedDocuments, atHand);
  const found = matches.filter((match) => match.found && !match.moved).length;
  return { findings: [...rejected, ...findingsOf(matches)], found };
}

/** The checkpoint passes a page only when its findings are stored, so a range that was not read is never "equal". */
export async function recordPages(
  pages: AsyncGenerator<ComparedPage>,
  work: RangeWork,
  range: Range,
  record: (findings: Finding[]) => Promise<Tally>,
): Promise<Range> {
  let { tally } = range;
  for await (const { read, bytes, findings, unaligned, rest } of pages) {
    tally = addTallies(tally, { read, bytes, unaligned: Number(unaligned) }, await record(findings));
    if (!rest) continue;
    const reached = { ...range, span: rest, tally };
    work.checkpoint(reached);
    if (work.shouldYield()) return reached;
  }
  return { ...range, span: null, tally };
}
