import { z } from 'zod';
import { type Findings, Invalid, nearest, type Path, quoted, suggestion } from '../input/findings.js';
import { type Entry, STRAIGHTEN_QUOTES, type Tree } from '../input/tree.js';
import { type Environment, expandVariables } from '../input/variables.js';
import { filterText } from './filter.js';
import { configSchema, filterSchema, foreignKeys, type Settings } from './schema.js';

/** By lower-case spelling. Each holds only where the schema has the key that it stands for. */
const OTHER_SPELLINGS = new Map([
  ['execludeddatabases', { key: 'excludedDatabases', kind: 'a misspelling' }],
  ['execludedcollections', { key: 'excludedCollections', kind: 'a misspelling' }],
  ['mongtype', { key: 'mongoType', kind: 'a misspelling' }],
  ['dborcollection', { key: 'migrationUnit', kind: "version 1's name" }],
  ['database', { key: 'databases', kind: "version 1's name" }],
  ['collection', { key: 'collections', kind: "version 1's name" }],
]);

/** Top-level keys that the Spark utility's guides describe under "status". */
const LISTED_UNDER_STATUS = /^(copy(Partitions|BatchSize)|streaming\w+|start\w+|offHeapMemory)$/i;

/**
 * Reads a tree by the schema, taking keys and choices in any letter case and null as absent. A required value that is
 * missing or wrong gets a stand-in, so that the checks which follow can still find the config's other problems.
 * Without an environment, `${` is ordinary text.
 */
export function readSettings(tree: Tree, environment: Environment | null, findings: Findings): Settings {
  if (tree.kind !== 'object') {
    findings.problem([], 'The config must be an object with "servers" and "tasks".', 'See `docferry init`.');
  }
  return new SettingsReader(environment, findings).required(configSchema, liftFromStatus(tree), []) as Settings;
}

function liftFromStatus(root: Tree): Tree {
  if (root.kind !== 'object') return root;
  const entries = root.entries.flatMap((entry) => {
    if (entry.key.toLowerCase() !== 'status' || entry.value.kind !== 'object') return [entry];
    const lifted = entry.value.entries.filter(({ key }) => LISTED_UNDER_STATUS.test(key));
    const kept = entry.value.entries.filter(({ key }) => !LISTED_UNDER_STATUS.test(key));
    if (kept.length === 0 && lifted.length > 0) return lifted;
    return [{ ...entry, value: { ...entry.value, entries: kept } }, ...lifted];
  });
  return { ...root, entries };
}

class SettingsReader {
  constructor(
    private readonly environment: Environment | null,
    private readonly findings: Findings,
  ) {}

  required(schema: z.ZodType, tree: Tree | undefined, path: Path): unknown {
    if (isAbsent(tree)) this.findings.problem(path, 'is missing.', `Give ${expectation(schema)}.`);
    return (isAbsent(tree) ? undefined : this.read(schema, tree, path)) ?? standIn(schema);
  }

  private optional(schema: z.ZodOptional, tree: Tree | undefined, path: Path): unknown {
    if (isAbsent(tree)) return undefined;
    const foreign = foreignKeys.get(schema);
    if (!foreign) return this.read(schema.unwrap() as z.ZodType, tree, path);
    if (!foreign.refused || (tree.kind === 'list' && tree.items.length === 0)) {
      this.findings.warn(path, `has no effect: ${foreign.reason}`);
    } else {
      this.findings.problem(path, `is not supported: ${foreign.reason}`, 'Reshape documents with "modifier" instead.');
    }
    return undefined;
  }

  private read(schema: z.ZodType, tree: Tree, path: Path): unknown {
    return this.findings.attempt(path, () => {
      if (schema === filterSchema) return filterText(tree, (text) => this.expand(text));
      if (schema instanceof z.ZodObject && tree.kind === 'object') return this.object(schema, tree.entries, path);
      if (schema instanceof z.ZodRecord && tree.kind === 'object') return this.map(schema, tree.entries, path);
      if (schema instanceof z.ZodArray && tree.kind === 'list') return this.list(schema, tree.items, path);
      if (tree.kind === 'value') return this.scalar(schema, tree.value);
      throw mismatch(schema);
    });
  }

  private object(schema: z.ZodObject, entries: Entry[], path: Path): Record<string, unknown> {
    const shape: Record<string, z.ZodType> = schema.shape;
    const known = entries.flatMap((entry) => this.recognise(entry, entries, shape, path) ?? []);
    const given = this.distinct(known, path);
    const result: Record<string, unknown> = {};
    for (const [key, type] of Object.entries(shape)) {
      const tree = given.get(key);
      if (type instanceof z.ZodOptional) result[key] = this.optional(type, tree, [...path, key]);
      else result[key] = this.required(type, tree, [...path, key]);
    }
    return result;
  }

