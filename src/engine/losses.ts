/** What a migration would lose, leak or falsify. Each loss has a name, by which the config can accept it. */

export interface Loss {
  /** For `acceptLoss`. */
  name: string;
  /** The name without its collection. */
  part: string;
  accepted: boolean;
  /** Two sentences: what cannot be held, and what docferry does once that is accepted. */
  what: string;
  then: string;
}

/** `owner` is the collection, table or database that has the part. */
export function lossIn(
  { acceptLoss }: { acceptLoss: readonly string[] },
  owner: string,
  part: string,
  what: string,
  then: string,
): Loss {
  const name = `${owner}:${part}`;
  return { name, part, what, then, accepted: acceptLoss.some((pattern) => fitsWildcards(name, pattern)) };
}

/** `*` stands for any text. */
export function fitsWildcards(name: string, pattern: string): boolean {
  const [head = '', ...rest] = pattern.split('*');
  const tail = rest.pop();
  if (tail === undefined) return name === pattern;
  let at = name.startsWith(head) ? head.length : Infinity;
  for (const part of rest) at = name.includes(part, at) ? name.indexOf(part, at) + part.length : Infinity;
  return name.endsWith(tail) && at <= name.length - tail.length;
}
