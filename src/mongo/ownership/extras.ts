import { fieldOf, type RawValue } from '../../bson/elements.js';
import { detached, identityOf, keyOf } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import { FOREIGN } from '../../store/claims.js';
import { findingAbout, mayRelocate, OLD_ID_FIELD, relocatedKey } from '../job/mapped-document.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import { existingOf } from '../mapping/existing-documents.js';
import type { CollectionReader } from '../read/collection-reader.js';

const WAS_THERE = { cause: 'existing', reason: 'the destination held documents before this job' } as const;

/** A document at the destination that no source accounts for. */
interface UnmatchedDocument {
  key: RawValue;
  /** The key that it had at our source, if RANDOM_ID moved it. */
  formerKey: RawValue | null;
}

interface Origin {
  id: string;
  source: CollectionReader;
}

export interface SortedExtras {
  extras: RawValue[];
  /** The part of `extras` that docferry is not known to have written, in a destination that held documents before. */
  existing: RawValue[];
  foreign: RawValue[];
}

/**
 * Tells the extra documents among these keys of the destination from other people's. With `takingStock`, whatever a
 * migration finds in an adopted destination was there before it.
 */
export async function sortOutExtras(
  pair: OwnershipPair,
  keys: RawValue[],
  { takingStock = false } = {},
): Promise<SortedExtras> {
  const { details } = pair;
  const own = { id: pair.id, source: pair.source };
  const origins = [own, ...pair.siblings];
  // While streaming, each source answers for the documents that it has claimed, whatever the others hold.
  const unmatched = await unmatchedAmong(pair, pair.streamed ? [own] : origins, keys);
  const owners =
    details.ownership === 'owned' ? [] : await pair.claims.owners(unmatched.map(({ key }) => identityOf(key)));
  const isOurs = ({ formerKey }: UnmatchedDocument, index: number): boolean => {
    const owner = owners[index];
    return formerKey !== null || owner === pair.id || (!pair.streamed && owner !== undefined && owner !== FOREIGN);
  };
  const claimed = (owner: string | undefined): RawValue[] =>
    unmatched.filter((document, index) => !isOurs(document, index) && owners[index] === owner).map(({ key }) => key);
  const ours = unmatched.filter(isOurs).map(({ key }) => key);
  let unclaimed = claimed(undefined);
  if (pair.streamed && origins.length > 1)
    unclaimed = (await unmatchedAmong(pair, origins, unclaimed)).map(({ key }) => key);

  const existing = existingOf(pair);
  // docferry claims nothing in an adopted destination, so only its first pass can tell what was there before.
  const isOlder = existing !== 'none' && (details.ownership !== 'adopted' || takingStock);
  const older = [...claimed(FOREIGN), ...(isOlder ? unclaimed : [])];
  const later = [...ours, ...(isOlder ? [] : unclaimed)];
  return existing === 'none' || existing === 'others'
    ? { extras: later, existing: [], foreign: older }
    : { extras: [...later, ...older], existing: older, foreign: [] };
}

export function extraFindingsOf({ extras, existing }: SortedExtras): Finding[] {
  const older = new Set(existing);
  return extras.map((key) => findingAbout('extra', key, older.has(key) ? WAS_THERE : {}));
}

/** Those of the destination's documents that say that RANDOM_ID has moved them. */
export async function relocatedAmong(
  destination: CollectionReader,
  keys: RawValue[],
): Promise<{ key: RawValue; formerKey: RawValue }[]> {
  const moved: { key: RawValue; formerKey: RawValue }[] = [];
  for await (const page of destination.lookup(keys)) {
    for (const document of page.documents()) {
      const formerKey = fieldOf(document, OLD_ID_FIELD);
      if (formerKey) moved.push({ key: detached(keyOf(document)), formerKey: detached(formerKey) });
    }
  }
  return moved;
}

async function unmatchedAmong(
  pair: OwnershipPair,
  origins: Origin[],
  destinationKeys: RawValue[],
): Promise<UnmatchedDocument[]> {
  let keys = destinationKeys;
  for (const { source } of origins) {
    const present = await source.existing(keys);
    keys = keys.filter((key) => !present.has(identityOf(key)));
  }
  const unmatched = new Map(
    keys.map((key): [string, UnmatchedDocument] => [identityOf(key), { key, formerKey: null }]),
  );
  if (!mayRelocate(pair) && pair.details.siblings.length === 0) return [...unmatched.values()];

  const moved = await relocatedAmong(pair.destination, keys);
  for (const { id, source } of origins) {
    const own = moved.filter(({ key, formerKey }) => relocatedKey(pair.job.name, id, formerKey).equals(key));
    const present = await source.existing(own.map(({ formerKey }) => formerKey));
    for (const { key, formerKey } of own) {
      if (present.has(identityOf(formerKey))) unmatched.delete(identityOf(key));
      else if (id === pair.id) unmatched.set(identityOf(key), { key, formerKey });
    }
  }
  return [...unmatched.values()];
}
