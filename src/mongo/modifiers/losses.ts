/** What the modifiers would lose or leak, by its names in `acceptLoss`. */
import { BsonType } from '../../bson/elements.js';
import { type Loss, lossIn } from '../../engine/losses.js';
import type { Exposure } from './exposure.js';

export interface LossTerms {
  /** The collection that the documents come from, or `*` for a whole task. */
  owner: string;
  acceptLoss: readonly string[];
}

export function absentFieldLoss(terms: LossTerms, field: string): Loss {
  const what = `The field "${field}" is to be randomised or deleted, but no document of this task has it. If the name is misspelt, the real values would arrive.`;
  return lossIn(terms, terms.owner, `absent:${field}`, what, 'The step then runs without that check.');
}

export function otherSpellingLoss(terms: LossTerms, field: string, found: string): Loss {
  const what = `The field "${found}" would arrive with its real value, because only "${field}" is randomised or deleted.`;
  return lossIn(terms, terms.owner, `unmasked:${field}`, what, 'Its other spellings then arrive as they are.');
}

export function exposureLoss(terms: LossTerms, { field, place }: Exposure): Loss {
  const what = `The field "${field}" is to be randomised or deleted, but an earlier step puts its real value into "${place}".`;
  return lossIn(terms, terms.owner, `unmasked:${place}`, what, 'The real value then arrives there.');
}

export function overwriteLoss(terms: LossTerms, field: string): Loss {
  const what = `The field "${field}" has a value already, which a modifier would overwrite.`;
  return lossIn(terms, terms.owner, `overwrite:${field}`, what, 'That value is then lost.');
}

/** The same loss as a rollback meets it. */
export function ownValueLoss(terms: LossTerms, field: string): Loss {
  const what = `At the old source this document has a field "${field}" of its own, which the reversed modifiers would remove or rename.`;
  return { ...overwriteLoss(terms, field), what };
}

export function acceptance({ name, then }: Loss): string {
  return `To accept that, add ${JSON.stringify(name)} to the task's "acceptLoss". ${then}`;
}

export function rejectionFor(loss: Loss): ModifierRejection {
  return new ModifierRejection(`${loss.what} ${acceptance(loss)}`);
}

/** One document that the modifiers cannot handle. The message names a field and a type, never a value. */
export class ModifierRejection extends Error {
  override readonly name = 'ModifierRejection';
}

export function wrongType(field: string, type: number, reason: string): ModifierRejection {
  const name = Object.entries(BsonType).find(([, code]) => code === type)?.[0] ?? String(type);
  return new ModifierRejection(`Field "${field}" has type ${name}, ${reason}`);
}
