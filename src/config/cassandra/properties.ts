/** The syntax of java.util.Properties. */
import type { Findings } from '../input/findings.js';

export interface Property {
  key: string;
  value: string;
  /** Null for one from `--conf`. */
  line: number | null;
}

const ESCAPES: Record<string, string> = { t: '\t', n: '\n', r: '\r', f: '\f' };
const KEY_AND_VALUE = /^((?:[^\\=: \t\f]|\\.)*)[ \t\f]*[=:]?[ \t\f]*(.*)$/s;

/** In the file's order, duplicates included. Lines must end in `\n`. Values are trimmed, as Spark trims them. */
export function parseProperties(text: string, findings: Findings): Property[] {
  const lines = text.split('\n').map((line) => line.replace(/^[ \t\f]+/, ''));
  const properties: Property[] = [];
  for (let index = 0; index < lines.length; index++) {
    let last = lines[index] ?? '';
    if (last === '' || last.startsWith('#') || last.startsWith('!')) continue;
    const line = index + 1;
    let joined = '';
    for (; continues(last); last = lines[++index] ?? '') joined += last.slice(0, -1);
    const [, key = '', value = ''] = KEY_AND_VALUE.exec(joined + last) ?? [];
    const unescaped = (escaped: string): string =>
      escaped.replace(/\\(u[\da-fA-F]{4}|.)/gs, (_all, code: string) => {
        if (code === 'u') {
          findings.problemAtLine(line, [], 'A \\u lacks its four hex digits.', 'Write \\\\ for a backslash.');
        }
        return code.length === 5 ? String.fromCharCode(parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code);
      });
    properties.push({ key: unescaped(key), value: unescaped(value).trim(), line });
  }
  return properties;
}

function continues(line: string): boolean {
  let backslashes = 0;
  while (line[line.length - 1 - backslashes] === '\\') backslashes++;
  return backslashes % 2 === 1;
}
