/** A destination can destroy other people's documents by itself: through a TTL index, or by being capped. */
import { keyOf } from '../../bson/keys.js';
import { expirableBy } from '../catalog/index-definition.js';
import { pagesOf } from '../connection/cursor.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { CollectionReader } from '../read/collection-reader.js';
import { sortOutExtras } from './extras.js';

const KEYS_PER_PAGE = 4000;

export function wouldExpireOthers(pair: OwnershipPair, ttlIndex: Buffer): Promise<boolean> {
  return holdsOthers(pair, pair.destination.where(expirableBy(ttlIndex)));
}

export async function wouldPushOutOthers(pair: OwnershipPair): Promise<boolean> {
  return pair.details.destinationKind === 'capped' && (await holdsOthers(pair, pair.destination));
}

async function holdsOthers(pair: OwnershipPair, part: CollectionReader): Promise<boolean> {
  const { job, details, task } = pair;
  const mayHoldOthers = details.foreignDocuments > 0 && task.existingDocuments !== 'earlier-copy';
  if (job.kind !== 'migrate' || details.ownership !== 'shared' || !mayHoldOthers) return false;
  for await (const page of pagesOf(part.find({ filter: part.matching(), projection: { _id: 1 } }), KEYS_PER_PAGE)) {
    const { foreign, existing } = await sortOutExtras(pair, page.documents().map(keyOf));
    if (foreign.length + existing.length > 0) return true;
  }
  return false;
}
