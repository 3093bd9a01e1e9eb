/** Control characters, line separators, and the marks that reorder text on a screen. */
const ACTIVE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Text from users' data, on one line and unable to steer a terminal. */
export function inert(text: string): string {
  return text.replace(ACTIVE, escaped);
}

/** For a message that may span lines. Later lines are indented, so that none can pass for a message of its own. */
export function inertLines(text: string): string {
  return text.split('\n').map(inert).join('\n  ');
}

/** JSON that is safe to print too. It parses to the same value. */
export function inertJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(ACTIVE, (character) =>
    character === '\n' ? character : escaped(character),
  );
}
