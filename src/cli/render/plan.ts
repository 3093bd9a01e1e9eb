import type { Assessment, PlannedCollection, Preview, Problem } from '../../engine/assessment.js';
import type { Rehearsal } from '../../engine/rehearsal.js';
import { counted, formatBytes, formatDuration, formatNumber, formatPair } from './format.js';
import { inert, inertJson } from './inert.js';
import { renderRules } from './scope.js';
import { paragraphs, renderTable, tableOf } from './table.js';
import type { Colors } from './terminal.js';

/** The gravest last, where they stay on the screen. */
const SEVERITIES: Problem['severity'][] = ['note', 'warning', 'error'];

export function renderPlan(
  { name, online, servers, collections, problems, estimate, scope, statements = [] }: Assessment,
  colors: Colors,
  { figures, written } = { figures: '', written: 'Nothing was written.' },
): string {
  const { bold, dim, green, yellow, red } = colors;
  const sum = (of: (collection: PlannedCollection) => number): number =>
    collections.reduce((all, one) => all + of(one), 0);
  const labels = { note: dim('Note:'), warning: yellow('Warning:'), error: red('Error:') };
  const serversTable = tableOf(servers, [
    { title: 'Role', cell: ({ role }) => role },
    { title: 'Server', cell: ({ label }) => label, when: ({ label, role }) => label !== role },
    { title: 'Address', cell: ({ address }) => address },
    { title: 'Runs', cell: ({ description }) => description },
    {
      title: 'Oplog window',
      cell: ({ oplogWindowSeconds: seconds }) => (seconds === null ? '' : formatDuration(seconds * 1000)),
      when: ({ oplogWindowSeconds }) => oplogWindowSeconds !== null,
    },
  ]);
  const collectionsTable = tableOf(collections, [
    { title: 'Collection', cell: formatPair },
    { title: 'Kind', cell: ({ kind }) => kind },
    { title: 'Documents', numeric: true, cell: ({ estimatedDocuments }) => formatNumber(estimatedDocuments) },
    { title: 'Size', numeric: true, cell: ({ estimatedBytes }) => formatBytes(estimatedBytes) },
    { title: 'Indexes', numeric: true, cell: ({ indexes }) => formatNumber(indexes.length) },
    {
      title: 'Destination',
      cell: ({ ownership }) => (ownership === 'shared' ? 'shared' : 'its own'),
      when: ({ ownership }) => ownership === 'shared',
    },
  ]);
  const size = `about ${counted(
    sum((it) => it.estimatedDocuments),
    'document',
  )} (${formatBytes(sum((it) => it.estimatedBytes))})`;
  const ready = problems.every(({ severity }) => severity !== 'error');
  return paragraphs(
    renderTable(serversTable, colors),
    renderTable(collectionsTable, colors),
    scope ? renderRules(scope, colors) : '',
    statements.length > 0
      ? [
          bold('run creates these, the indexes after the copy:'),
          ...statements.flatMap((cql) => `${cql};`.split('\n').map(inert)),
        ]
      : '',
    estimate
      ? [
          bold(
            `Estimate: ${formatNumber(estimate.requestUnits)} RU, ${formatDuration(estimate.seconds * 1000)}. It assumes:`,
          ),
          ...estimate.assumptions.map((assumption) => `  ${inert(assumption)}`),
        ]
      : '',
    figures,
    SEVERITIES.flatMap((severity) => problems.filter((problem) => problem.severity === severity)).flatMap(
      ({ severity, subject, message, remedy }) => [
        `${labels[severity]} ${inert(subject)}: ${inert(message)}`,
        ...(remedy ? [`  ${inert(remedy)}`] : []),
      ],
    ),
    [
      bold(
        `${online ? 'Online' : 'Offline'} migration ${name} would move ${counted(collections.length, 'collection')}, ${size}.`,
      ),
      `${written}${ready ? ` ${green('It is ready for docferry run.')}` : ''}`,
    ],
  );
}

export function renderPreviews(previews: Preview[], { bold, red }: Colors): string[] {
  return previews.map(({ source, before, after, rejection }) =>
    [
      bold(inert(source)),
      `  before  ${inertJson(before)}`,
      `  after   ${rejection === null ? inertJson(after) : red(`rejected: ${inert(rejection)}`)}`,
    ].join('\n'),
  );
}

/** A rehearsal's part of the plan: its figures, and the sentence that says what was written. */
export function renderRehearsal(rehearsal: Rehearsal | null, colors: Colors): { figures: string; written: string } {
  if (!rehearsal) return { figures: '', written: 'Nothing was rehearsed or written: fix the errors first.' };
  const { collections, rate } = rehearsal;
  const table = tableOf(collections, [
    { title: 'Rehearsed', cell: formatPair },
    { title: 'Sample', numeric: true, cell: ({ documents }) => formatNumber(documents) },
    { title: 'Largest', numeric: true, cell: ({ largestBytes }) => formatBytes(largestBytes) },
    { title: 'Refused', numeric: true, cell: ({ refused }) => formatNumber(refused) },
    { title: 'Changed', numeric: true, cell: ({ changed }) => formatNumber(changed) },
    { title: 'Losses', numeric: true, cell: ({ losses }) => formatNumber(losses.length) },
  ]);
  const speed = rate
    ? [
        `The samples were written at ${formatNumber(rate.documentsPerSecond)} documents/s (${formatBytes(rate.bytesPerSecond)}/s),`,
        `one collection at a time${rehearsal.requestUnits === null ? '' : ' and at the least throughput'}.`,
      ]
    : [];
  return { figures: paragraphs(renderTable(table, colors), speed), written: 'Only a scratch database was written to.' };
}
