/** CQL literals. They are parsed here and bound as values, so that none becomes part of a statement. */
import type { Value } from '../connection/raw-rows.js';
import { elementsOf, hasItems, pack, unpack } from './items.js';
import { BadValue, formatScalar, isQuoted, parseScalar } from './scalars.js';
import { type CqlType, isCollection, isText, typeAt } from './types.js';

const TOKEN = /'(?:[^']|'')*'|"(?:[^"]|"")*"|[^\s'"[\]{}(),:]+|\S/g;
const BRACKETS: Record<string, string> = { list: '[]', vector: '[]', set: '{}', map: '{}', udt: '{}', tuple: '()' };
const FIXED_SIZE = new Set(['float', 'double', 'int', 'bigint']);

export function parseLiteral(type: CqlType, text: string): Value {
  const tokens = [...(text.match(TOKEN) ?? [])].reverse();
  const malformed = new BadValue(`it is not a CQL literal of type ${type.text}`);
  const take = (token: string | undefined): boolean => tokens.at(-1) === token && tokens.pop() !== undefined;
  const expect = (holds: boolean): void => {
    if (!holds) throw malformed;
  };
  const scalar = (of: CqlType): Value => {
    const token = tokens.pop() ?? '';
    const inQuotes = token.length > 1 && token.startsWith("'");
    expect(inQuotes === isQuoted(of.kind) || (of.kind === 'timestamp' && /^-?\d+$/.test(token)));
    return parseScalar(of.kind, inQuotes ? token.slice(1, -1).replaceAll("''", "'") : token);
  };
  const value = (of: CqlType): Value => {
    if (tokens.at(-1)?.toLowerCase() === 'null' && tokens.pop()) return null;
    const [open, close] = BRACKETS[of.kind] ?? '';
    if (!open) return scalar(of);
    expect(take(open));
    const items: Value[] = of.fields.map(() => null);
    for (let first = true; !take(close); first = false) {
      expect(first || take(','));
      let place = items.length;
      if (of.kind === 'udt') {
        const name = tokens.pop() ?? '';
        place = of.fields.indexOf(name.startsWith('"') ? name.slice(1, -1).replaceAll('""', '"') : name.toLowerCase());
        expect(place >= 0 && take(':'));
      }
      items[place] = value(typeAt(of, place));
      if (of.kind !== 'map') continue;
      expect(take(':'));
      items.push(value(typeAt(of, 1)));
    }
    const present = items.filter((item) => item !== null);
    expect(
      isCollection(of) ? present.length === items.length : of.kind === 'vector' || items.length <= of.parts.length,
    );
    if (of.kind !== 'vector') return pack(of, items);
    expect(present.length === of.dimensions && FIXED_SIZE.has(typeAt(of, 0).kind));
    return Buffer.concat(present);
  };
  const parsed = value(type);
  expect(tokens.length === 0);
  return parsed;
}

export function formatLiteral(type: CqlType, bytes: Value): string {
  if (!bytes) return 'null';
  if (bytes.length === 0 && !isText(type)) return '0x';
  if (!hasItems(type)) {
    const text = formatScalar(type.kind, bytes);
    return isQuoted(type.kind) ? `'${text.replaceAll("'", "''")}'` : text;
  }
  const shown = elementsOf(type, unpack(type, bytes)).map((element, place) => {
    const texts = element.map((item, index) => formatLiteral(typeAt(type, place * element.length + index), item));
    return [...type.fields.slice(place, place + 1), ...texts].join(': ');
  });
  const [open, close] = BRACKETS[type.kind] ?? '';
  return `${open}${shown.join(', ')}${close}`;
}
