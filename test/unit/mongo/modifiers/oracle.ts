// The modifiers once more, on decoded values and without regard for speed. Documents are Maps; names are never digits.
import { BSONRegExp, Int32 } from 'bson';

export class Rejected extends Error {}

/** Holds for a random value, of which only the shape is known. */
export class Random {
  constructor(readonly fits: (value) => boolean) {}
}

const clone = (value) => {
  if (value instanceof Map) return new Map([...value].map(([name, item]) => [name, clone(item)]));
  return Array.isArray(value) ? value.map(clone) : value;
};

const documentsIn = (value) =>
  Array.isArray(value) ? value.flatMap(documentsIn) : value instanceof Map ? [value] : [];

/** The documents that the names lead to. */
const reach = (document, names) =>
  names.reduce((found, name) => found.flatMap((one) => documentsIn(one.get(name))), [document]);

const meetsArray = (document, names) =>
  names.some((name, depth) => reach(document, names.slice(0, depth)).some((one) => Array.isArray(one.get(name))));

const valuesAt = (document, path) =>
  reach(document, path.slice(0, -1))
    .map((parent) => parent.get(path.at(-1)))
    .filter((value) => value != null);

function sharedLength(a, b) {
  let length = 0;
  while (length < a.length - 1 && length < b.length - 1 && a[length] === b[length]) length++;
  return length;
}

function put(document, [name, ...rest], value) {
  if (!(document instanceof Map)) throw new Rejected();
  if (rest.length === 0) return document.set(name, clone(value));
  if (!document.has(name)) document.set(name, new Map());
  return put(document.get(name), rest, value);
}

function rename(root, from, to) {
  const shared = sharedLength(from, to);
  const [source, target] = [from.slice(shared), to.slice(shared)];
  for (const scope of reach(root, from.slice(0, shared))) {
    const [value] = valuesAt(scope, source);
    if (value === undefined) continue;
    if (meetsArray(scope, source.slice(0, -1))) throw new Rejected();
    if (source.length === 1 && target.length === 1) {
      const entries = [...scope].filter(([name]) => name !== target[0]);
      scope.clear();
      for (const [name, item] of entries) scope.set(name === source[0] ? target[0] : name, item);
    } else {
      put(scope, target, value);
      reach(scope, source.slice(0, -1))[0].delete(source.at(-1));
    }
  }
}

function derive(chain, to, sources, make) {
  const parent = chain.at(-1);
  const rest = to.slice(chain.length - 1);
  const child = parent.get(rest[0]);
  if (rest.length > 1 && (child instanceof Map || Array.isArray(child))) {
    for (const inner of documentsIn(child)) derive([...chain, inner], to, sources, make);
    return;
  }
  const reads = sources.map((source) => {
    const shared = sharedLength(source, to);
    return [chain[shared] ?? new Map(), source.slice(shared)];
  });
  const values = reads.flatMap(([scope, path]) => valuesAt(scope, path));
  const value = make(
    values,
    reads.some(([scope, path]) => meetsArray(scope, path.slice(0, -1))),
  );
  if (value !== undefined) put(parent, rest, value);
}

function json(value) {
  if (value instanceof Map) return `{${[...value].map(([name, item]) => `"${name}":${json(item)}`).join(',')}}`;
  if (Array.isArray(value)) return `[${value.map(json).join(',')}]`;
  if (value instanceof Date) return `{"$date":"${value.toISOString()}"}`;
  if (value instanceof BSONRegExp) return `{"$regularExpression":{"pattern":"${value.pattern}","options":""}}`;
  return typeof value === 'string' ? JSON.stringify(value) : String(value);
}

function text(value) {
  if (value instanceof BSONRegExp) throw new Rejected();
  return typeof value === 'string' ? value : value instanceof Date ? value.toISOString() : json(value);
}

function randomText(old) {
  if (Array.isArray(old)) return old.map(randomText);
  if (old != null && typeof old !== 'string') throw new Rejected();
  return new Random((value) => new RegExp(`^[A-Za-z0-9]{${old == null ? 10 : [...old].length}}$`).test(value));
}

const UUID = /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/;

/** Timestamps are always formatted as yyyy-MM-dd in UTC. */
export function modify(source, modifiers) {
  const root = clone(source);
  const path = (name) => (root.has(name) ? [name] : name.split('.'));
  const eachParent = (name, act) => {
    const names = path(name);
    for (const parent of reach(root, names.slice(0, -1))) act(parent, names.at(-1));
    // A top-level key with a dot does not shelter the nested field of that path.
    const nested = name.split('.');
    if (nested.length === names.length) return;
    for (const parent of reach(root, nested.slice(0, -1))) if (parent.has(nested.at(-1))) act(parent, nested.at(-1));
  };
  const replace = (names, make) => {
    for (const name of names) eachParent(name, (parent, last) => parent.set(last, make(parent.get(last))));
  };

  for (const { from, to } of modifiers.rename) rename(root, path(from), path(to));
  for (const { from, to } of modifiers.copy) {
    for (const target of to) {
      derive([root], path(target), [path(from)], (values, many) => (many && values.length > 0 ? values : values[0]));
    }
  }
  for (const name of modifiers.delete) eachParent(name, (parent, last) => parent.delete(last));
  for (const { to, fields, separator } of modifiers.concat) {
    derive([root], path(to), fields.map(path), (values) => {
      if (values.length === 0) throw new Rejected();
      return values.map(text).join(separator);
    });
  }
  for (const { to, from } of modifiers.timestamp) {
    derive([root], path(to), [path(from)], ([date], many) => {
      if (date !== undefined && (many || !(date instanceof Date))) throw new Rejected();
      return date?.toISOString().slice(0, 10);
    });
  }
  replace(modifiers.randomInteger, () => new Random((value) => value instanceof Int32));
  replace(modifiers.randomString, randomText);
  replace(modifiers.randomUuid, () => new Random((value) => UUID.test(value)));

  const id = root.get('_id');
  if (id === undefined || Array.isArray(id) || id instanceof BSONRegExp) throw new Rejected();
  return new Map([['_id', id], ...root]);
}
