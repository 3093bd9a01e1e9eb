import type { RawValue } from '../../bson/elements.js';
import { fieldOf } from '../../bson/elements.js';
import { detached, identityOf, keyOf } from '../../bson/keys.js';
import { FOREIGN } from '../../store/claims.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { mayRelocate, OLD_ID_FIELD, relocatedKey } from '../job/mapped-document.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { CollectionReader } from '../read/collection-reader.js';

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

/** Whether the destination had other users before the migration, whose documents are none of its business. */
export function hasOtherUsers({ job, details }: Pick<CollectionPair, 'details' | 'job'>): boolean {
  return job.kind === 'migrate' && details.ownership === 'shared' && details.foreignDocuments > 0;
}

/**
 * Tells the extra documents among these keys of the destination from other people's. With `takingStock`, whatever a
 * migration finds in a destination that is not its own was there before it.
 */
export async function sortOutExtras(
  pair: OwnershipPair,
  keys: RawValue[],
  { takingStock = false } = {},
): Promise<{ extras: RawValue[]; foreign: RawValue[] }> {
  const { job, details } = pair;
  const own = { id: pair.id, source: pair.source };
  const origins = [own, ...pair.siblings];
  // While streaming, each source answers for the documents that it has claimed, whatever the others hold.
  const unmatched = await unmatchedAmong(pair, pair.streamed ? [own] : origins, keys);
  const owners =
    details.ownership === 'owned' ? [] : await pair.claims.owners(unmatched.map(({ key }) => identityOf(key)));
  const isOurs = ({ formerKey }: UnmatchedDocument, index: number): boolean =>
    owners[index] === pair.id || formerKey !== null;
  const claimed = (owner: (it: string | undefined) => boolean): RawValue[] =>
    unmatched.filter((document, index) => !isOurs(document, index) && owner(owners[index])).map(({ key }) => key);
  const ours = unmatched.filter(isOurs).map(({ key }) => key);
  const foreign = claimed((owner) => owner === FOREIGN);
  let unclaimed = claimed((owner) => owner === undefined || (owner !== FOREIGN && !pair.streamed));
  if (pair.streamed && origins.length > 1)
    unclaimed = (await unmatchedAmong(pair, origins, unclaimed)).map(({ key }) => key);
  const tolerant = hasOtherUsers(pair) || (takingStock && job.kind === 'migrate' && details.ownership === 'adopted');
  return tolerant
    ? { extras: ours, foreign: [...foreign, ...unclaimed] }
    : { extras: [...ours, ...unclaimed], foreign };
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
