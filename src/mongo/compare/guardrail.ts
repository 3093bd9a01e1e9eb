import type { RangeWork, Work } from '../../engine/work.js';
import type { Range } from '../../job/stages.js';
import { measuredSize } from '../catalog/document-size.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { findingAbout, mapDocuments } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import { PageSizer } from '../read/byte-budget.js';
import { canBound, type KeySpan, spanAfter } from '../read/key-span.js';
import { type ComparedPage, recordPages } from './comparison.js';

/** Walks the source for documents that would be too large at the destination. */
export function guardrailRange(
  pair: ComparedPair & Pick<CollectionPair, 'findings'>,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  return recordPages(oversized(pair, work, range.span as KeySpan), work, range, async (findings) => {
    await pair.findings.add(findings);
    return {};
  });
}

async function* oversized(pair: ComparedPair, work: Work, span: KeySpan): AsyncGenerator<ComparedPage> {
  const { capabilities } = pair.destination.server;
  const limit =
    work.job.options.sizeLimitBytes ?? pair.details.layout?.maxDocumentBytes ?? capabilities.maxDocumentBytes;
  const sizer = new PageSizer(pair.size, work);
  const source = pair.source.scan(span);
  try {
    for (;;) {
      const size = await sizer.next();
      const page = await pair.budget.during(size.bytes, () => source.next(size.documents));
      if (!page) return;
      sizer.saw(page);
      const findings = mapDocuments(pair.transform, page.documents())
        .mappedDocuments.map(({ sourceKey, document }) => ({
          sourceKey,
          bytes: measuredSize(document, capabilities, limit),
        }))
        .filter(({ bytes }) => bytes > limit)
        .map(({ sourceKey, bytes }) =>
          findingAbout('oversized', sourceKey, {
            bytes,
            reason: `it has ${bytes} bytes${capabilities.sizeMeasure === 'JSON' ? ' as JSON' : ''}, and the limit is ${limit}`,
          }),
        );
      const lastKey = page.lastKey();
      const rest = canBound(lastKey) ? spanAfter(span, lastKey) : null;
      yield { read: page.count, bytes: page.bytes.length, findings, unaligned: false, rest };
    }
  } finally {
    await source.close();
  }
}
