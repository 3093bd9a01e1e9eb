import { inert } from './inert.js';

/** Markup that is safe as it is. Only `html` makes it. */
export interface Html {
  readonly markup: string;
}

type Part = string | number | Html | null | false | Part[];

/** A template whose values are escaped, unless they came from `html` themselves. */
export function html(literals: TemplateStringsArray, ...parts: Part[]): Html {
  return {
    markup: literals.map((literal, index) => literal.replace(/\n\s+/g, '\n') + markupOf(parts[index] ?? null)).join(''),
  };
}

function markupOf(part: Part): string {
  if (part === null || part === false) return '';
  if (Array.isArray(part)) return part.map(markupOf).join('');
  if (typeof part === 'object') return part.markup;
  return inert(String(part)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}
