import type { JobScope } from '../../job/scope.js';
import { formatNumber, shortened } from './format.js';
import { inert } from './inert.js';
import { RULES_TITLE, ruleSentences, serverSentences } from './scope.js';
import type { Table } from './table.js';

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

// What the report's page and the live page both show.

const MAX_SENTENCES = 500;
const MAX_CELL_LENGTH = 1000;

export function renderScope(scope: JobScope | undefined): Html | null {
  if (!scope) return null;
  return html`${renderList('Servers', serverSentences(scope))}
  ${renderList(RULES_TITLE, ruleSentences(scope), Infinity)}`;
}

export function renderTable(title: string, { columns, rows }: Table): Html | null {
  if (rows.length === 0) return null;
  const classOf = (index: number): string => (columns[index]?.numeric ? 'numeric' : 'text');
  return html`<h3>${title}</h3>
    <div class="scrolls">
      <table aria-label="${title}">
        <thead>
          <tr>
            ${columns.map((column, index) => html`<th scope="col" class="${classOf(index)}">${column.title}</th>`)}
          </tr>
        </thead>
        <tbody>
          ${rows.map(
            (row) =>
              html`<tr>
                ${row.map((cell, index) => html`<td class="${classOf(index)}">${shortened(cell, MAX_CELL_LENGTH)}</td>`)}
              </tr>`,
          )}
        </tbody>
      </table>
    </div>`;
}

export function renderList(title: string, sentences: string[], most = MAX_SENTENCES): Html | null {
  if (sentences.length === 0) return null;
  const omitted = sentences.length - most;
  return html`<h3>${title}</h3>
    <ul>
      ${sentences.slice(0, most).map((sentence) => html`<li>${sentence}</li>`)}
      ${omitted > 0 && html`<li>… and ${formatNumber(omitted)} more.</li>`}
    </ul>`;
}
