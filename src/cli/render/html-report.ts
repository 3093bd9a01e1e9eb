import { titleOf } from '../../client/job-names.js';
import type { JobReport } from '../../client/job-report.js';
import type { Report } from '../../client/report.js';
import { balanceTables, otherCollectionsOf } from './balance.js';
import { renderChart, renderLagChart } from './chart.js';
import { formatTime } from './format.js';
import { STYLE } from './html-style.js';
import { html, type Html, renderList, renderScope, renderTable } from './html.js';
import { omissionOf, periodOf } from './report.js';
import {
  collectionsTable,
  findingsTable,
  headlineOf,
  needsAttention,
  notesOf,
  stalenessOf,
  troublesOf,
  waitsOf,
} from './summary.js';

/** One page that loads nothing and runs nothing, so that it can be attached to a ticket. */
export function renderHtmlReport(report: Report): string {
  const origin =
    report.origin === 'store' ? "from the migration's store" : 'from a saved copy, as the store was out of reach,';
  const page = html`<!doctype html>
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'" />
        <title>${titleOf(report)} · docferry</title>
        ${STYLE}
      </head>
      <body>
        <main>
          ${[report, ...report.otherJobs].map((job) => renderJob(job, job === report ? report.otherJobs : null))}
        </main>
        <footer>
          Written by docferry ${origin} as of ${formatTime(report.observedAt)}. Of documents it lists keys and field
          paths, never other values.
        </footer>
      </body>
    </html>`;
  return `${page.markup}\n`;
}

/** The main job's heading also gives the `others`' verdicts, so that a later difference cannot hide below a green one. */
function renderJob(job: JobReport, others: JobReport[] | null): Html {
  const { tone, title, detail } = headlineOf(job);
  const collections = job.collections.toSorted((a, b) => Number(needsAttention(b)) - Number(needsAttention(a)));
  const [ofSource, ofDestination] = balanceTables(collections);
  const omission = omissionOf(job, job.findings.length);
  return html`<section id="${job.kind}">
    <header class="${tone}">
      ${others ? html`<h1>${title}</h1>` : html`<h2>${title}</h2>`}
      <p>${detail} ${stalenessOf(job)}</p>
      <p class="faint">${periodOf(job)}</p>
    </header>
    ${others?.map(renderPointer) ?? null} ${renderList('Problems', troublesOf(job))}
    ${renderList('Waiting for', waitsOf(job))} ${renderScope(job.scope)} ${renderChart(job.throughput)}
    ${renderLagChart(job.throughput)} ${renderTable('Collections', collectionsTable(job, collections))}
    ${renderTable('Balance of the source', ofSource)} ${renderTable('Balance of the destination', ofDestination)}
    ${renderList('Other collections', otherCollectionsOf(job))}
    ${renderTable('Documents that need attention', findingsTable(job.findings))}
    ${omission !== null && html`<p>${omission}</p>`} ${renderList('Not known', job.verdictLimits ?? [])}
    ${renderList('Notes', notesOf(job))}
  </section>`;
}

function renderPointer(job: JobReport): Html {
  const { tone, title } = headlineOf(job);
  return html`<p class="pointer ${tone}"><a href="#${job.kind}">${title}</a></p>`;
}
