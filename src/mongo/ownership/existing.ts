/** What the documents are that a destination held before the job. */
import { keyOf } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import type { Permit } from '../../job/permit.js';
import type { Claims } from '../../store/claims.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { mapDocuments } from '../job/mapped-document.js';
import type { Details, MongoPlan } from '../mapping/details.js';
import { existingOf } from '../mapping/existing-documents.js';
import type { CollectionReader } from '../read/collection-reader.js';

const SAMPLE = 100;
/** Modifiers need whole documents, which may be large. */
const SAMPLE_TO_MODIFY = 10;
/** No key's identity, so it can be kept among the claims. */
const SOURCE_KEY_FOUND = '';

export const SETTLE_EXISTING =
  'Say in the task what they are: "existingDocuments": "earlier-copy" lets a repair delete them, and "existingDocuments": "others" leaves them alone. With --from and --to, the flag is --existing-documents.';

/** Whether this permit must not delete the extra document. A drop at the source says nothing about whose it is. */
export function isProtected(
  pair: Pick<CollectionPair, 'details' | 'job' | 'task'>,
  { cause }: Finding,
  permit: Permit | null,
): boolean {
  return cause === 'existing' && (permit?.reason !== 'consent' || existingOf(pair) !== 'earlier-copy');
}

/** The way out of extra documents that no repair would delete. */
export async function existingAdvice(
  pair: Pick<CollectionPair, 'details' | 'findings' | 'job' | 'task'>,
): Promise<string[]> {
  if (existingOf(pair) !== 'undecided' || !(await pair.findings.exist('extra'))) return [];
  if (pair.task.existingDocuments === 'others') {
    return [
      "The extra documents may be someone else's, or copies of documents that the source has deleted since, so nothing deletes them. docferry has not recorded which it wrote here. Delete those that should go, and then give docferry run --restart, which counts the rest as other people's.",
    ];
  }
  return [
    `The extra documents may be left over from an earlier copy, or be someone else's, so nothing deletes them. ${SETTLE_EXISTING} Then start docferry again.`,
  ];
}

/** By a sample of each side. The copy meets every key, and finds what the sample has missed. */
export async function holdsSourceKeys(
  source: CollectionReader,
  destination: CollectionReader,
  rewriteKeys: CollectionPair['transform'],
): Promise<boolean> {
  if (rewriteKeys) {
    const { mappedDocuments } = mapDocuments(rewriteKeys, await source.first(SAMPLE_TO_MODIFY));
    return (await destination.existing(mappedDocuments.map(({ key }) => key))).size > 0;
  }
  const sharesKeys = async (one: CollectionReader, other: CollectionReader): Promise<boolean> =>
    (await other.existing((await one.unfiltered().first(SAMPLE, { keysOnly: true })).map(keyOf))).size > 0;
  return (await Promise.all([sharesKeys(destination, source), sharesKeys(source, destination)])).includes(true);
}

export function noteSourceKeyFound(claims: Claims, collectionId: string): Promise<void> {
  return claims.stake([SOURCE_KEY_FOUND], collectionId);
}

/** With what the copy has found since the sample. */
export async function evidenceAfterCopy({
  claims,
  details: { existing },
}: Pick<CollectionPair, 'claims' | 'details'>): Promise<Details['existing']> {
  return existing === 'unrelated' && (await claims.owners([SOURCE_KEY_FOUND]))[0] ? 'source-keys' : existing;
}

/** A dump is restored whole, and the source may have replaced every document of one of its collections since. */
export function spreadEvidence(plans: MongoPlan[]): void {
  const tasks = new Set(plans.filter(({ details }) => details.existing === 'source-keys').map(({ task }) => task));
  for (const { task, details } of plans)
    if (tasks.has(task) && details.existing === 'unrelated') details.existing = 'source-keys';
}
