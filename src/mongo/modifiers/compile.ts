import { BsonType } from '../../bson/elements.js';
import type { Modifiers } from '../../spec/mongo-spec.js';
import { Draft, type Field, NONE, ROOT } from './draft.js';
import { hiddenFields } from './effects.js';
import type { LossTerms } from './losses.js';
import { ModifierRejection, otherSpellingLoss, overwriteLoss, rejectionFor, wrongType } from './losses.js';
import { hasValue } from './paths.js';
import { OtherSpellings } from './spellings.js';
import { fieldsAt, type Step, stepsOf } from './steps.js';

const ID = Buffer.from('_id');
const NOTHING_ACCEPTED: LossTerms = { owner: '*', acceptLoss: [] };

/** Editing never waits, so all collections share one. */
const draft = new Draft();

/**
 * The result throws `ModifierRejection` for a document that it cannot handle, or would lose or leak a value of, and
 * never changes its argument.
 */
export function compileModifiers(
  modifiers: Modifiers,
  migrationName: string,
  terms: LossTerms = NOTHING_ACCEPTED,
): (document: Buffer) => Buffer {
  const steps = stepsOf(modifiers, migrationName, (field) => overwriteLoss(terms, field));
  const watched = hiddenFields(modifiers)
    .filter((field) => !otherSpellingLoss(terms, field, field).accepted)
    .map((field) => new OtherSpellings(modifiers, field));
  return (document) => {
    const key = load(document);
    for (const step of steps) step.apply(draft, key);
    for (const spellings of watched) {
      const found = spellings.findIn(draft);
      if (found !== null) throw rejectionFor(otherSpellingLoss(terms, spellings.field, found));
    }
    const id = idField();
    if (id === NONE) throw new ModifierRejection('Field "_id" is missing after the modifiers');
    const type = draft.typeOf(id);
    if (type === BsonType.array || type === BsonType.regex || type === BsonType.undefined) {
      throw wrongType('_id', type, 'which a key cannot have');
    }
    draft.moveToFront(ROOT, id);
    return draft.finish();
  };
}

/** What one source document shows of a field to be deleted or randomised. */
export interface FoundField {
  field: string;
  /** The path that spells it in another way; null where the step finds the field itself. */
  spelling: string | null;
}

export function compileFieldSearch(modifiers: Modifiers): (sourceDocument: Buffer) => FoundField[] {
  const steps = stepsOf(modifiers, '', null);
  // A later step would find the field that the first has created.
  const first = new Set(hiddenFields(modifiers).map((field) => steps.find(({ hides }) => hides?.label === field)));
  const watched = hiddenFields(modifiers).map((field) => new OtherSpellings(modifiers, field));
  return (document) => {
    const foundFields: FoundField[] = [];
    inspect(document, steps, (step) => {
      if (step.hides && first.has(step) && fieldsAt(draft, step.hides).length > 0)
        foundFields.push({ field: step.hides.label, spelling: null });
    });
    for (const spellings of watched) {
      const spelling = unlessRejected(() => spellings.findIn(draft));
      if (spelling !== null) foundFields.push({ field: spellings.field, spelling });
    }
    return foundFields;
  };
}

/** The result names the fields that the steps take for new, and in which a source document has a value of its own. */
export function compileTakenNames(modifiers: Modifiers): (sourceDocument: Buffer) => string[] {
  const steps = stepsOf(modifiers, '', null);
  return (document) => {
    const taken: string[] = [];
    inspect(document, steps, ({ adds }) => {
      if (adds && fieldsAt(draft, adds).some((field) => hasValue(draft, field))) taken.push(adds.label);
    });
    return taken;
  };
}

/** Runs every step, since a document that one of them rejects still shows which fields exist. */
function inspect(document: Buffer, steps: Step[], before: (step: Step) => void): void {
  const key = load(document);
  for (const step of steps) {
    unlessRejected(() => {
      before(step);
      step.apply(draft, key);
    });
  }
}

function unlessRejected<Result>(attempt: () => Result): Result | null {
  try {
    return attempt();
  } catch (error) {
    if (error instanceof ModifierRejection) return null;
    throw error;
  }
}

/** Returns the document's key as a value that no step touches. */
function load(document: Buffer): Field {
  draft.load(document);
  const key = draft.looseValue(BsonType.null, draft.end);
  const id = idField();
  if (id !== NONE) draft.copyValue(id, key);
  return key;
}

function idField(): Field {
  return draft.findFrom(draft.firstChild(ROOT), ID);
}
