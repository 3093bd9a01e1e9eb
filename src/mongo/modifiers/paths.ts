import { BsonType } from '../../bson/elements.js';
import type { Loss } from '../../engine/losses.js';
import { type Draft, type Field, NONE, ROOT } from './draft.js';
import { ModifierRejection, rejectionFor, wrongType } from './losses.js';

/** The way to a field: one segment for each level, linked to the next. */
export interface Segment {
  /** The whole name as the config has it, for messages. */
  label: string;
  text: string;
  name: Buffer;
  /** In an array, digits pick one element. Any other name goes through all elements. */
  isPosition: boolean;
  /** How many segments come before this one. */
  depth: number;
  next: Segment | null;
}

/** A name from the config: a top-level key where the document has one, else a dotted path. */
export class FieldName {
  private readonly literal: Segment;
  private readonly dotted: Segment;

  constructor(readonly label: string) {
    const chain = ([part = '', ...rest]: string[], depth: number): Segment => ({
      label,
      text: part,
      name: Buffer.from(part),
      isPosition: /^(0|[1-9]\d*)$/.test(part),
      depth,
      next: rest.length > 0 ? chain(rest, depth + 1) : null,
    });
    this.literal = chain([label], 0);
    this.dotted = chain(label.split('.'), 0);
  }

  pathIn(draft: Draft): Segment {
    return this.dotted.next && find(draft, ROOT, this.literal) !== NONE ? this.literal : this.dotted;
  }

  /** A step that hides a field takes both readings, or one of them would let a real value through. */
  pathsIn(draft: Draft): Segment[] {
    const path = this.pathIn(draft);
    return path === this.dotted ? [path] : [path, this.dotted];
  }
}

/** The field that a step sets. With `loss`, the config neither shows nor accepts that it replaces a value. */
export class Target extends FieldName {
  constructor(
    label: string,
    private readonly loss: Loss | null,
  ) {
    super(label);
  }

  /** Comes before `value` takes the place of `old`. */
  admit(draft: Draft, old: Field, value: Field): void {
    if (!this.loss || !hasValue(draft, old)) return;
    // An empty document holds nothing to lose. A rollback meets one where a step had created the parent.
    if (draft.typeOf(old) === BsonType.document && draft.firstChild(old) === NONE) return;
    if (!draft.rawValue(old).equals(draft.rawValue(value))) throw rejectionFor(this.loss);
  }

  /** Sets the one field at the path, which is made with its parents if need be. */
  set(draft: Draft, container: Field, path: Segment, value: Field): void {
    const field = fieldToWrite(draft, container, path);
    this.admit(draft, field, value);
    draft.copyValue(value, field);
  }
}

/** With a repeated name, changing one field would let the other through as it is. */
export function find(draft: Draft, container: Field, { name, label }: Segment): Field {
  const field = draft.findFrom(draft.firstChild(container), name);
  if (field !== NONE && draft.findFrom(draft.next(field), name) !== NONE) {
    throw new ModifierRejection(`Field "${label}" is ambiguous, because the document repeats a name`);
  }
  return field;
}

export function findOrAdd(draft: Draft, container: Field, segment: Segment): Field {
  const field = find(draft, container, segment);
  if (field !== NONE) return field;
  if (draft.typeOf(container) === BsonType.array) {
    throw new ModifierRejection(`Field "${segment.label}" names a position that its array lacks`);
  }
  return draft.add(container, segment.name);
}

/** As `$unset` does, an array keeps a null, so that later elements keep their positions. */
export function unset(draft: Draft, container: Field, field: Field): void {
  if (draft.typeOf(container) === BsonType.array) draft.setValue(field, BsonType.null, draft.end);
  else draft.remove(container, field);
}

export function hasValue(draft: Draft, field: Field): boolean {
  return field !== NONE && draft.typeOf(field) !== BsonType.null && draft.typeOf(field) !== BsonType.undefined;
}

/** Whether the segment is looked up in the field itself. */
export function holds(draft: Draft, field: Field, segment: Segment): boolean {
  const type = draft.typeOf(field);
  return type === BsonType.document || (type === BsonType.array && segment.isPosition);
}

export function lastOf(path: Segment): Segment {
  return path.next ? lastOf(path.next) : path;
}

/** The first segment of `path` that does not lead into a parent which it shares with `other`. */
export function beyondShared(path: Segment, other: Segment): Segment {
  return path.next && other.next && path.text === other.text ? beyondShared(path.next, other.next) : path;
}

/**
 * Follows `path` from `field`, and adds every container in which `stop` would be looked up to `found`. Returns
 * whether the path went through an array.
 */
export function collectContainers(draft: Draft, field: Field, path: Segment, stop: Segment, found: Field[]): boolean {
  if (holds(draft, field, path)) {
    if (path === stop || !path.next) {
      found.push(field);
      return false;
    }
    const child = find(draft, field, path);
    return child !== NONE && collectContainers(draft, child, path.next, stop, found);
  }
  if (draft.typeOf(field) !== BsonType.array) return false;
  for (let element = draft.firstChild(field); element !== NONE; element = draft.next(element)) {
    collectContainers(draft, element, path, stop, found);
  }
  return true;
}

/** Adds the path's values, other than nulls, to `found`. Returns whether the path went through an array. */
export function collectValues(draft: Draft, container: Field, path: Segment, found: Field[]): boolean {
  if (!path.next) {
    const field = find(draft, container, path);
    if (hasValue(draft, field)) found.push(field);
    return false;
  }
  const last = lastOf(path);
  const parents: Field[] = [];
  const crossedArray = collectContainers(draft, container, path, last, parents);
  for (const parent of parents) collectValues(draft, parent, last, found);
  return crossedArray;
}

function fieldToWrite(draft: Draft, container: Field, path: Segment): Field {
  if (!holds(draft, container, path)) {
    throw wrongType(parentLabel(path), draft.typeOf(container), `so "${path.label}" cannot be set`);
  }
  const existed = path.next && find(draft, container, path) !== NONE;
  const field = findOrAdd(draft, container, path);
  if (!path.next) return field;
  if (!existed) {
    const start = draft.reserve(4);
    draft.endContainer(start);
    draft.setValue(field, BsonType.document, start);
  }
  return fieldToWrite(draft, field, path.next);
}

function parentLabel({ label, depth }: Segment): string {
  return label.split('.').slice(0, depth).join('.');
}
