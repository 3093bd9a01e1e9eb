/** What the config's filter and modifier mean for one document. */
import type { Document } from 'mongodb';
import { bytesOf, CONFIDENTIAL, decode } from './data.js';
import { masks, type Situation, stepsOf } from './situation.js';
import type { Side } from './steps.js';

export const isLeftOut = (situation: Situation, bytes: string) =>
  Boolean(situation.filter) && Number(decode(bytes).tier) === 0;

/** The document under the names that it has at `to`. Null if a value would be lost that the config does not give up. */
export function renamed(situation: Situation, to: Side, document: Document): Document | null {
  if (!stepsOf(situation).renameColumns) return document;
  const [old, now] = to === 'destination' ? ['phone', 'contact'] : ['contact', 'phone'];
  if (!(old in document)) return document;
  if (now in document && !situation.acceptsLoss) return null;
  return Object.fromEntries(fieldsWithout(document, [now]).map(([name, value]) => [name === old ? now : name, value]));
}

/** Whether `copy`, at `to`, is what the config makes of `original`. A masked value may be any other text. */
export function isCopy(situation: Situation, to: Side, collection: string, original: string, copy?: string): boolean {
  if (copy === undefined) return false;
  if (!situation.modifier) return original === copy;
  const expected = renamed(situation, to, decode(original));
  if (!expected) return false;
  if (!masks(situation)) return bytesOf(collection, expected) === copy;
  const { stringRandomizeColumns: [masked] = [''], deleteColumns = [] } = stepsOf(situation);
  const value = decode(copy)[masked];
  if (typeof value !== 'string' || value.includes(CONFIDENTIAL)) return false;
  const kept = Object.fromEntries(fieldsWithout(expected, deleteColumns));
  return bytesOf(collection, { ...kept, [masked]: value }) === copy;
}

/** The fields that show a value which the mask was meant to hide. `acceptLoss` excuses only those that it misses. */
export function leakedFields(situation: Situation, bytes: string): string[] {
  if (!masks(situation)) return [];
  const named = Object.values(stepsOf(situation)).flat();
  return Object.entries(decode(bytes))
    .filter(([name, value]) => String(value).includes(CONFIDENTIAL) && (!situation.acceptsLoss || named.includes(name)))
    .map(([name]) => name);
}

function fieldsWithout(document: Document, names: string[]) {
  return Object.entries(document).filter(([name]) => !names.includes(name));
}
