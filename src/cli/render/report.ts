import { commandFor } from '../../client/job-names.js';
import type { JobReport } from '../../client/job-report.js';
import type { Report } from '../../client/report.js';
import { formatNumber, formatTime, shortened } from './format.js';
import { renderScope } from './scope.js';
import { renderBalance, renderHeadline, renderSentences } from './status.js';
import { collectionsTable, findingsTable, notesOf, troublesOf, waitsOf } from './summary.js';
import { paragraphs, renderTable } from './table.js';
import type { Colors } from './terminal.js';

const MAX_FINDINGS = 50;
const MAX_CELL_LENGTH = 300;

export function renderReport(report: Report, colors: Colors): string {
  return [report, ...report.otherJobs]
    .map((job) => renderJob(job, colors))
    .join(`\n\n${colors.dim('─'.repeat(40))}\n\n`);
}

export function periodOf({ startedAt, finishedAt, observedAt }: JobReport): string {
  const end = finishedAt === null ? `As of ${formatTime(observedAt)}.` : `Ended ${formatTime(finishedAt)}.`;
  return startedAt === null ? end : `Started ${formatTime(startedAt)}. ${end}`;
}

export function omissionOf(job: JobReport, listed: number): string | null {
  const omitted = job.findings.length + job.findingsOmitted - listed;
  return omitted > 0
    ? `${formatNumber(omitted)} more are not listed. For all of them: ${commandFor('report', job)} --differences`
    : null;
}

function renderJob(job: JobReport, colors: Colors): string {
  const { columns, rows } = findingsTable(job.findings.slice(0, MAX_FINDINGS));
  const findings = renderTable(
    {
      columns,
      rows: rows.map((row) => row.map((cell, index) => (index === 0 ? cell : shortened(cell, MAX_CELL_LENGTH)))),
    },
    colors,
  );
  return paragraphs(
    [...renderHeadline(job, colors), periodOf(job)],
    renderScope(job.scope, colors),
    renderTable(collectionsTable(job), colors),
    renderBalance(job, job.collections, colors),
    renderSentences('Waiting for:', waitsOf(job), colors),
    renderSentences('Problems:', troublesOf(job), colors),
    findings,
    omissionOf(job, rows.length) ?? '',
    renderSentences('Not known:', job.verdictLimits ?? [], colors),
    renderSentences('Notes:', notesOf(job), colors),
  );
}
