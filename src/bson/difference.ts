import { rawDocument } from './build.js';
import { type Element, elementsOf, isContainer, type RawValue } from './elements.js';
import { exactNumber } from './numbers.js';

export type Variant = 'value' | 'field-order' | 'number-type';

export interface Difference {
  /** The gravest kind found. */
  variant: Variant;
  /** Dotted paths. For field order, the path of the document whose fields moved; `.` is the top level. */
  paths: string[];
}

const GRAVEST_FIRST: Variant[] = ['value', 'number-type', 'field-order'];
const MAX_PATHS = 20;
const MAX_PATH_LENGTH = 300;

/** Null when the documents are equal, or differ only in tolerated ways. */
export function differenceOf(expected: Buffer, actual: Buffer, tolerated: readonly Variant[] = []): Difference | null {
  return valueDifference(rawDocument(expected), rawDocument(actual), tolerated);
}

export function valueDifference(
  expected: RawValue,
  actual: RawValue,
  tolerated: readonly Variant[],
): Difference | null {
  if (expected.equals(actual)) return null;
  const variants = new Set<Variant>();
  const paths = new Set<string>();
  walk(expected, actual, '', (variant, path) => {
    if (tolerated.includes(variant)) return;
    variants.add(variant);
    if (paths.size < MAX_PATHS) paths.add(path.slice(0, MAX_PATH_LENGTH) || '.');
  });
  const variant = GRAVEST_FIRST.find((candidate) => variants.has(candidate));
  return variant ? { variant, paths: [...paths] } : null;
}

/** Reports at least once for values whose bytes differ. */
function walk(
  expected: RawValue,
  actual: RawValue,
  path: string,
  report: (variant: Variant, path: string) => void,
): void {
  if (expected.equals(actual)) return;
  if (expected.type !== actual.type || !isContainer(expected)) {
    const number = expected.type === actual.type ? null : exactNumber(expected);
    return report(number !== null && number === exactNumber(actual) ? 'number-type' : 'value', path);
  }
  const pathTo = ({ name }: Element): string => (path ? `${path}.${name}` : name);
  const left = byOccurrence(expected);
  const right = byOccurrence(actual);
  for (const [id, element] of left) {
    const twin = right.get(id);
    if (twin) walk(element.value, twin.value, pathTo(element), report);
    else report('value', pathTo(element));
  }
  for (const [id, element] of right) if (!left.has(id)) report('value', pathTo(element));
  const sharedOrder = [...right.keys()].filter((id) => left.has(id));
  if ([...left.keys()].filter((id) => right.has(id)).some((id, index) => id !== sharedOrder[index])) {
    report('field-order', path);
  }
}

/** Fields by the bytes of their names. A repeated name is told apart by how often it has occurred. */
function byOccurrence(container: RawValue): Map<string, Element> {
  const fields = new Map<string, Element>();
  const seen = new Map<string, number>();
  for (const element of elementsOf(container.bytes)) {
    const name = element.bytes.toString('latin1', 1, element.bytes.length - element.value.bytes.length);
    const occurrence = (seen.get(name) ?? 0) + 1;
    seen.set(name, occurrence);
    fields.set(name + String(occurrence), element);
  }
  return fields;
}
