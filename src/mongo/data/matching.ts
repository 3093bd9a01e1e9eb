import type { Difference } from '../../bson/difference.js';
import { differenceOf } from '../../bson/difference.js';
import { identityOf, keyOf } from '../../bson/keys.js';
import type { Page } from '../../bson/page.js';
import type { Route } from '../route.js';
import type { Arrival } from './arrival.js';
import { mayRelocate, relocated } from './arrival.js';

export interface Match {
  /** The relocated form, if the document stands at the destination in that form. */
  arrival: Arrival;
  moved: boolean;
  found: boolean;
  difference: Difference | null;
}

/** Holds each arrival against the destination. `atHand` saves the lookups for the documents in it. */
export async function matchAll(route: Route, arrivals: Arrival[], atHand: Page | null = null): Promise<Match[]> {
  const matches = await matchInPlace(route, arrivals, atHand);
  if (!mayRelocate(route)) return matches;
  const moved = await matchInPlace(
    route,
    arrivals.map((arrival) => relocated(route, arrival)),
    null,
  );
  return matches.map((match, index) => (moved[index]?.found ? { ...moved[index], moved: true } : match));
}

async function matchInPlace(route: Route, arrivals: Arrival[], atHand: Page | null): Promise<Match[]> {
  const matches = arrivals.map((arrival): Match => ({ arrival, moved: false, found: false, difference: null }));
  // Modifiers that rewrite keys can give several documents the same one.
  const byKey = new Map<string, Match[]>();
  for (const match of matches) {
    const identity = identityOf(match.arrival.key);
    byKey.set(identity, [...(byKey.get(identity) ?? []), match]);
  }
  const hold = (page: Page): void => {
    for (const document of page.documents()) {
      for (const match of byKey.get(identityOf(keyOf(document))) ?? []) {
        match.found = true;
        match.difference = differenceOf(match.arrival.document, document, route.context.spec.tolerate);
      }
    }
  };
  if (atHand) hold(atHand);
  const absent = matches.filter(({ found }) => !found).map(({ arrival }) => arrival.key);
  for await (const page of route.destination.unfiltered().lookup(absent)) hold(page);
  return matches;
}
