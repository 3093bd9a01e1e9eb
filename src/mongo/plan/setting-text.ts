// A spec holds filters and patterns compiled. These give them back as text that means the same.
import { BsonType, elementsOf, isContainer, type RawValue } from '../../bson/elements.js';
import { extendedJson } from '../../bson/keys.js';
import type { NamePattern } from '../../spec/mongo-spec.js';

const ANY_BUT_LINE_END = '[^\\n\\r\\u{85}\\u{2028}\\u{2029}]';
const REPEATS: Record<string, string> = { '{0,}': '*', '{1,}': '+', '{0,1}': '?' };
/** A class, in which a hyphen must stay escaped, or one escaped character. */
const CLASS_OR_ESCAPE = /\[[^\]]*\]|\\x([\da-f]{2})|\\u\{([\da-f]+)\}/g;

/** Extended JSON in the filter's own field order. Only what the short form keeps exactly is written in it. */
export function filterText(value: RawValue): string {
  if (!isContainer(value)) return extendedJson(value, value.type === BsonType.int32 || value.type === BsonType.date);
  const elements = elementsOf(value.bytes);
  if (value.type === BsonType.array) return `[${elements.map((it) => filterText(it.value)).join(', ')}]`;
  return `{${elements.map((it) => `${JSON.stringify(it.name)}: ${filterText(it.value)}`).join(', ')}}`;
}

/** Takes back the translation's spelling, so that `audit_.*` reads as it was written. */
export function patternText({ source }: NamePattern): string {
  return source
    .replace(/^\^\(\?:(.*)\)\$$/s, '$1')
    .replaceAll(ANY_BUT_LINE_END, '.')
    .replace(/\{(?:0,1?|1,)\}/g, (repeat) => REPEATS[repeat] ?? repeat)
    .replace(CLASS_OR_ESCAPE, (found, short?: string, long?: string) => {
      const code = short ?? long;
      if (code === undefined) return found;
      return String.fromCodePoint(parseInt(code, 16)).replace(/[\\^$.*+?()[\]{}|]/, '\\$&');
    });
}
