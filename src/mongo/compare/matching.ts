import { type Difference, differenceOf } from '../../bson/difference.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { type MappedDocument, mayRelocate, relocated } from '../job/mapped-document.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import { isUnchangedSinceMigration } from '../job/round-trip.js';

export interface Match {
  /** The relocated form, if the document is at the destination in that form. */
  mapped: MappedDocument;
  moved: boolean;
  found: boolean;
  difference: Difference | null;
}

/** Holds each document against the destination. `atHand` saves the lookups for the documents in it. */
export async function matchAll(
  pair: OwnershipPair & Pick<CollectionPair, 'tolerate'>,
  mappedDocuments: MappedDocument[],
  atHand: Page | null = null,
): Promise<Match[]> {
  const matches = await matchInPlace(pair, mappedDocuments, atHand);
  if (!mayRelocate(pair)) return matches;
  const moved = await matchInPlace(
    pair,
    mappedDocuments.map((mapped) => relocated(pair, mapped)),
    null,
  );
  return matches.map((match, index) => (moved[index]?.found ? { ...moved[index], moved: true } : match));
}

async function matchInPlace(
  pair: Pick<CollectionPair, 'destination' | 'job' | 'task' | 'tolerate'>,
  mappedDocuments: MappedDocument[],
  atHand: Page | null,
): Promise<Match[]> {
  const matches = mappedDocuments.map((mapped): Match => ({ mapped, moved: false, found: false, difference: null }));
  let byKey: Map<string, Match[]> | undefined;
  const hold = (page: Page): void => {
    byKey ??= byIdentity(matches);
    for (const document of page.documents()) {
      for (const match of byKey.get(identityOf(keyOf(document))) ?? []) {
        match.found = true;
        // A sharded destination can hold the key twice, and an equal document must not hide the other.
        const difference = differenceOf(match.mapped.document, document, pair.tolerate);
        if (difference && !isUnchangedSinceMigration(pair, document, match.mapped.document))
          match.difference ??= difference;
      }
    }
  };
  if (atHand) hold(atHand);
  const absent = matches.filter(({ found }) => !found);
  for await (const page of pair.destination.unfiltered().lookup(absent.map(({ mapped }) => mapped.key))) {
    // Both sides give a lookup in key order, so equal documents nearly always come back just as they are listed.
    if (page.holdsExactly(absent.map(({ mapped }) => mapped.document))) for (const match of absent) match.found = true;
    else hold(page);
    page.discard();
  }
  return matches;
}

/** Modifiers that rewrite keys can give several documents the same one. */
function byIdentity(matches: Match[]): Map<string, Match[]> {
  const byKey = new Map<string, Match[]>();
  for (const match of matches) {
    const identity = identityOf(match.mapped.key);
    byKey.set(identity, [...(byKey.get(identity) ?? []), match]);
  }
  return byKey;
}
