/** The test's own comparison of the two sides. */
import { COLLECTIONS, type Contents, type Snapshot } from './data.js';
import { isCopy, isLeftOut } from './shaping.js';
import { excludedBy, type Situation } from './situation.js';
import { opposite, type Side } from './steps.js';

/** Each key of one collection, for data that went to `to`. */
export interface Account {
  arrived: number[];
  /** The filter leaves them out, so they are at the old source alone, whichever way the data went. */
  leftOut: number[];
  missing: number[];
  different: number[];
  /** Only at `to`, or there although the filter leaves their originals out. */
  surplus: number[];
}

export interface Difference {
  kind: 'Lost' | 'Left over';
  collection: string;
  /** Absent for one of the whole collection. */
  key?: number;
  /** The side that it is written to lacks the collection, or is alone in having it. */
  isOneSided: boolean;
  text: string;
}

export function accountOf(snapshot: Snapshot, situation: Situation, to: Side, name: string): Account {
  const [originals, copies] = [opposite(to), to].map((side) => snapshot[side].get(name)?.documents ?? new Map());
  const account: Account = { arrived: [], leftOut: [], missing: [], different: [], surplus: [] };
  for (const [key, original] of originals!) {
    const copy = copies!.get(key);
    if (to === 'destination' && isLeftOut(situation, original)) {
      account.leftOut.push(key);
      if (copy !== undefined) account.surplus.push(key);
    } else if (isCopy(situation, to, name, original, copy)) account.arrived.push(key);
    else account[copy === undefined ? 'missing' : 'different'].push(key);
  }
  for (const [key, copy] of copies!)
    if (!originals!.has(key)) account[to === 'source' && isLeftOut(situation, copy) ? 'leftOut' : 'surplus'].push(key);
  return account;
}

/** Every way in which `to` is not what the config makes of the other side, whoever is to blame. */
export function differences(snapshot: Snapshot, situation: Situation, to: Side): Difference[] {
  const names = new Set([...snapshot.source.keys(), ...snapshot.destination.keys()]);
  for (const name of excludedBy(situation)) names.delete(name);
  return [...names].flatMap((collection) => {
    const [original, copy] = [snapshot[opposite(to)].get(collection), snapshot[to].get(collection)];
    const { arrived, missing, different, surplus } = accountOf(snapshot, situation, to, collection);
    const found: Difference[] = [];
    const add = (kind: Difference['kind'], what: string, key?: number) => {
      const subject = key === undefined ? collection : `${collection} ${key}`;
      found.push({ kind, collection, key, isOneSided: !original || !copy, text: `${subject} ${what}` });
    };
    if (!copy) add('Lost', 'is missing');
    for (const key of missing) add('Lost', 'is missing', key);
    for (const key of different) add('Lost', 'differs', key);
    for (const key of surplus) add('Left over', original ? 'is extra' : 'is extra, with its collection', key);
    if (!original || !copy) return found;

    const [sent, received] = [original, copy].map(({ keys }) => keys.filter((key) => arrived.includes(key)));
    if (received!.length > sent!.length) add('Left over', 'repeats a document');
    else if (received!.length < sent!.length) add('Lost', 'lacks a repeated document');
    else if (COLLECTIONS[collection]?.capped && String(sent) !== String(received)) add('Lost', 'is in another order');
    return found;
  });
}

export function changedKeys(before: Contents | undefined, after: Contents | undefined): number[] {
  const keys = new Set([...(before?.documents.keys() ?? []), ...(after?.documents.keys() ?? [])]);
  return [...keys].filter((key) => before?.documents.get(key) !== after?.documents.get(key));
}
