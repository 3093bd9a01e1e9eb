import type { RawValue } from '../../bson/elements.js';
import { distinctKeys, identityOf, unpackKey } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import { keysOf, mayRelocate } from '../job/mapped-document.js';
import type { ComparedPair } from '../job/pair-roles.js';
import { extraFindingsOf, relocatedAmong, sortOutExtras } from '../ownership/extras.js';
import { compareKeys } from './comparison.js';
import { unexpiredFilters } from './expiry.js';

/** Another tool may be streaming, and need this long for what was in flight. */
export const SETTLE_MS = 1000;

/** What differs now under these keys, of either side. Documents that TTL is about to delete do not count. */
export function differencesAt(pair: ComparedPair, asked: RawValue[]): Promise<Finding[]> {
  return pair.destination.server.replicaLag.confirmed(
    () => differencesSeenAt(pair, asked),
    (findings) => findings.length > 0,
  );
}

async function differencesSeenAt(given: ComparedPair, asked: RawValue[]): Promise<Finding[]> {
  if (asked.length === 0) return [];
  const pair = { ...given, source: given.source.atPrimary() };
  const keys = distinctKeys(asked);
  const unexpired = await unexpiredFilters(pair);
  const moved = mayRelocate(pair) ? await relocatedAmong(pair.destination, keys) : [];
  let findings = await compareKeys(pair, distinctKeys([...keys, ...moved.map(({ formerKey }) => formerKey)]));
  if (unexpired) {
    const alive = await pair.source.where(unexpired.source).existing(keysOf(findings));
    findings = findings.filter(({ kind, rawKey }) => kind !== 'missing' || alive.has(identityOf(unpackKey(rawKey))));
  }
  if (pair.rewritesKeys) return findings;
  // An extra goes by its key as it is stored, such as 1.0 for 1, since that is how its delete will name it.
  const present = await pair.destination.where(unexpired?.destination ?? null).storedKeys(keys);
  const sorted = await sortOutExtras(
    pair,
    keys.flatMap((key) => present.get(identityOf(key)) ?? []),
  );
  return [...extraFindingsOf(sorted), ...findings];
}
