import { Invalid } from '../input/findings.js';
import { ANY_BUT_LINE_END, ANY_CHARACTER, propertyMembers, rangeMembers, shorthandClass } from './characters.js';

const CONTROL_ESCAPES = new Map(Object.entries({ t: 9, n: 10, f: 12, r: 13, a: 7, e: 27 }));
const WORD = '[\\p{L}\\p{Nd}_]';
const ANCHORS = new Map(
  Object.entries({
    '^': '^',
    $: '$',
    '\\A': '^',
    '\\z': '$',
    '\\Z': '$',
    '\\b': `(?:(?<=${WORD})(?!${WORD})|(?<!${WORD})(?=${WORD}))`,
    '\\B': `(?:(?<=${WORD})(?=${WORD})|(?<!${WORD})(?!${WORD}))`,
  }),
);
const MOST_REPEATS = 1000;

function malformed(what: string): Invalid {
  return new Invalid(
    `is not a valid regular expression: ${what}.`,
    'It must match whole names, as "tmp_.*" does; put a plain name between \\\\Q and \\\\E.',
  );
}

function untranslatable(what: string): Invalid {
  return new Invalid(`uses ${what}, which docferry cannot translate from Java.`, 'Write the pattern without it.');
}

export function parseJavaRegex(pattern: string): RegexNode {
  return new Parser(withoutQuotations(pattern)).whole();
}

/** Turns what is between `\Q` and `\E` into escapes. */
function withoutQuotations(pattern: string): string {
  return pattern.replace(/\\Q(.*?)(?:\\E|$)|\\./gsu, (found, quotation: string | undefined) => {
    return quotation?.replace(/./gsu, (character) => `\\x{${codeOf(character).toString(16)}}`) ?? found;
  });
}

function codeOf(character: string): number {
  return character.codePointAt(0) ?? 0;
}

class Parser {
  /** The inline flags in force. They last to the end of the enclosing group. */
  private flags = new Set<string>();

  constructor(private rest: string) {}

  whole(): RegexNode {
    const branches = this.branches();
    if (this.rest !== '') throw malformed('a ) has no (');
    return { kind: 'group', opener: PLAIN_GROUP, branches };
  }

