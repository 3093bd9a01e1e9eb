import { BsonType } from '../../bson/elements.js';
import type { Loss } from '../../engine/losses.js';
import type { Modifiers } from '../../spec/mongo-spec.js';
import { compileDateFormat } from './date-format.js';
import { Derivation, type Producer } from './derivation.js';
import { type Draft, type Field, NONE, ROOT } from './draft.js';
import { isInverse, showsOverwrite } from './effects.js';
import { ModifierRejection, wrongType } from './losses.js';
import type { Segment } from './paths.js';
import {
  beyondShared,
  collectContainers,
  FieldName,
  find,
  findOrAdd,
  hasValue,
  lastOf,
  Target,
  unset,
} from './paths.js';
import { FieldRandom } from './random.js';
import { millisecondsAt, plainText } from './value-text.js';

export interface Step {
  /** `key` holds the source document's `_id`, whatever earlier steps did to that field. */
  apply(draft: Draft, key: Field): void;
  /** The field whose values this step keeps from the destination. */
  hides?: FieldName;
  /** The field that this step sets, where the config takes it for new. */
  adds?: FieldName;
}

type Randomiser = (draft: Draft, field: Field, random: FieldRandom, label: string) => void;

const LENGTH_FOR_NULL = 10;

/** `lossOfOverwriting` guards the targets that the config takes for new. Null guards none. */
export function stepsOf(
  modifiers: Modifiers,
  migrationName: string,
  lossOfOverwriting: ((field: string) => Loss) | null,
): Step[] {
  const randomised = (names: string[], replace: Randomiser): Step[] => {
    return names.map((name) => randomisation(new FieldName(name), new FieldRandom(migrationName, name), replace));
  };
  // The steps are made in the order of `transfersOf`.
  let index = 0;
  const transfer = (to: string, make: (target: Target) => Step): Step => {
    const isNew = !showsOverwrite(modifiers, index++);
    const loss = isNew ? lossOfOverwriting?.(to) : undefined;
    const target = new Target(to, loss && !loss.accepted ? loss : null);
    const step = make(target);
    step.adds = isNew ? target : undefined;
    return step;
  };
  const derived = (to: string, sources: string[], produce: Producer): Step =>
    transfer(to, (target) => new Derivation(target, sources, produce));
  const renames = modifiers.rename.map(({ from, to }) =>
    transfer(to, (target) => renaming(new FieldName(from), target)),
  );
  const deletions = modifiers.delete.map((name) => deletion(new FieldName(name)));
  if (isInverse(modifiers)) return [...deletions, ...renames];
  return [
    ...renames,
    ...modifiers.copy.flatMap(({ from, to }) => to.map((target) => derived(target, [from], copied))),
    ...deletions,
    ...modifiers.concat.map((concat) => derived(concat.to, concat.fields, joined(concat))),
    ...modifiers.timestamp.map((timestamp) => derived(timestamp.to, [timestamp.from], formatted(timestamp))),
    ...randomised(modifiers.randomInteger, randomInteger),
    ...randomised(modifiers.randomString, randomString),
    ...randomised(modifiers.randomUuid, randomUuid),
  ];
}

export function fieldsAt(draft: Draft, name: FieldName): Field[] {
  const path = name.pathIn(draft);
  const last = lastOf(path);
  return parentsOf(draft, path, last)
    .map((parent) => find(draft, parent, last))
    .filter((field) => field !== NONE);
}

function parentsOf(draft: Draft, path: Segment, stop: Segment): Field[] {
  if (path === stop) return [ROOT];
  const parents: Field[] = [];
  collectContainers(draft, ROOT, path, stop, parents);
  return parents;
}

function renaming(from: FieldName, to: Target): Step {
  return {
    apply(draft) {
      const source = from.pathIn(draft);
      const target = to.pathIn(draft);
      const sourceRest = beyondShared(source, target);
      const targetRest = beyondShared(target, source);
      for (const shared of parentsOf(draft, source, sourceRest)) {
        const isSibling = !sourceRest.next && !targetRest.next && draft.typeOf(shared) === BsonType.document;
        if (isSibling) renameInPlace(draft, shared, sourceRest, targetRest, to);
        else move(draft, shared, sourceRest, targetRest, to);
      }
    },
  };
}

function renameInPlace(draft: Draft, parent: Field, from: Segment, to: Segment, target: Target): void {
  const field = find(draft, parent, from);
  if (!hasValue(draft, field)) return;
  const overwritten = find(draft, parent, to);
  target.admit(draft, overwritten, field);
  if (overwritten !== NONE && overwritten !== field) draft.remove(parent, overwritten);
  draft.setName(field, to.name);
}

function move(draft: Draft, shared: Field, from: Segment, to: Segment, target: Target): void {
  const last = lastOf(from);
  const parents: Field[] = [];
  const crossedArray = collectContainers(draft, shared, from, last, parents);
  for (const parent of parents) {
    const field = find(draft, parent, last);
    if (!hasValue(draft, field)) continue;
    if (crossedArray) throw new ModifierRejection(`Field "${from.label}" cannot be renamed out of its array`);
    target.set(draft, shared, to, field);
    unset(draft, parent, field);
  }
}

