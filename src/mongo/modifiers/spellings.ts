import { BsonType } from '../../bson/elements.js';
import type { Modifiers } from '../../spec/mongo-spec.js';
import { type Draft, type Field, NONE, ROOT } from './draft.js';
import { hiddenFields, transfersOf } from './effects.js';
import { formerNamesOf } from './exposure.js';
import { hasValue } from './paths.js';

const LOWER_CASE_BIT = 0x20;
const FIRST_NON_ASCII = 0x80;

/** Finds what is left of a hidden field after the steps, because the document spells its name in another way. */
export class OtherSpellings {
  private readonly sought: string[];
  /** Names that the config spells out, so that it means them as they are. */
  private readonly meant: Set<string>;

  constructor(
    modifiers: Modifiers,
    readonly field: string,
  ) {
    this.sought = [...new Set(formerNamesOf(modifiers, field).map(folded))];
    this.meant = new Set([
      ...hiddenFields(modifiers).flatMap((name) => formerNamesOf(modifiers, name)),
      ...transfersOf(modifiers).map(({ to }) => to),
    ]);
  }

  /** The path of the first such field that has a value. */
  findIn(draft: Draft): string | null {
    for (const name of this.sought) {
      const found = this.search(draft, ROOT, name, []);
      if (found !== null) return found;
    }
    return null;
  }

  /** `rest` is the folded path from `container` on, and `way` has the names that led there. */
  private search(draft: Draft, container: Field, rest: string, way: string[]): string | null {
    const type = draft.typeOf(container);
    if (type !== BsonType.document && type !== BsonType.array) return null;
    const throughElements = type === BsonType.array && !/^\d+(\.|$)/.test(rest);
    const initial = rest.charCodeAt(0);
    for (let child = draft.firstChild(container); child !== NONE; child = draft.next(child)) {
      let found: string | null = null;
      if (throughElements) found = this.search(draft, child, rest, way);
      else if (mayFoldAlike(draft.initialOf(child), initial)) found = this.examine(draft, child, rest, way);
      if (found !== null) return found;
    }
    return null;
  }

  private examine(draft: Draft, field: Field, rest: string, way: string[]): string | null {
    const name = draft.nameOf(field);
    const own = name === rest ? name : folded(name);
    if (rest.startsWith(`${own}.`)) return this.search(draft, field, rest.slice(own.length + 1), [...way, name]);
    if (own !== rest || !hasValue(draft, field)) return null;
    const path = [...way, name].join('.');
    // A name with a dot is reached only as a whole top-level key.
    const isReached = way.length === 0 || ![...way, name].some((it) => it.includes('.'));
    return isReached && this.meant.has(path) ? null : path;
  }
}

/** Without letter case, and without what separates words. A leading underscore counts, or `id` would be `_id`. */
function folded(path: string): string {
  return path.toLowerCase().replace(/(?<=[^._ -])[_ -]+/g, '');
}

/** Spares nearly every field the decoding of its name. */
function mayFoldAlike(a: number, b: number): boolean {
  return (a | LOWER_CASE_BIT) === (b | LOWER_CASE_BIT) || a >= FIRST_NON_ASCII || b >= FIRST_NON_ASCII;
}
