// Text measured in a terminal's columns.
import widthOf from 'string-width';

/** The width that all tables keep to, on a terminal or not, since they are pasted into tickets. */
export const PAGE_COLUMNS = 80;

export { widthOf };

export function padded(text: string, width: number, align: 'left' | 'right' = 'left'): string {
  const filler = ' '.repeat(Math.max(0, width - widthOf(text)));
  return align === 'left' ? text + filler : filler + text;
}

/** As much of the text's start as fits. */
export function headOf(text: string, width: number): string {
  let head = '';
  for (const character of text) {
    if ((width -= widthOf(character)) < 0) break;
    head += character;
  }
  return head;
}

export function tailOf(text: string, width: number): string {
  const reversed = (it: string): string => [...it].reverse().join('');
  return reversed(headOf(reversed(text), width));
}

/** Breaks after a space or comma where it can. No character is dropped, not even a space, since it may be a key's. */
export function wrapped(text: string, width: number, indent = '  '): string[] {
  const lines: string[] = [];
  for (let [rest, lead] = [text, '']; ; lead = indent) {
    const head = headOf(rest, Math.max(2, width - lead.length));
    if (head === rest) return [...lines, lead + rest];
    const line = /^ *[^ ].* /.exec(head)?.[0] ?? /^.+,/.exec(head)?.[0] ?? head;
    lines.push(lead + line);
    rest = rest.slice(line.length);
  }
}

/** Puts as many whole pieces on each line as fit. */
export function flowed(pieces: string[], gap: string, width: number): string[] {
  const lines: string[] = [];
  for (const piece of pieces) {
    const joined = `${lines.at(-1)}${gap}${piece}`;
    if (lines.length > 0 && widthOf(joined) <= width) lines[lines.length - 1] = joined;
    else lines.push(piece);
  }
  return lines;
}