function deletion(name: FieldName): Step {
  return {
    hides: name,
    apply(draft) {
      for (const path of name.pathsIn(draft)) {
        const last = lastOf(path);
        for (const parent of parentsOf(draft, path, last)) {
          const field = find(draft, parent, last);
          if (field !== NONE) unset(draft, parent, field);
        }
      }
    },
  };
}

/** Values from inside an array are gathered in an array. */
const copied: Producer = (draft, values, crossedArray) => {
  if (!crossedArray || values.length === 0) return values[0] ?? NONE;
  const start = draft.reserve(4);
  values.forEach((value, index) => {
    draft.appendByte(draft.typeOf(value));
    draft.appendText(`${index}\0`);
    draft.appendValue(value);
  });
  draft.endContainer(start);
  return draft.looseValue(BsonType.array, start);
};

function joined({ to, separator, fields }: Modifiers['concat'][number]): Producer {
  const separatorBytes = Buffer.from(separator);
  const textOf = (draft: Draft, value: Field): string | null => {
    if (draft.typeOf(value) === BsonType.string) return null;
    if (draft.typeOf(value) === BsonType.int32) return String(draft.bytes.readInt32LE(draft.valueStart(value)));
    const text = plainText(draft.rawValue(value));
    if (text !== null) return text;
    throw wrongType(fields.join('" or "'), draft.typeOf(value), `which cannot be joined into "${to}" as text`);
  };
  return (draft, values) => {
    if (values.length === 0)
      throw new ModifierRejection(`Field "${to}" has nothing to join: its fields are missing or null`);
    // Reading a container appends to the arena, so that comes before the string begins.
    const texts = values.map((value) => textOf(draft, value));
    const start = draft.reserve(4);
    values.forEach((value, index) => {
      if (index > 0) draft.append(separatorBytes);
      const text = texts[index];
      if (typeof text === 'string') draft.appendText(text);
      else draft.appendRange(draft.valueStart(value) + 4, draft.valueEnd(value) - 1);
    });
    draft.endString(start);
    return draft.looseValue(BsonType.string, start);
  };
}

function formatted({ to, from, format, timeZone }: Modifiers['timestamp'][number]): Producer {
  const formatDate = compileDateFormat(format, timeZone);
  return (draft, [date], crossedArray) => {
    if (date === undefined) return NONE;
    const type = crossedArray ? BsonType.array : draft.typeOf(date);
    if (type !== BsonType.date) throw wrongType(from, type, `but "${to}" needs one date`);
    const instant = millisecondsAt(draft.bytes, draft.valueStart(date));
    if (instant === null) throw wrongType(from, type, 'but is too far from today to be formatted');
    const start = draft.reserve(4);
    draft.appendText(formatDate(instant));
    draft.endString(start);
    return draft.looseValue(BsonType.string, start);
  };
}

/** An absent field is created, but not its parents. */
function randomisation(name: FieldName, random: FieldRandom, replace: Randomiser): Step {
  return {
    hides: name,
    apply(draft, key) {
      const paths = name.pathsIn(draft);
      random.start(draft.typeOf(key), draft.bytes, draft.valueStart(key), draft.valueEnd(key));
      for (const path of paths) {
        const last = lastOf(path);
        for (const parent of parentsOf(draft, path, last)) {
          const creates = paths.length === 1 && draft.typeOf(parent) !== BsonType.array;
          const field = creates ? findOrAdd(draft, parent, last) : find(draft, parent, last);
          if (field !== NONE) replace(draft, field, random, name.label);
        }
      }
    },
  };
}

const randomInteger: Randomiser = (draft, field, random) => {
  const start = draft.reserve(4);
  draft.bytes.writeInt32LE(random.nextInteger(), start);
  draft.setValue(field, BsonType.int32, start);
};

const randomString: Randomiser = (draft, field, random, label) => {
  const type = draft.typeOf(field);
  if (type === BsonType.array) {
    for (let element = draft.firstChild(field); element !== NONE; element = draft.next(element)) {
      randomString(draft, element, random, label);
    }
    return;
  }
  if (hasValue(draft, field) && type !== BsonType.string)
    throw wrongType(label, type, 'but only text can be randomised as text');
  const length = type === BsonType.string ? characterCount(draft, field) : LENGTH_FOR_NULL;
  const start = draft.reserve(4);
  random.appendText(draft, length);
  draft.endString(start);
  draft.setValue(field, BsonType.string, start);
};

const randomUuid: Randomiser = (draft, field, random) => {
  const start = draft.reserve(4);
  random.appendUuid(draft);
  draft.endString(start);
  draft.setValue(field, BsonType.string, start);
};

/** Counts the bytes that do not continue a UTF-8 sequence. */
function characterCount(draft: Draft, field: Field): number {
  const end = draft.valueEnd(field) - 1;
  let count = 0;
  for (let offset = draft.valueStart(field) + 4; offset < end; offset++) {
    if (((draft.bytes[offset] ?? 0) & 0xc0) !== 0x80) count++;
  }
  return count;
}
