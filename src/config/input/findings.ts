import { distance } from 'fastest-levenshtein';
import { DocferryError } from '../../messages/errors.js';
import { scrub } from '../../messages/redaction.js';

export type Path = readonly (string | number)[];

/** What is wrong with one value. Neither text may quote it, except through `quoted`. */
export class Invalid extends Error {
  constructor(
    message: string,
    readonly remedy: string,
  ) {
    super(message);
  }
}

interface Finding {
  line: number | null;
  key: string;
  text: string;
  remedy: string | null;
}

/** Masking a shorter secret would garble the message, and so give the secret away. */
const SHORTEST_MASKED_SECRET = 4;

/** Collects the problems and warnings of one config, so that the user sees all of them at once. */
export class Findings {
  readonly sensitive: string[] = [];
  private readonly problems: Finding[] = [];
  private readonly notes = new Map<string, { first: Finding; others: number }>();
  private readonly lines = new Map<string, number>();
  private readonly broken = new Set<string>();

  /** `origin` starts each message. `keyNames` renames keys that the user gave in another way, such as by a flag. */
  constructor(
    private readonly origin: string | null,
    private readonly keyNames: ReadonlyMap<string, string> = new Map(),
  ) {}

  get isFromFile(): boolean {
    return this.origin !== null;
  }

  locate(path: Path, line: number | null): void {
    if (line !== null) this.lines.set(JSON.stringify(path), line);
  }

  /** Only the first problem at or above a path is kept: later ones follow from it. */
  problem(path: Path, text: string, remedy: string): void {
    if (this.isBroken(path)) return;
    this.excuse(path);
    this.problems.push(this.finding(path, text, remedy));
  }

  /** Drops later problems at and below a path, whose cause has been reported elsewhere. */
  excuse(path: Path): void {
    this.broken.add(JSON.stringify(path));
  }

  /** A problem that leaves the value at the path usable. */
  problemAtLine(line: number | null, path: Path, text: string, remedy: string): void {
    this.problems.push({ ...this.finding(path, text, remedy), line });
  }

  /** Runs `read`, and turns its `Invalid` into a problem. */
  attempt<T>(path: Path, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof Invalid)) throw error;
      this.problem(path, error.message, error.remedy);
      return undefined;
    }
  }

  isBroken(path: Path): boolean {
    return this.broken.size > 0 && lineage(path).some((ancestor) => this.broken.has(ancestor));
  }

  /** The same warning about the same key of many tasks is given once. */
  warn(path: Path, text: string): void {
    const kind = JSON.stringify([path.filter((step) => typeof step === 'string'), text]);
    const note = this.notes.get(kind);
    if (note) note.others++;
    else this.notes.set(kind, { first: this.finding(path, text, null), others: 0 });
  }

  warnings(): string[] {
    return [...this.notes.values()]
      .sort((a, b) => byLine(a.first, b.first))
      .map(({ first, others }) => this.render(others ? { ...first, key: `${first.key} (and ${others} more)` } : first));
  }

  throwProblems(): void {
    const [first, ...others] = this.problems.sort(byLine);
    if (!first) return;
    if (others.length === 0) {
      throw new DocferryError('usage', this.render({ ...first, remedy: null }), this.masked(first.remedy ?? ''));
    }
    const lines = this.problems.slice(0, LIMITS.problemsShown).map((problem) => `  ${this.render(problem)}`);
    if (this.problems.length > lines.length) lines.push(`  and ${this.problems.length - lines.length} more`);
    const heading = `${printable(this.origin ?? 'The command')} has ${this.problems.length} problems:`;
    throw new DocferryError('usage', [heading, ...lines].join('\n'), 'Fix each of them and try again.');
  }

  private finding(path: Path, text: string, remedy: string | null): Finding {
    const line = lineage(path).reduce<number | null>((found, ancestor) => this.lines.get(ancestor) ?? found, null);
    const key = pathText(path);
    return { line, key: this.keyNames.get(key.replace(/\[\d+\]$/, '')) ?? key, text, remedy };
  }

  private render({ line, key, text, remedy }: Finding): string {
    const place = this.origin === null ? '' : `${printable(this.origin)}${line === null ? '' : `:${line}`}: `;
    return place + this.masked([key, text, remedy].filter(Boolean).join(' '));
  }

  private masked(text: string): string {
    const sensitive = this.sensitive.filter((secret) => secret.length >= SHORTEST_MASKED_SECRET);
    return printable(scrub(text, { sensitive }));
  }
}

function byLine(a: Finding, b: Finding): number {
  return (a.line ?? 0) - (b.line ?? 0);
}

function lineage(path: Path): string[] {
  return Array.from({ length: path.length + 1 }, (_, length) => JSON.stringify(path.slice(0, length)));
}

function printable(text: string): string {
  return scrub(text, { sensitive: [] }).replace(/[\p{Cc}\p{Cf}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}

export function pathText(path: Path): string {
  return path
    .map((step, index) => {
      if (typeof step === 'number') return `[${step}]`;
      return /^[\w$-]{1,40}$/.test(step) ? `${index === 0 ? '' : '.'}${step}` : `[${quoted(step)}]`;
    })
    .join('');
}

/** A user's name for something, in quotes. Text that could be a URL or a key is withheld. */
export function quoted(text: string): string {
  return text.length > 40 || /[:@=]/.test(text) ? '"…"' : JSON.stringify(text);
}

/** The candidate that `text` is most likely a typo of. */
export function nearest(text: string, candidates: Iterable<string>): string | null {
  let best: string | null = null;
  let least = Math.max(2, Math.floor(text.length / 3)) + 1;
  for (const candidate of candidates) {
    const apart = distance(text.slice(0, 100).toLowerCase(), candidate.toLowerCase());
    if (apart < least && apart < candidate.length) [best, least] = [candidate, apart];
  }
  return best;
}

export function suggestion(text: string, candidates: readonly string[], what: string): string {
  const near = nearest(text, candidates);
  return near === null ? `${what}: ${candidates.map(quoted).join(', ')}.` : `Did you mean ${quoted(near)}?`;
}

export const LIMITS = {
  fileBytes: 1024 * 1024,
  /** Objects and lists inside each other, in the config and in a filter. */
  nesting: 64,
  nameLength: 64,
  patternLength: 1000,
  problemsShown: 50,
} as const;