  private take(token: RegExp): RegExpExecArray | null {
    if (this.flags.has('x')) this.rest = this.rest.replace(/^(?:[ \t-\r]|#.*)+/, '');
    const match = token.exec(this.rest);
    if (match) this.rest = this.rest.slice(match[0].length);
    return match;
  }

  private branches(): RegexNode[][] {
    let branch: RegexNode[] = [];
    const branches = [branch];
    while (!this.take(/^(?=\)|$)/)) {
      if (this.take(/^\|/)) branches.push((branch = []));
      else if (!this.switchFlags(/^\(\?([a-zA-Z]*)(?:-([a-zA-Z]*))?\)/)) branch.push(this.repeated(this.atom()));
    }
    return branches;
  }

  private switchFlags(token: RegExp): boolean {
    const [found, on = '', off = ''] = this.take(token) ?? [];
    if (found === undefined) return false;
    // `m` and `d` concern line breaks, which names do not have.
    const foreign = /[^ixsmd]/.exec(on + off)?.[0];
    if (foreign !== undefined) throw untranslatable(`the flag ${foreign}`);
    this.flags = new Set([...this.flags, ...on].filter((flag) => !off.includes(flag)));
    return true;
  }

  private repeated(body: RegexNode): RegexNode {
    const [found, low, comma, high] = this.take(/^(?:[*+?]|\{(\d+)(,)?(\d+)?\})/) ?? [];
    if (found === undefined) return body;
    if (this.take(/^[?+]/)?.[0] === '+') throw untranslatable('a possessive quantifier');
    if (low === undefined)
      return { kind: 'repeat', body, min: found === '+' ? 1 : 0, max: found === '?' ? 1 : Infinity };
    const [min, max] = [Number(low), comma ? Number(high ?? Infinity) : Number(low)];
    if (min > max) throw malformed('a count runs backwards');
    if (Number(high ?? low) > MOST_REPEATS) throw untranslatable(`a count above ${MOST_REPEATS}`);
    return { kind: 'repeat', body, min, max };
  }

  private atom(): RegexNode {
    const anchor = ANCHORS.get(this.take(/^(?:[$^]|\\[AzZbB])/)?.[0] ?? '');
    if (anchor !== undefined) return { kind: 'anchor', source: anchor };
    if (this.rest.startsWith('(')) return this.group();
    if (this.take(/^[*+?{]/)) throw malformed('a *, +, ? or { has nothing to repeat');
    if (this.take(/^\./)) return { kind: 'character', source: this.flags.has('s') ? ANY_CHARACTER : ANY_BUT_LINE_END };
    const member = this.member();
    if (typeof member === 'string') return { kind: 'character', source: member };
    const members = rangeMembers(member, member, this.flags.has('i'));
    return { kind: 'character', source: /^[a-z]{2}$/i.test(members) ? `[${members}]` : members };
  }

  private group(): RegexNode {
    const outerFlags = this.flags;
    if (this.take(/^\(\?>/)) throw untranslatable('an atomic group');
    const lookaround = this.take(/^\(\?<?[=!]/)?.[0];
    const isOpen =
      lookaround !== undefined ||
      this.switchFlags(/^\(\?([a-zA-Z]*)(?:-([a-zA-Z]*))?:/) ||
      this.take(/^\((?:\?<[a-zA-Z][a-zA-Z\d]*>|(?!\?))/);
    if (!isOpen) throw malformed('a group starts with an unknown (?');
    const branches = this.branches();
    if (!this.take(/^\)/)) throw malformed('a ( is never closed');
    this.flags = outerFlags;
    return { kind: 'group', opener: lookaround ?? PLAIN_GROUP, branches };
  }

  /** One code point, or the source of a class. */
  private member(): number | string {
    if (this.take(/^\[/)) return this.characterClass();
    if (this.take(/^\\/)) return this.escape();
    const character = this.take(/^./su)?.[0];
    if (character === undefined) throw malformed('a [ is never closed');
    return codeOf(character);
  }

  private characterClass(): string {
    if (/^:\^?[a-z]+:\]/.test(this.rest)) {
      throw new Invalid('has a class like [:alpha:], which Java reads as single letters.', 'Write \\\\p{Alpha}.');
    }
    const negation = this.take(/^\^/) ? '^' : '';
    const operands: string[] = [];
    let members = '';
    // A ] that comes first is a member.
    while ((members === '' && operands.length === 0) || !this.take(/^\]/)) {
      if (this.take(/^&&/)) {
        operands.push(members);
        members = '';
      } else {
        members += this.range();
      }
    }
    if (operands.length === 0) return `[${negation}${members}]`;
    operands.push(members);
    if (operands.includes('')) throw untranslatable('an && with an empty side');
    return `[${negation}${operands.map((operand) => `[${operand}]`).join('&&')}]`;
  }

  private range(): string {
    const low = this.member();
    if (typeof low === 'string') return low;
    const high = this.take(/^-(?![[\]])/) ? this.member() : low;
    if (typeof high === 'string' || high < low) throw malformed('a range in [ ] has no valid end');
    return rangeMembers(low, high, this.flags.has('i'));
  }

  private escape(): number | string {
    const [found, ...digits] = /^(?:x([\da-fA-F]{2})|x\{([\da-fA-F]+)\}|u([\da-fA-F]{4}))/.exec(this.rest) ?? [];
    const [escape] = found ? [found] : (/^(?:0[0-3]?[0-7]{1,2}|c.|[pP](?:\{[^}]*\}|\w)|.)/su.exec(this.rest) ?? []);
    if (escape === undefined) throw malformed('it ends in a backslash');
    this.rest = this.rest.slice(escape.length);

    if (found) {
      const code = parseInt(digits.join(''), 16);
      if (code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff)) throw untranslatable('an escape that is no character');
      return code;
    }
    if (/^0./.test(escape)) return parseInt(escape, 8);
    if (/^c./su.test(escape)) return codeOf(escape.slice(1)) ^ 0x40;
    if (/^[pP]./.test(escape)) {
      const members = propertyMembers(escape.slice(1).replace(/[{}]/g, ''), this.flags.has('i'));
      if (members === null) throw untranslatable('a \\p property other than a POSIX class or a Unicode category');
      return `[${escape.startsWith('P') ? '^' : ''}${members}]`;
    }
    if (/^[1-9k]$/.test(escape)) throw untranslatable('a back-reference');
    if (!/^[a-zA-Z0]$/.test(escape)) return codeOf(escape);
    const known = CONTROL_ESCAPES.get(escape) ?? shorthandClass(escape);
    if (known === null) throw untranslatable(`the escape \\${escape}`);
    return known;
  }
}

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
