import type { CallExpression, Expression, NewExpression, Node, ObjectExpression, SpreadElement } from 'acorn';
import { Invalid, LIMITS, quoted } from '../input/findings.js';
import { CURLY_QUOTES, STRAIGHTEN_QUOTES, type Tree } from '../input/tree.js';
import { acorn, bson } from './filter-libraries.js';
import { construct, EXTENDED_JSON_KEYS, extendedJsonValue, numberOf, regexOf, shellValue } from './filter-values.js';

const RUNS_CODE = ['$where', '$function', '$accumulator', '$code'];
const CHANGES_BY_ITSELF = ['$rand', '$sampleRate', '$$NOW', '$$CLUSTER_TIME'];
const EXAMPLE = 'Write a query such as { price: { $lt: 24 } }.';

/** The text of a filter that is given as a text or as an object. */
export function filterText(tree: Tree, expand: (text: string) => string): string {
  if (tree.kind === 'value' && typeof tree.value === 'string') return expand(tree.value);
  if (tree.kind !== 'object') throw new Invalid('must be a text or an object.', EXAMPLE);
  const write = (node: Tree): string => {
    if (node.kind === 'list') return `[${node.items.map(write).join(',')}]`;
    if (node.kind === 'object') {
      return `{${node.entries.map(({ key, value }) => `${JSON.stringify(key)}:${write(value)}`).join(',')}}`;
    }
    if (typeof node.value === 'string') return JSON.stringify(expand(node.value));
    if (['undefined', 'function', 'symbol'].includes(typeof node.value)) {
      throw new Invalid(`holds a value of type ${typeof node.value}.`, 'Give a value that BSON can store.');
    }
    return node.spelling ?? bson().EJSON.stringify(node.value, { relaxed: false });
  };
  return write(tree);
}

/**
 * A query in shell syntax or Extended JSON as BSON in base64, or null when it selects everything. The text is parsed
 * and never run. The structure is read here because JavaScript's objects and numbers would lose the order of keys such
 * as "2" and "1", and the difference between 1 and 1.0.
 */
export function compileFilter(text: string): string | null {
  if (text.trim() === '') return null;
  const query = new FilterReader(`(${text}\n)`).read();
  if (!(query instanceof Map)) throw new Invalid('is not a query document.', EXAMPLE);
  return query.size === 0 ? null : Buffer.from(bson().serialize(query)).toString('base64');
}

class FilterReader {
  constructor(private readonly source: string) {}

  read(): unknown {
    try {
      const [statement, ...others] = acorn().parse(this.source, { ecmaVersion: 'latest' }).body;
      if (statement?.type !== 'ExpressionStatement' || others.length > 0) return null;
      return this.value(statement.expression, 1);
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
      if (CURLY_QUOTES.test(this.source)) throw new Invalid('has curly quotes.', STRAIGHTEN_QUOTES);
      const { pos = 0 } = error as { pos?: number };
      throw new Invalid(
        `has a syntax error ${pos >= this.source.length - 1 ? 'at its end' : `at character ${pos}`}.`,
        'Close every bracket and quote, and put dotted names in quotes.',
      );
    }
  }

  private value(node: Expression | SpreadElement | null, depth: number): unknown {
    if (depth > LIMITS.nesting) throw new Invalid(`is nested deeper than ${LIMITS.nesting} levels.`, 'Flatten it.');
    if (node?.type === 'ObjectExpression') return this.document(node, depth);
    if (node?.type === 'ArrayExpression') return node.elements.map((item) => this.value(item, depth + 1));
    if (node?.type === 'CallExpression' || node?.type === 'NewExpression') return this.call(node);
    if (node?.type === 'Literal' && node.regex) return regexOf(node.regex.pattern, node.regex.flags);
    if (node?.type === 'Literal' && typeof node.value !== 'number' && typeof node.value !== 'bigint') {
      return typeof node.value === 'string' ? repeatable(node.value) : node.value;
    }
    const text = node ? this.textOf(node) : '';
    if (text === 'MinKey' || text === 'MaxKey') return construct(text, []);
    const number = numberOf(text);
    if (number !== null) return number;
    throw new Invalid(
      `has code or a bare word${node ? ` at character ${node.start}` : ''}, where a value belongs.`,
      'Put text in quotes, and write values out: a filter is never run as code.',
    );
  }

  private document(node: ObjectExpression, depth: number): unknown {
    const fields = new Map<string, unknown>();
    for (const property of node.properties) {
      if (property.type !== 'Property' || property.computed) throw new Invalid('has a computed key.', EXAMPLE);
      const { key, value } = property;
      const name = key.type === 'Literal' ? String(key.value) : this.textOf(key);
      if (EXTENDED_JSON_KEYS.includes(name)) return extendedJsonValue(name, shellValue(name, this.textOf(node)));
      if (RUNS_CODE.includes(name))
        throw new Invalid(`uses ${name}, which runs code.`, 'Use query operators or $expr.');
      if (name.includes('\0')) throw new Invalid('has a key with a null character.', 'Remove it.');
      if (fields.has(name)) {
        throw new Invalid(`has the key ${quoted(name)} twice.`, 'Merge the two conditions, or join them with $and.');
      }
      fields.set(repeatable(name), this.value(value, depth + 1));
    }
    return fields;
  }

  private call(node: CallExpression | NewExpression): unknown {
    const name = this.textOf(node.callee);
    if (name === 'Date' && node.type === 'CallExpression') {
      throw new Invalid('calls Date(), which gives the current time as text.', 'Write ISODate("2024-01-31").');
    }
    const given = node.arguments.map((argument) => {
      const isText = argument.type === 'Literal' && typeof argument.value === 'string';
      return isText ? JSON.stringify(argument.value) : this.textOf(argument);
    });
    return construct(name, given);
  }

  private textOf({ start, end }: Node): string {
    return this.source.slice(start, end);
  }
}

/** Copying, streaming and comparing each run the filter, and must agree. */
function repeatable(word: string): string {
  if (!CHANGES_BY_ITSELF.includes(word)) return word;
  throw new Invalid(`uses ${word}, so it would select other documents each time.`, 'Compare with a fixed value.');
}
