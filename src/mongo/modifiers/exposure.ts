/** Follows the values of deleted and randomised fields through the other steps. */
import type { Modifiers } from '../../spec/mongo-spec.js';
import { hiddenFields, isWithin, movedPath, randomisedFields, type Transfer, transfersOf } from './effects.js';

/** The real values of a hidden field arrive under another name, which no step hides. */
export interface Exposure {
  field: string;
  place: string;
}

/** `_id` is left out: keys appear in reports, so a new one hides nothing. */
export function exposuresOf(modifiers: Modifiers): Exposure[] {
  return hiddenFields(modifiers)
    .filter((field) => field !== '_id')
    .flatMap((field) => placesOf(modifiers, field).map((place) => ({ field, place })));
}

/** The names that a field has had before the renames, its own included. */
export function formerNamesOf({ rename }: Modifiers, field: string): string[] {
  return rename.reduceRight(
    (names, { from, to }) => [...new Set([...names, ...names.flatMap((name) => movedPath(name, to, from) ?? [])])],
    [field],
  );
}

/** A source document that has none of these paths cannot come to have the field. */
export function originsOf(modifiers: Modifiers, field: string): string[] {
  const before = (name: string, { sources, to }: Transfer): string[] =>
    sources.flatMap((source) => movedPath(name, to, source) ?? (isWithin(to, name) ? source : []));
  return transfersOf(modifiers).reduceRight(
    (names, transfer) => [...new Set([...names, ...names.flatMap((name) => before(name, transfer))])],
    [field],
  );
}

function placesOf(modifiers: Modifiers, field: string): string[] {
  const transfers = transfersOf(modifiers);
  const randomised = randomisedFields(modifiers);
  const isDeleted = (place: string): boolean => modifiers.delete.some((name) => isWithin(place, name));
  let places: string[] = [];
  for (const [index, transfer] of transfers.entries()) {
    const { kind, sources } = transfer;
    const followsDeletions = kind === 'concat' || kind === 'timestamp';
    // Once a later step has given the name another value, it is that value which the config hides.
    const isReplaced = kind === 'rename' && transfers.slice(index + 1).some(({ to }) => isWithin(field, to));
    // To copy a field or take a part out of it, and then delete it, is the way to move a value.
    const isMoved =
      !randomised.includes(field) &&
      sources.every((source) => isWithin(source, field) && (kind !== 'rename' || source !== field));
    const holders = [...places, ...(isReplaced || isMoved ? [] : [field])];
    const carried = holders.filter((it) => !(followsDeletions && isDeleted(it))).flatMap((it) => carry(it, transfer));
    const kept = places.filter((it) => kind !== 'rename' || !sources.some((source) => isWithin(it, source)));
    places = [...new Set([...kept.filter((it) => !isDeleted(it) || !followsDeletions), ...carried])];
  }
  const isMadeLater = (place: string): boolean =>
    [...modifiers.concat, ...modifiers.timestamp].some(({ to }) => to === place);
  return places.filter(
    (place) => !randomised.some((name) => isWithin(place, name)) && (!isDeleted(place) || isMadeLater(place)),
  );
}

/** Where a step puts the value that is at `place`, or a part of it. */
function carry(place: string, { kind, sources, to }: Transfer): string[] {
  return sources.flatMap((source) => {
    const moved = movedPath(place, source, to);
    if (moved !== null) return kind === 'rename' || kind === 'copy' ? moved : to;
    return isWithin(source, place) ? to : [];
  });
}
