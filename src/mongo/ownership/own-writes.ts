/** Where no event tells that the source has changed, a receipt tells that the destination has not. */
import type { RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, packKey } from '../../bson/keys.js';
import type { Finding, FindingKind } from '../../job/findings.js';
import type { Findings } from '../../store/findings.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { keysOf, type MappedDocument } from '../job/mapped-document.js';

export async function leaveReceipts(
  pair: Pick<CollectionPair, 'comparedAtCutover' | 'receipts'>,
  mappedDocuments: MappedDocument[],
): Promise<void> {
  if (!pair.comparedAtCutover) return;
  await pair.receipts.add(mappedDocuments.map(({ key, document }) => ({ key: identityOf(key), document })));
}

export async function dropReceipts(
  pair: Pick<CollectionPair, 'comparedAtCutover' | 'receipts'>,
  keys: RawValue[],
): Promise<void> {
  if (pair.comparedAtCutover) await pair.receipts.remove(keys.map(identityOf));
}

/** The raw keys of those findings whose document at the destination is as docferry wrote it. */
export async function ownWritesAmong(
  pair: Pick<CollectionPair, 'comparedAtCutover' | 'destination' | 'details' | 'eventless' | 'receipts'>,
  findings: Finding[],
): Promise<Set<string>> {
  const present = pair.comparedAtCutover ? findings.filter(({ kind }) => kind === 'different' || kind === 'extra') : [];
  const byIdentity = new Map(keysOf(present).map((key, index) => [identityOf(key), present[index]]));
  const own = new Set<string>();
  for await (const page of pair.destination.lookup(keysOf(present))) {
    const documents = page.documents().map((document) => ({ key: identityOf(keyOf(document)), document }));
    for (const [index, matches] of (await pair.receipts.match(documents)).entries()) {
      const finding = byIdentity.get(documents[index]?.key ?? '');
      // Format 1 left no receipts. A bucket's key is the server's own, so one that both sides have came from the copy.
      const predates = !pair.details.receipts && pair.eventless && finding?.kind === 'different';
      if (finding && (matches ?? predates)) own.add(finding.rawKey);
    }
  }
  return own;
}

/** The raw keys of those missing documents that docferry has written, and not deleted. */
export async function deletedByOthers(
  pair: Pick<CollectionPair, 'comparedAtCutover' | 'receipts'>,
  findings: Finding[],
): Promise<Set<string>> {
  const missing = pair.comparedAtCutover ? findings.filter(({ kind }) => kind === 'missing') : [];
  const written = await pair.receipts.exist(keysOf(missing).map(identityOf));
  return new Set(missing.filter((_, index) => written[index]).map(({ rawKey }) => rawKey));
}

/** Under these, the destination holds a document that a repair would destroy. */
const OCCUPIED: FindingKind[] = ['different', 'extra'];

export function isForeignWrite({ kind, cause }: Finding): boolean {
  return cause === 'foreign-write' && OCCUPIED.includes(kind);
}

/** The raw keys of those documents that someone else is known to have written. */
export async function foreignWritesAmong(findings: Findings, keys: RawValue[]): Promise<Set<string>> {
  return new Set(
    (await findings.among(keys.map(packKey), OCCUPIED)).filter(isForeignWrite).map(({ rawKey }) => rawKey),
  );
}

/** Removes the findings about docferry's own documents. Returns whether any is left. */
export async function keepOnlyForeignWrites(findings: Findings): Promise<boolean> {
  let kept = false;
  for await (const page of findings.pages()) {
    const others = page.map(({ value }) => value).filter((it) => !isForeignWrite(it) && it.cause !== 'existing');
    kept ||= others.length < page.length;
    await findings.remove(others);
  }
  return kept;
}
