import { createHash } from 'node:crypto';
import type { Status } from '../../client/follow.js';
import type { LiveView } from '../../client/live-status.js';
import type { CollectionStatus } from '../../job/status.js';
import type { Page } from '../../temporal/status-routes.js';
import { renderChart, renderLagChart } from './chart.js';
import { counted, formatDuration, formatNumber, formatPair, formatTime } from './format.js';
import { STYLE } from './html-style.js';
import { html, type Html, renderList, renderScope } from './html.js';
import { LIVE_SCRIPT } from './live-script.js';
import { LIVE_STYLE } from './live-style.js';
import { isAtWork, progressOf, stageProgressOf } from './stage-progress.js';
import type { Headline } from './summary.js';
import {
  adviceOf,
  awaitsCutover,
  blockersOf,
  findingCounts,
  headlineOf,
  lagInWords,
  mostUrgent,
  needsAttention,
  notesOf,
  stalenessOf,
  stateWord,
  troublesOf,
  waitsOf,
} from './summary.js';

const MAX_BARS = 200;
const CHART_SIZE = { width: 500, height: 190 };

/** The page at `/`. Its script only fetches it again, so all wording and escaping happen here. */
export function renderLivePage(view: LiveView): Page {
  const { status } = view;
  const { tone, title, detail } = status
    ? liveHeadline(status)
    : { tone: 'partial', title: view.error.message, detail: view.error.remedy };
  const parts = [
    html`<header class="${tone}">
      <h1>${title}</h1>
      <p>${detail}</p>
      ${status && renderState(status)}
    </header>`,
    ...(status ? renderDetails(status, view) : []),
  ];
  const isFinal = status?.phase === 'completed' || status?.phase === 'aborted';
  const page = html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>${title} · docferry</title>
        <noscript><meta http-equiv="refresh" content="2" /></noscript>
        ${STYLE} ${LIVE_STYLE}
      </head>
      <body>
        <main class="${isFinal ? 'final' : status?.stale ? 'stale' : 'live'}">
          ${parts.map((part) => html`<div>${part}</div>`)}
        </main>
        <footer>This page only reads. The same as JSON: <a href="status">/status</a></footer>
        ${LIVE_SCRIPT}
      </body>
    </html>`;
  return { html: `${page.markup}\n`, policy: policy() };
}

/** Nothing may load or run but the page's own style and script. */
function policy(): string {
  const hashOf = ({ markup }: Html): string =>
    `'sha256-${createHash('sha256')
      .update(markup.replace(/^<\w+>|<\/\w+>$/g, ''))
      .digest('base64')}'`;
  return [
    "default-src 'none'",
    `style-src ${hashOf(STYLE)} ${hashOf(LIVE_STYLE)}`,
    `script-src ${hashOf(LIVE_SCRIPT)}`,
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ].join('; ');
}

function liveHeadline(status: Status): Headline {
  const headline = headlineOf(status);
  if (headline.tone !== 'neutral') return headline;
  if (status.stale) return { ...headline, tone: 'partial', title: headline.title.replace(/\.$/, ', as last seen.') };
  return awaitsCutover(status) ? { ...headline, tone: 'good' } : headline;
}

/** What holds only at this moment is marked `now`, and the script takes it away when no answer comes. */
function renderState(status: Status): Html {
  const { running, online, docsPerSecond, ageSeconds } = status;
  const warnings = [stalenessOf(status), running && !status.workerPolling && 'No worker is polling, so nothing moves.'];
  const facts = [
    online && `Changes: ${lagInWords(status)}.`,
    docsPerSecond !== null && `Limited to ${counted(docsPerSecond, 'document')} a second.`,
    status.cutoverRequested && 'A cut-over has been requested.',
  ];
  const age =
    running && ageSeconds !== undefined && html`<span class="now">, ${formatDuration(ageSeconds * 1000)} ago</span>`;
  return html`${warnings.map((warning) => (warning ? html`<p class="now warning">${warning}</p>` : null))}
    ${running && html`<p class="now">${facts.filter(Boolean).join(' ')}</p>`}
    ${awaitsCutover(status) && html`<p class="now ready">Ready for cut-over: <code>docferry cutover ${status.name}</code></p>`}
    <p class="faint">As of ${formatTime(status.observedAt)}${age}.</p>`;
}

/** Always as many parts, so that the script can replace those that changed and leave a selection in the others. */
function renderDetails(status: Status, { samples }: LiveView): (Html | null)[] {
  return [
    renderList('Problems', troublesOf(status)),
    renderList('Waiting for', waitsOf(status)),
    renderList('Before cut-over', status.running && status.online ? blockersOf(status) : []),
    renderList('What to do', adviceOf(status)),
    html`<div class="charts">${renderChart(samples, CHART_SIZE)} ${renderLagChart(samples, CHART_SIZE)}</div>`,
    renderCollections(status),
    renderScope(status.scope),
    renderList('Not known', status.verdictLimits ?? []),
    renderList('Notes', notesOf(status)),
  ];
}

function renderCollections(status: Status): Html | null {
  if (status.collections.length === 0) return null;
  const shown = mostUrgent(status.collections, MAX_BARS);
  const omitted = status.collections.length - shown.length;
  return html`<h3>Collections</h3>
    <ul class="bars" aria-label="Collections">
      ${shown.map((collection) => renderBar(status, collection))}
    </ul>
    ${omitted > 0 && html`<p>… and ${formatNumber(omitted)} more, which /status lists.</p>`}`;
}

function renderBar(status: Status, collection: CollectionStatus): Html {
  const { phase, stage, copied, unchanged = 0, checked, backlog } = collection;
  const isDone = phase === 'completed' || phase === 'streaming';
  const isCopy = ['prepare', 'copy', 'retry'].includes(stage) && status.kind !== 'compare';
  const { doing, figure, progress } = isAtWork(collection)
    ? stageProgressOf(status, collection)
    : {
        doing: stateWord(status, collection),
        figure: '',
        progress: progressOf(status, collection, isCopy ? 'copy' : 'check'),
      };
  const share = isDone ? 1 : progress && progress.done / Math.max(1, progress.expected);
  const counts = [
    copied > unchanged && `${formatNumber(copied - unchanged)} copied`,
    unchanged > 0 && `${formatNumber(unchanged)} found equal`,
    checked > 0 && `${formatNumber(checked)} checked`,
    backlog > 0 && `backlog ${formatNumber(backlog)}`,
    ...findingCounts({ collections: [collection] }),
  ];
  const color = needsAttention(collection) ? 'bad' : phase === 'copying' ? 'copied' : 'checked';
  const name = formatPair(collection);
  return html`<li>
    <span>${name}</span>
    <progress class="${color}" aria-label="${name}" ${share !== null && html`value="${share.toFixed(3)}"`}></progress>
    <span>${figure} ${doing} <span class="counts">${counts.filter(Boolean).join(', ')}</span></span>
  </li>`;
}
