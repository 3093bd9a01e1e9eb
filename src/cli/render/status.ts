import type { Status } from '../../client/follow.js';
import { commandFor, runCommandFor } from '../../client/job-names.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import { balanceTables, otherCollectionsOf } from './balance.js';
import { counted, formatNumber } from './format.js';
import { inert } from './inert.js';
import { renderScope } from './scope.js';
import {
  adviceOf,
  awaitsCutover,
  blockersOf,
  collectionsTable,
  headlineOf,
  lagInWords,
  mostUrgent,
  notesOf,
  stalenessOf,
  troublesOf,
  waitsOf,
} from './summary.js';
import { paragraphs, renderTable } from './table.js';
import type { Colors } from './terminal.js';
import { PAGE_COLUMNS, wrapped } from './width.js';

const MAX_ROWS = 40;
const MAX_SENTENCES = 30;

export function renderStatus(status: Status, colors: Colors): string {
  const { collections } = status;
  const shown = mostUrgent(collections, MAX_ROWS);
  const omitted = collections.length - shown.length;
  return paragraphs(
    renderScope(status.scope, colors),
    [
      renderTable(collectionsTable(status, shown), colors),
      ...(omitted > 0 ? [`… and ${formatNumber(omitted)} more, which --json and docferry report list.`] : []),
    ],
    renderBalance(status, shown, colors, MAX_ROWS),
    renderSentences('Notes:', notesOf(status), colors),
    renderSentences('Not known:', status.verdictLimits ?? [], colors),
    renderSentences('Problems:', troublesOf(status), colors),
    renderSentences('Waiting for:', waitsOf(status), colors),
    // The verdict comes last, where it is still on the screen after a long table.
    [...renderHeadline(status, colors), ...streamLines(status), ...workerLines(status, colors)],
    status.running && status.online ? renderSentences('Before cut-over:', blockersOf(status), colors) : '',
    adviceOf(status),
  );
}

export function renderBalance(status: JobStatus, shown: CollectionStatus[], colors: Colors, most?: number): string {
  return paragraphs(
    ...balanceTables(shown).map((table) => renderTable(table, colors)),
    otherCollectionsOf(status, most).flatMap((sentence) => wrapped(inert(sentence), PAGE_COLUMNS, '  ')),
  );
}

export function renderHeadline(status: JobStatus, { bold, green, yellow, red, reset }: Colors): string[] {
  const { tone, title, detail } = headlineOf(status);
  const color = { good: green, partial: yellow, bad: red, neutral: reset }[tone];
  const staleness = stalenessOf(status);
  return [bold(color(inert(title))), detail, staleness ? yellow(staleness) : ''].filter(Boolean);
}

export function renderSentences(title: string, sentences: string[], { bold }: Colors): string[] {
  if (sentences.length === 0) return [];
  const omitted = sentences.length - MAX_SENTENCES;
  const shown = [
    ...sentences.slice(0, MAX_SENTENCES),
    ...(omitted > 0 ? [`… and ${formatNumber(omitted)} more, which --json lists.`] : []),
  ];
  return [bold(title), ...shown.map((sentence) => `  ${inert(sentence)}`)];
}

function streamLines(status: Status): string[] {
  if (!status.running) return [];
  return [
    status.online && `Changes: ${lagInWords(status)}.`,
    status.docsPerSecond !== null && `Limited to ${counted(status.docsPerSecond, 'document')} a second.`,
    status.paused && `To carry on: ${commandFor('resume', status)}`,
    status.cutoverRequested && 'A cut-over has been requested.',
    awaitsCutover(status) && `Ready for cut-over: docferry cutover ${status.name}`,
  ].filter((line) => line !== false);
}

function workerLines(status: Status, { yellow }: Colors): string[] {
  const { phase, running, workerPolling, stalled } = status;
  if (workerPolling || stalled || phase === 'completed' || phase === 'aborted') return [];
  const cause = running ? 'No worker is polling, so nothing moves.' : 'It is not running in this Temporal.';
  return [
    `${yellow(cause)} To carry on: ${runCommandFor(status)}${running ? `, or docferry worker ${status.name}` : ''}`,
  ];
}
