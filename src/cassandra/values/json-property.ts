import { type ParseError, parseTree } from 'jsonc-parser';
import type { Convert } from './convert.js';
import { BadValue, parseScalar } from './scalars.js';
import type { CqlType } from './types.js';

/** Takes one top-level property. Anything but a string is taken by its text, so that a number keeps all its digits. */
export function jsonProperty(property: string, type: CqlType): Convert {
  return (bytes) => {
    const text = bytes.toString();
    if (text.trim() === '') return null;
    const errors: ParseError[] = [];
    let root;
    try {
      root = parseTree(text, errors, { disallowComments: true });
    } catch {
      throw new BadValue('its JSON is nested too deeply');
    }
    if (errors.length > 0 || root?.type !== 'object') throw new BadValue('it is not a JSON object');
    const node = root.children?.findLast(({ children }) => children?.[0]?.value === property)?.children?.[1];
    if (!node || node.type === 'null') return null;
    const value = node.type === 'string' ? String(node.value) : text.slice(node.offset, node.offset + node.length);
    return parseScalar(type.kind, value);
  };
}
