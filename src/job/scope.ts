/** `tolerance` is a kind of difference that does not count against the verdict. */
export type RuleKind = 'filter' | 'exclusion' | 'modifier' | 'accepted-loss' | 'tolerance';

/** A setting by which the destination is not a whole and exact copy. */
export interface ScopeRule {
  kind: RuleKind;
  /** What it applies to, such as `shop.orders` or `shop.*`. */
  subject: string;
  text: string;
}

/** What a change ticket must say of a job's config. It holds no credentials. */
export interface JobScope {
  servers: { role: 'source' | 'destination'; label: string; address: string }[];
  rules: ScopeRule[];
  /** Rules that were too many or too long for a status. */
  rulesOmitted?: number;
}

/** Characters of rules. A heartbeat is sent twice a second, and a result once. */
const ROOM = { heartbeat: 2000, result: 100_000 };

/** Keeps the rules that fit. None is cut, since a part of a filter would read as another filter. */
export function abridged(scope: JobScope, carrier: keyof typeof ROOM): JobScope {
  let room = ROOM[carrier];
  const rules = scope.rules.filter((rule) => {
    const { length } = JSON.stringify(rule);
    if (length > room) return false;
    room -= length;
    return true;
  });
  const rulesOmitted = scope.rules.length - rules.length;
  return rulesOmitted > 0 ? { ...scope, rules, rulesOmitted } : scope;
}

/** Accepted losses and tolerances may be edited between two runs, and what the first did under its own stays done. */
export function carriedOn(earlier: JobScope | undefined, present: JobScope): JobScope {
  const rules = [...(earlier?.rules ?? []), ...present.rules];
  return { ...present, rules: [...new Map(rules.map((rule) => [JSON.stringify(rule), rule])).values()] };
}

export function rulesOf(kind: RuleKind, subject: string, texts: (string | false | null)[]): ScopeRule[] {
  return texts.flatMap((text) => (text ? { kind, subject, text } : []));
}

/** So many names still fit into a job's record and into its result. */
const MAX_NAMES = 2000;

export interface NameList {
  count: number;
  /** The first of them. */
  names: string[];
}

export function nameListOf(names: string[]): NameList | undefined {
  return names.length > 0 ? { count: names.length, names: names.slice(0, MAX_NAMES) } : undefined;
}
