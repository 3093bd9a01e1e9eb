/** Java's POSIX classes, which hold ASCII only. */
const POSIX_CLASSES = new Map(
  Object.entries({
    Lower: 'a-z',
    Upper: 'A-Z',
    ASCII: '\\x00-\\x7f',
    Alpha: 'a-zA-Z',
    Digit: '0-9',
    Alnum: 'a-zA-Z0-9',
    Punct: '\\x21-\\x2f\\x3a-\\x40\\x5b-\\x60\\x7b-\\x7e',
    Graph: '\\x21-\\x7e',
    Print: '\\x20-\\x7e',
    Blank: '\\x20\\t',
    Cntrl: '\\x00-\\x1f\\x7f',
    XDigit: '0-9a-fA-F',
    Space: '\\x20\\t-\\r',
  }),
);

/** What `\d`, `\w`, `\s`, `\h` and `\v` hold. The capital letter is the complement. */
const SHORTHANDS = new Map(
  Object.entries({
    d: '0-9',
    w: 'a-zA-Z0-9_',
    s: '\\x20\\t-\\r',
    h: '\\x20\\t\\u{a0}\\u{1680}\\u{180e}\\u{2000}-\\u{200a}\\u{202f}\\u{205f}\\u{3000}',
    v: '\\n-\\r\\u{85}\\u{2028}\\u{2029}',
  }),
);

export const ANY_CHARACTER = '[\\x00-\\u{10ffff}]';
export const ANY_BUT_LINE_END = '[^\\n\\r\\u{85}\\u{2028}\\u{2029}]';

export function shorthandClass(letter: string): string | null {
  const members = SHORTHANDS.get(letter.toLowerCase());
  return members === undefined ? null : `[${letter === letter.toLowerCase() ? '' : '^'}${members}]`;
}

/** The members of `\p{name}`, or null for a property that JavaScript lacks. */
export function propertyMembers(name: string, ignoreCase: boolean): string | null {
  const posix = POSIX_CLASSES.get(ignoreCase && (name === 'Lower' || name === 'Upper') ? 'Alpha' : name);
  if (posix !== undefined) return posix;
  const category = /^(?:Is)?(L[ultmo]?|M[nce]?|N[dlo]?|P[cdseifo]?|S[mcko]?|Z[slp]?|C[cf])$/.exec(name)?.[1];
  if (category === undefined) return null;
  return `\\p{${ignoreCase && /^L[ult]$/.test(category) ? 'LC' : category}}`;
}

export function literal(codePoint: number): string {
  const character = String.fromCodePoint(codePoint);
  if (/\w/.test(character)) return character;
  return codePoint < 0x80 ? `\\x${codePoint.toString(16).padStart(2, '0')}` : `\\u{${codePoint.toString(16)}}`;
}

/** The members of a range. Java ignores the case of ASCII letters only, and may do so in a part of the pattern. */
export function rangeMembers(low: number, high: number, ignoreCase: boolean): string {
  const range = (from: number, to: number): string => {
    if (from > to) return '';
    return from === to ? literal(from) : `${literal(from)}-${literal(to)}`;
  };
  if (!ignoreCase) return range(low, high);
  const lowered = range(Math.max(low, 0x41) + 0x20, Math.min(high, 0x5a) + 0x20);
  const raised = range(Math.max(low, 0x61) - 0x20, Math.min(high, 0x7a) - 0x20);
  return range(low, high) + lowered + raised;
}
