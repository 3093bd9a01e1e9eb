import * as jsonc from 'jsonc-parser';
import { type Findings, Invalid, LIMITS } from './findings.js';

/** A config as written: with lines, repeated keys, the order of all keys and the spelling of numbers. */
export type Tree = { line: number | null } & (
  | { kind: 'object'; entries: Entry[] }
  | { kind: 'list'; items: Tree[] }
  | { kind: 'value'; value: unknown; spelling?: string }
);

export interface Entry {
  key: string;
  line: number | null;
  value: Tree;
}

export const CURLY_QUOTES = /[‘’‚“”„«»]/;
export const STRAIGHTEN_QUOTES = 'Replace them with straight quotes ("); guides and word processors curl them.';
const TOO_DEEP = `The config is nested deeper than the limit of ${LIMITS.nesting} levels.`;

const SYNTAX_ERRORS: Partial<Record<ReturnType<typeof jsonc.printParseErrorCode>, [string, string]>> = {
  InvalidNumberFormat: ['A number is malformed.', 'Write digits only, such as 10000.'],
  PropertyNameExpected: ['A key is expected here.', 'Put keys in double quotes, and remove any doubled comma.'],
  ValueExpected: ['A value is missing.', 'Add it, or remove the key or the extra comma.'],
  ColonExpected: ['A colon is missing.', 'Put one between the key and its value.'],
  CommaExpected: ['A comma is missing.', 'Put one after the previous value.'],
  CloseBraceExpected: ['A closing } is missing.', 'Close every object.'],
  CloseBracketExpected: ['A closing ] is missing.', 'Close every list.'],
  EndOfFileExpected: ['Text follows the end of the config.', 'Remove it, or the } that comes too early.'],
  UnexpectedEndOfComment: ['A comment is never closed.', 'End it with */.'],
  UnexpectedEndOfString: ['A text is never closed.', 'End it with a double quote on the same line.'],
  InvalidUnicode: ['A \\u escape is malformed.', 'Give it four hexadecimal digits, or write the backslash twice.'],
  InvalidEscapeCharacter: ['A text holds a single backslash.', 'Write it twice, as in "logs\\\\d+".'],
  InvalidCharacter: ['A text holds a control character.', 'Remove it, or write a tab as \\t.'],
};

/** JSON with comments and trailing commas. No message holds an excerpt, which could be a credential. */
export function treeOfText(written: string, findings: Findings): Tree {
  const text = withPlainSpaces(withoutCodeFence(written));
  const lineAt = lineFinder(text);
  const tooDeep = offsetBeyondNesting(text);
  if (tooDeep !== null) findings.problemAtLine(lineAt(tooDeep), [], TOO_DEEP, 'Flatten it.');
  else if (text.trim() === '') findings.problem([], 'The file is empty.', 'Write a config with `docferry init`.');
  findings.throwProblems();

  const errors: jsonc.ParseError[] = [];
  const root = jsonc.parseTree(text, errors, { allowTrailingComma: true });
  const lines = text.split('\n');
  let previousLine = -1;
  for (const { error, offset } of errors) {
    const line = lineAt(offset);
    // The parser stumbles on for a line after an error.
    if (line > previousLine + 1) findings.problemAtLine(line, [], ...explain(error, lines[line - 1] ?? ''));
    previousLine = line;
  }
  findings.throwProblems();

  const convert = (node: jsonc.Node | undefined): Tree => {
    if (!node) return { kind: 'value', value: null, line: null };
    const line = lineAt(node.offset);
    const children = node.children ?? [];
    if (node.type === 'array') return { kind: 'list', line, items: children.map(convert) };
    if (node.type !== 'object') {
      return { kind: 'value', line, value: node.value, spelling: text.slice(node.offset, node.offset + node.length) };
    }
    const entries = children.map(({ offset, children: [key, value] = [] }) => {
      return { key: String(key?.value), line: lineAt(offset), value: convert(value) };
    });
    return { kind: 'object', line, entries };
  };
  return convert(root);
}

function explain(error: jsonc.ParseErrorCode, line: string): [string, string] {
  const name = jsonc.printParseErrorCode(error);
  const isAboutQuotes = name === 'InvalidSymbol' || name === 'UnexpectedEndOfString' || name.endsWith('Expected');
  if (isAboutQuotes && CURLY_QUOTES.test(line)) return ['This line has curly quotes.', STRAIGHTEN_QUOTES];
  if (name === 'InvalidSymbol' && /:\s*#####/.test(line)) return ['A ##### is not filled in.', 'Put your value there.'];
  return (
    SYNTAX_ERRORS[name] ?? [
      'This is not JSON.',
      'Put keys, texts and ${VARIABLES} in double quotes, and start comments with //.',
    ]
  );
}

/** The lines stay, so that their numbers hold. */
function withoutCodeFence(text: string): string {
  return text.trimStart().startsWith('```') ? text.replace(/^```\w*$/gm, '') : text;
}

/** Text copied from a web page is indented with no-break spaces. Those inside quotes stay. */
function withPlainSpaces(text: string): string {
  return text.replace(/"(?:[^"\\\n]|\\.)*"?|\/\/.*|[^\S\n ]|\u200b/g, (found) => (/^["/]/.test(found) ? found : ' '));
}

/** Runs before the parser, which recurses. */
function offsetBeyondNesting(text: string): number | null {
  const scanner = jsonc.createScanner(text, true);
  const closers: string[] = [];
  for (scanner.scan(); scanner.getTokenOffset() < text.length; scanner.scan()) {
    const first = text[scanner.getTokenOffset()];
    if (first === '{' || first === '[') closers.push(first === '{' ? '}' : ']');
    else if (first === closers.at(-1)) closers.pop();
    if (closers.length > LIMITS.nesting) return scanner.getTokenOffset();
  }
  return null;
}

function lineFinder(text: string): (offset: number) => number {
  const lines = new Uint32Array(text.length + 1);
  for (let offset = 0, line = 1; offset <= text.length; offset++) {
    lines[offset] = line;
    if (text[offset] === '\n') line++;
  }
  return (offset) => lines[offset] ?? 1;
}

/** The tree of a config that a program built. Instances, such as dates in a filter, stay values. */
export function treeOfValue(value: unknown, depth = 1): Tree {
  if (!Array.isArray(value) && !isPlainObject(value)) return { kind: 'value', line: null, value };
  if (depth > LIMITS.nesting) throw new Invalid(TOO_DEEP, 'Flatten it, and check that it does not contain itself.');
  if (Array.isArray(value)) {
    return { kind: 'list', line: null, items: Array.from(value, (item) => treeOfValue(item, depth + 1)) };
  }
  const entries = Object.entries(value).map(([key, item]) => ({
    key,
    line: null,
    value: treeOfValue(item, depth + 1),
  }));
  return { kind: 'object', line: null, entries };
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}