  /** The entry under its canonical key. The key that a typo stands for is not reported as missing too. */
  private recognise(entry: Entry, siblings: Entry[], shape: Record<string, z.ZodType>, path: Path): Entry | null {
    const keys = Object.keys(shape);
    const spelling = entry.key.trim().toLowerCase();
    const key = keys.find((candidate) => candidate.toLowerCase() === spelling);
    if (key !== undefined) return { ...entry, key };

    this.findings.locate([...path, entry.key], entry.line);
    const other = OTHER_SPELLINGS.get(spelling);
    if (other && keys.includes(other.key)) {
      this.findings.warn([...path, entry.key], `is ${other.kind}, and is read as "${other.key}".`);
      const isSingular = `${spelling}s` === other.key && entry.value.kind === 'value' && !isAbsent(entry.value);
      const value: Tree = isSingular ? { kind: 'list', line: entry.line, items: [entry.value] } : entry.value;
      return { key: other.key, line: entry.line, value };
    }

    const near = nearest(entry.key, keys);
    const working = Object.entries(shape).flatMap(([name, type]) => (foreignKeys.has(type) ? [] : [name]));
    const remedy = suggestion(entry.key, near === null ? working : keys, 'The keys here are');
    this.findings.problem([...path, entry.key], 'is not a known key.', remedy);
    if (near !== null && !siblings.some((sibling) => sibling.key === near)) this.findings.excuse([...path, near]);
    return null;
  }

  private distinct(entries: Entry[], path: Path): Map<string, Tree> {
    const given = new Map<string, Tree>();
    for (const { key, line, value } of entries) {
      if (given.has(key)) {
        this.findings.problemAtLine(line, [...path, key], 'is given twice.', 'Keep one of them.');
      } else {
        this.findings.locate([...path, key], line);
        given.set(key, value);
      }
    }
    return given;
  }

  private map(schema: z.ZodRecord, entries: Entry[], path: Path): Map<string, unknown> {
    const expanded = entries.flatMap((entry) => {
      this.findings.locate([...path, entry.key], entry.line);
      const key = this.findings.attempt([...path, entry.key], () => this.expand(entry.key));
      return key === undefined ? [] : [{ ...entry, key }];
    });
    const type = schema.valueType as z.ZodType;
    return new Map(
      [...this.distinct(expanded, path)].map(([key, tree]) => [key, this.required(type, tree, [...path, key])]),
    );
  }

  private list(schema: z.ZodArray, items: Tree[], path: Path): unknown[] {
    if (items.length === 0 && !schema.safeParse([]).success) throw new Invalid('is empty.', 'Add at least one entry.');
    return items.map((item, index) => {
      this.findings.locate([...path, index], item.line);
      return this.required(schema.element as z.ZodType, item, [...path, index]);
    });
  }

  private scalar(schema: z.ZodType, given: unknown): unknown {
    const value = typeof given === 'string' ? fromText(schema, this.expand(given)) : given;
    if (schema.safeParse(value).success) return value;
    if (value === '') throw new Invalid('is empty.', `Give ${expectation(schema)}.`);
    const near = schema instanceof z.ZodEnum && typeof value === 'string' && nearest(value, schema.options.map(String));
    throw mismatch(schema, near ? `Did you mean ${quoted(near)}?` : undefined);
  }

  private expand(text: string): string {
    if (/(?<!#)#####(?!#)/.test(text)) throw new Invalid('still holds the placeholder #####.', 'Put your value there.');
    if (/^[‘“„].*[’”“]$/.test(text)) throw new Invalid('is wrapped in curly quotes.', STRAIGHTEN_QUOTES);
    return this.environment ? expandVariables(text, this.environment) : text;
  }
}

function isAbsent(tree: Tree | undefined): tree is undefined {
  return tree === undefined || (tree.kind === 'value' && (tree.value === null || tree.value === undefined));
}

/** A variable can only give text, so numbers and switches are taken from text too. */
function fromText(schema: z.ZodType, text: string): unknown {
  const word = text.normalize('NFKC').trim().toLowerCase();
  if (schema instanceof z.ZodNumber && /^\d+(\.\d+)?$/.test(word)) return Number(word);
  if (schema instanceof z.ZodBoolean && (word === 'true' || word === 'false')) return word === 'true';
  if (!(schema instanceof z.ZodEnum)) return text;
  const letters = (choice: unknown): string => String(choice).toLowerCase().replace(/[-_ ]/g, '');
  return schema.options.find((choice) => letters(choice) === letters(word)) ?? text;
}

function mismatch(schema: z.ZodType, remedy = 'Correct the value.'): Invalid {
  return new Invalid(`must be ${expectation(schema)}.`, remedy);
}

function expectation(schema: z.ZodType): string {
  if (schema instanceof z.ZodEnum) return `one of ${schema.options.join(', ')}`;
  if (schema instanceof z.ZodBoolean) return 'true or false';
  if (schema instanceof z.ZodArray) return 'a list in [ ]';
  if (schema instanceof z.ZodObject || schema instanceof z.ZodRecord) return 'an object in { }';
  if (!(schema instanceof z.ZodNumber)) return 'a text in double quotes';
  const kind = schema.format === 'safeint' ? 'a whole number' : 'a number';
  return `${kind} from ${String(schema.minValue)} to ${String(schema.maxValue)}`;
}

function standIn(schema: z.ZodType): unknown {
  if (schema instanceof z.ZodOptional) return undefined;
  if (schema instanceof z.ZodArray) return [];
  if (schema instanceof z.ZodRecord) return new Map();
  if (schema instanceof z.ZodEnum) return schema.options[0];
  if (!(schema instanceof z.ZodObject)) return '';
  return Object.fromEntries(Object.entries<z.ZodType>(schema.shape).map(([key, type]) => [key, standIn(type)]));
}
