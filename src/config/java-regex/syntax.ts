/** A parsed regex. A `character` matches one code point; its source is a JavaScript class or literal. */
export type RegexNode =
  | { kind: 'character'; source: string }
  | { kind: 'anchor'; source: string }
  | { kind: 'group'; opener: string; branches: RegexNode[][] }
  | { kind: 'repeat'; body: RegexNode; min: number; max: number };

export const PLAIN_GROUP = '(?:';
/** `v` gives nested classes and intersections, as Java has them. */
export const FLAGS = 'v';

/** Only whether a whole name matches counts, so lazy and greedy repeats are the same. */
export function sourceOf(node: RegexNode): string {
  if (node.kind === 'group') {
    return `${node.opener}${node.branches.map((branch) => branch.map(sourceOf).join('')).join('|')})`;
  }
  if (node.kind !== 'repeat') return node.source;
  const body = node.body.kind === 'character' ? node.body.source : `${PLAIN_GROUP}${sourceOf(node.body)})`;
  return `${body}{${node.min},${node.max === Infinity ? '' : node.max}}`;
}
