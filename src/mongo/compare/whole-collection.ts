/** Compares a collection in one go, without ranges or checkpoints. */
import { differenceOf } from '../../bson/difference.js';
import type { Work } from '../../engine/work.js';
import type { Finding, FindingKind } from '../../job/findings.js';
import { pagesOf } from '../connection/cursor.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { mapDocuments } from '../job/mapped-document.js';
import type { ComparedPair, PairSides } from '../job/pair-roles.js';
import { extraFindingsOf, sortOutExtras } from '../ownership/extras.js';
import { ALL_KEYS } from '../read/key-span.js';
import { compareSpan, walkKeys } from './comparison.js';

const DOCUMENTS_PER_PAGE = 2000;

/** Everything that differs between the sides, a page at a time. */
export async function* differences(pair: ComparedPair, work: Work): AsyncGenerator<Finding[]> {
  const whole = { ...work, job: { ...work.job, options: { ...work.job.options, samplePercent: null } } };
  let unaligned = false;
  for await (const compared of compareSpan(pair, whole, ALL_KEYS)) {
    unaligned ||= compared.unaligned;
    if (compared.findings.length > 0) yield compared.findings;
  }
  if (!unaligned) return;
  const extras = walkKeys(pair.destination, whole, ALL_KEYS, async (keys) =>
    extraFindingsOf(await sortOutExtras(pair, keys)),
  );
  for await (const { findings } of extras) if (findings.length > 0) yield findings;
}

export async function hasDifferences(pair: ComparedPair, work: Work, kind?: FindingKind): Promise<boolean> {
  for await (const findings of differences(pair, work)) {
    if (findings.some((finding) => finding.kind === (kind ?? finding.kind))) return true;
  }
  return false;
}

/** Whether both sides hold the same documents in the same order of insertion. */
export async function sameInOrder(
  pair: PairSides & Pick<CollectionPair, 'tolerate' | 'transform'>,
  work: Work,
): Promise<boolean> {
  const theirs = pair.destination.inInsertionOrder(0);
  try {
    let actual: Buffer[] = [];
    for await (const page of pagesOf(pair.source.inInsertionOrder(0), DOCUMENTS_PER_PAGE)) {
      await work.pace(page.count);
      for (const { document } of mapDocuments(pair.transform, page.documents()).mappedDocuments) {
        if (actual.length === 0) actual = (await theirs.next(DOCUMENTS_PER_PAGE))?.documents().reverse() ?? [];
        const twin = actual.pop();
        if (!twin || differenceOf(document, twin, pair.tolerate)) return false;
      }
    }
    return actual.length === 0 && (await theirs.next(1)) === null;
  } finally {
    await theirs.close();
  }
}
