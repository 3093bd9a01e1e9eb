import { DocferryError } from '../../messages/errors.js';
import { type CollectionInfo, readInfo } from '../catalog/collections.js';
import type { Details } from '../mapping/details.js';
import type { CollectionPair } from './collection-pair.js';
import type { PairSides } from './pair-roles.js';

/** Whether what is at the destination now is not the collection that the record speaks of. */
export function isAnotherDestination(details: Details, now: CollectionInfo | null): boolean {
  const { destinationKind, destinationUuid } = details;
  if (destinationKind === null) return false;
  return now === null || (typeof destinationUuid === 'string' && now.uuid !== destinationUuid);
}

/** Returns what it saw, if it had to look. */
export async function assertSameDestination({
  destination,
  details,
  names,
}: PairSides & Pick<CollectionPair, 'names'>): Promise<CollectionInfo | null> {
  if (!details.destinationUuid) return null;
  const now = await readInfo(destination.server, details.destination);
  if (isAnotherDestination(details, now)) throw replacedDestinationError(names);
  return now;
}

export function replacedDestinationError({ destination }: { destination: string }): DocferryError {
  return new DocferryError(
    'failed',
    `${destination} has been dropped or recreated at the destination, so it is no longer the collection that docferry filled.`,
    'docferry retry copies it again, and leaves alone whatever it holds now.',
  );
}

/** A collection that has been dropped or recreated is no longer the one that was ours. */
export function isSameDestination(earlier: Details | null, destination: Pick<CollectionInfo, 'uuid'> | null): boolean {
  // A record of format 1 has no UUID. It is believed, since a copy overwrites nothing whoever the owner is.
  return earlier !== null && destination !== null && (earlier.destinationUuid ?? destination.uuid) === destination.uuid;
}

export function readBoth({
  source,
  destination,
  details,
}: PairSides): Promise<[CollectionInfo | null, CollectionInfo | null]> {
  return Promise.all([readInfo(source.server, details.source), readInfo(destination.server, details.destination)]);
}
