import type { RawValue } from '../../bson/elements.js';
import { fieldOf } from '../../bson/elements.js';
import { identityOf, keyOf, packKey, unpackKey } from '../../bson/keys.js';
import type { Route } from '../route.js';
import { sourceOf } from '../route.js';
import { mayRelocate, OLD_ID_FIELD, relocatedKey } from './arrival.js';

/** A document at the destination that no source accounts for. */
export interface Stray {
  key: RawValue;
  /** The key that it had at our source, if RANDOM_ID moved it. */
  formerKey: RawValue | null;
}

export async function straysAmong(route: Route, destinationKeys: RawValue[]): Promise<Stray[]> {
  const { context, details } = route;
  const origins = [
    { id: route.id, source: route.source },
    ...details.siblings.map((pair) => ({ id: pair.id, source: sourceOf(context, pair) })),
  ];
  let keys = destinationKeys;
  // While streaming, each source answers for the documents that it has claimed, whatever the others hold.
  for (const { source } of route.streamed ? origins.slice(0, 1) : origins) {
    const present = await source.existing(keys);
    keys = keys.filter((key) => !present.has(identityOf(key)));
  }
  const strays = new Map(keys.map((key): [string, Stray] => [identityOf(key), { key, formerKey: null }]));
  if (!mayRelocate(route) && details.siblings.length === 0) return [...strays.values()];

  const moved: { key: RawValue; formerKey: RawValue }[] = [];
  for await (const page of route.destination.lookup(keys)) {
    for (const document of page.documents()) {
      const formerKey = fieldOf(document, OLD_ID_FIELD);
      if (formerKey) moved.push({ key: detached(keyOf(document)), formerKey: detached(formerKey) });
    }
  }
  for (const { id, source } of origins) {
    const own = moved.filter(({ key, formerKey }) => relocatedKey(context.spec.name, id, formerKey).equals(key));
    const present = await source.existing(own.map(({ formerKey }) => formerKey));
    for (const { key, formerKey } of own) {
      if (present.has(identityOf(formerKey))) strays.delete(identityOf(key));
      else if (id === route.id) strays.set(identityOf(key), { key, formerKey });
    }
  }
  return [...strays.values()];
}

function detached(key: RawValue): RawValue {
  return unpackKey(packKey(key));
}
