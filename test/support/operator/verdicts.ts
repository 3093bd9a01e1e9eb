import type { Contents, Snapshot } from './data.js';
import type { Side } from './steps.js';
import { opposite } from './steps.js';

export interface Allowances {
  /** Other people's documents may remain in it. */
  isShared(collection: string): boolean;
  /** Whether this document may remain at `to` alone. */
  isSpared(collection: string, key: number): boolean;
  /** Whether a change to this key, or without one to any, may still be on its way. */
  isInFlight(collection: string, key?: number): boolean;
}

/** What speaks against "verified" for data that went to `to`. A collection that only `to` has does not. */
export function differences(snapshot: Snapshot, to: Side, allowances: Allowances): string[] {
  const { isShared, isSpared, isInFlight } = allowances;
  return [...snapshot[opposite(to)]].flatMap(([name, original]) => {
    const copy = snapshot[to].get(name);
    if (copy?.hash === original.hash) return [];
    const changed = changedKeys(original, copy);
    const mayRemain = (key: number) => !original.documents.has(key) && (isShared(name) || isSpared(name, key));
    const keys = changed.filter((key) => !isInFlight(name, key) && !mayRemain(key));
    if (keys.length > 0) return [`${name} differs in the keys ${keys.join(', ')}`];
    if (isInFlight(name) || (copy && isShared(name)) || changed.some(mayRemain)) return [];
    return [copy ? `${name} has another dbHash` : `${name} is missing`];
  });
}

export function changedKeys(before: Contents | undefined, after: Contents | undefined): number[] {
  const keys = new Set([...(before?.documents.keys() ?? []), ...(after?.documents.keys() ?? [])]);
  return [...keys].filter((key) => before?.documents.get(key) !== after?.documents.get(key));
}

export function hashOf(side: Map<string, Contents>): string {
  return String([...side].map(([name, { hash }]) => `${name}:${hash}`).sort());
}
