import type { RawValue } from '../../bson/elements.js';
import { packKey } from '../../bson/keys.js';
import type { Finding, FindingKind } from '../../job/findings.js';
import type { Findings } from '../../store/findings.js';

/** Under these, the destination holds a document that a mend would destroy. */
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
