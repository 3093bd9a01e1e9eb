import { BsonType } from '../../bson/elements.js';
import { type Draft, type Field, NONE, ROOT } from './draft.js';
import { beyondShared, collectValues, FieldName, find, holds, type Segment, type Target } from './paths.js';

/** Makes a field's value from its sources' values, or NONE to leave the field alone. */
export type Producer = (draft: Draft, values: Field[], crossedArray: boolean) => Field;

/**
 * Sets a target field from source fields. A target inside an array is set in every element. Each source is read from
 * the innermost parent that it shares with the target, so `items.label` is made from the same element's `items.sku`.
 */
export class Derivation {
  private readonly sources: FieldName[];
  /** The containers on the way to the target being set, by depth. */
  private readonly parents: Field[] = [];

  constructor(
    private readonly target: Target,
    sources: string[],
    private readonly produce: Producer,
  ) {
    this.sources = sources.map((source) => new FieldName(source));
  }

  apply(draft: Draft): void {
    const target = this.target.pathIn(draft);
    const sources = this.sources.map((source) => beyondShared(source.pathIn(draft), target));
    this.visit(draft, ROOT, target, sources);
  }

  private visit(draft: Draft, field: Field, path: Segment, sources: Segment[]): void {
    if (holds(draft, field, path)) {
      this.parents[path.depth] = field;
      const child = path.next ? find(draft, field, path) : NONE;
      if (path.next && child !== NONE) this.visit(draft, child, path.next, sources);
      else this.write(draft, field, path, sources, path.depth);
    } else if (draft.typeOf(field) === BsonType.array) {
      for (let element = draft.firstChild(field); element !== NONE; element = draft.next(element)) {
        const type = draft.typeOf(element);
        if (type === BsonType.document || type === BsonType.array) this.visit(draft, element, path, sources);
      }
    } else {
      this.write(draft, field, path, sources, path.depth - 1);
    }
  }

  /** Parents deeper than `deepest` do not exist, and neither do the sources inside them. */
  private write(draft: Draft, container: Field, path: Segment, sources: Segment[], deepest: number): void {
    const values: Field[] = [];
    let crossedArray = false;
    for (const source of sources) {
      if (source.depth > deepest) continue;
      if (collectValues(draft, this.parents[source.depth] ?? ROOT, source, values)) crossedArray = true;
    }
    const value = this.produce(draft, values, crossedArray);
    if (value !== NONE) this.target.set(draft, container, path, value);
  }
}
