// What a status says in words. All of it is plain text, for the terminal and the web page alike.
import { repairAdvice } from '../../client/hints.js';
import { commandFor, runCommandFor, titleOf } from '../../client/job-names.js';
import type { ReportedFinding } from '../../client/job-report.js';
import { cdmCounters, runIdIn } from '../../job/cdm-counters.js';
import { FINDING_KINDS } from '../../job/findings.js';
import { movesData } from '../../job/job.js';
import { type CollectionStatus, type JobStatus, type Phase, type Wait, waitInWords } from '../../job/status.js';
import type { Fault } from '../../messages/errors.js';
import { areSidesEqual, remaindersOf } from './balance.js';
import { counted, formatBytes, formatDuration, formatNumber, formatPair } from './format.js';
import { isAtWork, isInSideStage, stageProgressOf } from './stage-progress.js';
import { type Column, type Table, tableOf } from './table.js';

export type Tone = 'good' | 'partial' | 'bad' | 'neutral';
type Counter = {
  [Key in keyof CollectionStatus]-?: CollectionStatus[Key] extends number ? Key : never;
}[keyof CollectionStatus];

export interface Headline {
  tone: Tone;
  title: string;
  detail: string;
}

export function total({ collections }: Pick<JobStatus, 'collections'>, counter: Counter): number {
  return collections.reduce((sum, collection) => sum + collection[counter], 0);
}

export function phaseWord({ kind }: JobStatus, phase: Phase): string {
  if (phase === 'verifying' && kind === 'guardrail') return 'scanning';
  return phase.replace('-', ' ');
}

export function headlineOf(status: JobStatus): Headline {
  const title = titleOf(status);
  const work = workDone(status);
  if (status.phase === 'aborted')
    return { tone: 'bad', title: `${title} was aborted.`, detail: `${work} The abort deleted no data.` };
  if (status.phase !== 'completed') {
    const state = status.paused ? `paused (${phaseWord(status, status.phase)})` : phaseWord(status, status.phase);
    return {
      tone: status.phase === 'blocked' ? 'bad' : 'neutral',
      title: `${title} is ${state}.`,
      detail: status.collections.length > 0 ? work : '',
    };
  }
  const done = status.online ? 'is cut over' : 'is complete';
  if (status.changedSinceVerdict?.length && status.verdict !== 'differences') {
    const then = status.verdict === 'verified' ? 'was verified' : 'had equal counts';
    return { tone: 'bad', title: `${title} ${done} and ${then} then, but that no longer holds.`, detail: work };
  }
  const sample =
    status.samplePercent === null
      ? ''
      : ` Only a ${status.samplePercent}% sample was compared, so this proves nothing about the rest.`;
  switch (status.verdict) {
    case 'verified':
      return {
        tone: 'good',
        title: movesData(status) ? `${title} ${done} and verified.` : `${title}: ${equalityOf(status)}.`,
        detail: [work, ...remaindersOf(status)].join(' '),
      };
    case 'within-limit':
      return { tone: 'good', title: `${title}: nothing is over the limit.`, detail: work };
    case 'sampled':
      return sample
        ? { tone: 'partial', title: `${title}: the sample is equal.`, detail: work + sample }
        : {
            tone: 'partial',
            title: `${title}: the part that was read is equal.`,
            detail: `${work} This proves nothing about the rest.`,
          };
    case 'differences':
      return {
        tone: 'bad',
        title: `${title} ${movesData(status) ? 'finished with' : 'found'} ${findingsInWords(status)}.`,
        detail: work + sample,
      };
    default:
      return {
        tone: 'partial',
        title: `${title} ${done}, but not verified.`,
        detail: [work, 'The counts agree; documents were not compared.', ...remaindersOf(status)].join(' '),
      };
  }
}

function equalityOf(status: JobStatus): string {
  return areSidesEqual(status) ? 'both sides are equal' : 'all that the config moves has arrived';
}

function workDone(status: JobStatus): string {
  const { startedAt, finishedAt, observedAt, collections, changesApplied } = status;
  const amount = movesData(status) ? amountMoved(status) : `${counted(total(status, 'checked'), 'document')} checked`;
  const repaired = total(status, 'repaired');
  const parts = [
    `${amount} in ${counted(collections.length, 'collection')}`,
    ...(status.online ? [`${counted(changesApplied, 'change')} applied`] : []),
    ...(repaired > 0 ? [`${formatNumber(repaired)} repaired`] : []),
    ...(status.saved === undefined ? [] : [`${counted(status.saved, 'document')} saved for undo`]),
    ...(startedAt === null ? [] : [formatDuration((finishedAt ?? observedAt) - startedAt)]),
  ];
  return `${parts.join(', ')}.${comparisonAge(status)}`;
}

function comparisonAge({ oldestComparisonSeconds, finishedAt, phase }: JobStatus): string {
  if (oldestComparisonSeconds === undefined || phase === 'aborted') return '';
  const age = formatDuration(oldestComparisonSeconds * 1000);
  return ` Every document was compared, or has changed, within ${finishedAt === null ? `the last ${age}` : `the ${age} before the cut-over`}.`;
}

function amountMoved(status: JobStatus): string {
  const [copied, equal] = [total(status, 'copied'), foundEqual(status)];
  // Pages that were under way may have landed uncounted.
  const prefix =
    status.phase === 'aborted' && status.collections.some(({ phase }) => phase === 'aborted') ? 'At least ' : '';
  return equal > 0
    ? `${prefix}${counted(copied - equal, 'document')} written and ${formatNumber(equal)} found equal`
    : `${prefix}${counted(copied, 'document')} (${formatBytes(total(status, 'copiedBytes'))}) copied`;
}

/** Documents that count as copied although they needed no write, as most of a rollback's do. */
export function foundEqual({ collections }: Pick<JobStatus, 'collections'>): number {
  return collections.reduce((sum, { unchanged = 0 }) => sum + unchanged, 0);
}

function findingsInWords(status: JobStatus): string {
  const documents = FINDING_KINDS.reduce((sum, kind) => sum + total(status, kind), 0);
  const problems = status.collections.reduce(
    (sum, collection) => sum + collection.problems.length,
    status.problems?.length ?? 0,
  );
  const listed = findingCounts(status).join(', ');
  const parts = [
    ...(documents > 0 ? [`${listed} document${documents === 1 ? '' : 's'}`] : []),
    ...(problems > 0 ? [counted(problems, documents > 0 ? 'other difference' : 'difference')] : []),
  ];
  return parts.join(' and ') || 'differences';
}

export function awaitsCutover({ canCutOver, cutoverRequested, cuttingOver, stale }: JobStatus): boolean {
  return canCutOver && !stale && !cutoverRequested && !cuttingOver;
}

export function needsAttention(collection: CollectionStatus): boolean {
  return (
    collection.fault !== null || collection.problems.length > 0 || FINDING_KINDS.some((kind) => collection[kind] > 0)
  );
}

/** All of them in their order, or else the `most` that matter most. */
export function mostUrgent(collections: CollectionStatus[], most: number): CollectionStatus[] {
  const urgency = (it: CollectionStatus): number => (needsAttention(it) ? 2 : Number(isAtWork(it)));
  return collections.length > most
    ? collections.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, most)
    : collections;
}

export function stateWord(status: JobStatus, { phase, verdict }: CollectionStatus): string {
  if (phase === 'completed' && verdict) return verdict.replace('-', ' ');
  return phase === 'planning' ? 'waiting' : phaseWord(status, phase);
}

const WRITTEN_AND_EQUAL: Column<CollectionStatus>[] = [
  { title: 'Written', numeric: true, cell: ({ copied, unchanged = 0 }) => formatNumber(copied - unchanged) },
  { title: 'Equal', numeric: true, cell: ({ unchanged = 0 }) => formatNumber(unchanged) },
];

export function collectionsTable(status: JobStatus, collections = status.collections): Table {
  const count = (title: string, counter: Counter, always = false): Column<CollectionStatus> => ({
    title,
    numeric: true,
    cell: (collection) => formatNumber(collection[counter]),
    when: (collection) => always || collection[counter] > 0,
  });
  return tableOf(collections, [
    { title: 'Collection', cell: formatPair },
    { title: 'State', cell: (collection) => stateWord(status, collection) },
    {
      title: 'Stage',
      cell: (it) => (isInSideStage(it) ? `${it.stage} ${stageProgressOf(status, it).figure}`.trim() : ''),
      when: isInSideStage,
    },
    ...(foundEqual(status) > 0 ? WRITTEN_AND_EQUAL : [count('Copied', 'copied', movesData(status))]),
    {
      ...count('Of about', 'estimatedDocuments'),
      when: () => status.phase !== 'completed' && status.phase !== 'streaming',
    },
    count('Checked', 'checked', !movesData(status)),
    count('Backlog', 'backlog'),
    count('Repaired', 'repaired'),
    count('Rejected', 'rejected'),
    count('Missing', 'missing'),
    count('Different', 'different'),
    count('Extra', 'extra'),
    count('Oversized', 'oversized'),
    { title: 'Time', numeric: true, cell: ({ durationMs }) => formatDuration(durationMs) },
  ]);
}

export function findingsTable(findings: ReportedFinding[]): Table {
  const detailOf = ({ reason, variant, paths = [], bytes, ignored }: ReportedFinding): string =>
    [
      reason,
      variant && variant !== 'value' && `only ${variant.replace('-', ' ')}`,
      paths.length > 0 && `at ${paths.join(', ')}`,
      bytes !== undefined && `${formatNumber(bytes)} bytes`,
      ignored && 'passed over, as the config says',
    ]
      .filter(Boolean)
      .join('; ');
  return tableOf(findings, [
    { title: 'Collection', cell: formatPair },
    { title: 'Finding', cell: ({ kind }) => kind },
    { title: 'Key', cell: ({ key }) => key },
    { title: 'Detail', cell: detailOf, when: (finding) => detailOf(finding) !== '' },
  ]);
}

/** Faults with their remedies, then the differences that are no single document's. */
export function troublesOf({
  fault,
  collections,
  changedSinceVerdict = [],
  problems: general = [],
}: JobStatus): string[] {
  const worded = ({ passing, message, remedy }: Fault): string =>
    [passing && 'Retrying after:', message, remedy].filter(Boolean).join(' ');
  return [
    ...changedSinceVerdict,
    ...general,
    ...(fault ? [worded(fault)] : []),
    ...collections.flatMap((collection) =>
      collection.fault ? [`${collection.source}: ${worded(collection.fault)}`] : [],
    ),
    ...collections.flatMap(({ source, problems }) => problems.map((problem) => `${source}: ${problem}`)),
  ];
}

export function timedWait({ message, seconds, remedy }: Wait): string {
  return [message, `(${formatDuration(seconds * 1000)} so far)`, remedy].filter(Boolean).join(' ');
}

export function waitsOf({ waits = [] }: JobStatus): string[] {
  return waits.map(timedWait);
}

/** What blocks the cut-over, less the waits, which are shown beside it with their time. */
export function blockersOf({ cutoverBlockers, waits = [] }: JobStatus): string[] {
  const shown = new Set(waits.map(waitInWords));
  return cutoverBlockers.filter((blocker) => !shown.has(blocker));
}

/** Null while the status is fresh. */
export function stalenessOf({ stale, ageSeconds }: JobStatus): string | null {
  if (!stale) return null;
  const age = ageSeconds === undefined ? 'out of date' : `${formatDuration(ageSeconds * 1000)} old`;
  return `This status is ${age}, so its figures may no longer hold.`;
}

export function lagInWords({ lagSeconds, backlog }: JobStatus): string {
  return `lag ${lagSeconds === null ? 'not known' : formatDuration(lagSeconds * 1000)}, backlog ${formatNumber(backlog)}`;
}

/** Such as `3 missing`, one for each kind that there is. */
export function findingCounts(status: Pick<JobStatus, 'collections'>): string[] {
  const kinds = FINDING_KINDS.filter((kind) => total(status, kind) > 0);
  return kinds.map((kind) => `${formatNumber(total(status, kind))} ${kind}`);
}

export function notesOf({ notes, collections }: JobStatus): string[] {
  return [...notes, ...collections.flatMap(({ source, notes: own }) => own.map((note) => `${source}: ${note}`))];
}

/** What to do about a job that is blocked, or that ended short of a proof. */
export function adviceOf(status: JobStatus): string[] {
  // Once the application has moved, an undo would bring back outdated documents.
  const mayBeLive = status.kind === 'rollback' || (status.kind === 'migrate' && status.wasCutOver);
  const command = `docferry undo ${status.name}${status.wasCutOver ? ' --overwrite-live-destination' : ''}`;
  const undo = status.saved && !mayBeLive ? [`To put back what was deleted or overwritten: ${command}`] : [];
  return [...nextSteps(status), ...undo];
}

function nextSteps(status: JobStatus): string[] {
  const { name, kind, phase, verdict, online } = status;
  if (phase === 'blocked')
    return [`Progress is saved. Fix the cause, then: ${online ? commandFor('retry', status) : runCommandFor(status)}`];
  if (status.changedSinceVerdict?.length)
    return [`To list what differs now, which writes nothing: docferry compare ${name}`];
  if (verdict === 'counted' && kind === 'migrate')
    return [`To compare every document: docferry ${online ? 'compare' : 'run'} ${name}`];
  if (verdict !== 'differences') return [];
  const keys = `For the keys and reasons: ${commandFor('report', status)}`;
  if (kind === 'guardrail' || online) return [keys];
  if (kind !== 'compare' && total(status, 'rejected') > 0)
    return [keys, `Fix the cause, then: ${commandFor('retry', status)}`];
  const extras = total(status, 'extra') > 0;
  const isDocumentless =
    !extras && total(status, 'different') + total(status, 'missing') + total(status, 'rejected') === 0;
  // No repair changes an account.
  const isBeyondRepair = status.problems !== undefined && !status.collections.some(needsAttention);
  if ((kind === 'migrate' && isDocumentless) || isBeyondRepair)
    return [`Fix the problems above, then: ${runCommandFor(status)}`];
  if (kind === 'rollback') {
    const differing = total(status, 'different') + total(status, 'missing') > 0;
    return [
      keys,
      ...(extras ? [`To delete what only the old source has: docferry rollback ${name} --delete-extra`] : []),
      ...(differing ? [`To overwrite the old source again: docferry rollback ${name} --restart`] : []),
    ];
  }
  // What a repair has left, the same repair would leave again.
  if (status.repair && (!extras || status.repair.deletesExtra || status.engine === 'cassandra'))
    return [keys, 'The repair could not remove these. The notes above say what to do.'];
  // Nothing deletes a Cassandra row, so a table's own note says what to do about extra ones.
  const deletes = status.engine !== 'cassandra';
  const isRepairable = deletes || !extras || total(status, 'different') + total(status, 'missing') > 0;
  const repair = isRepairable ? [repairAdvice(status, extras && deletes)] : [];
  const cause =
    'Someone else has written to the destination, it holds an earlier copy, or the source has changed since it was read.';
  return [...(kind === 'migrate' && (extras || total(status, 'different') > 0) ? [cause] : []), keys, ...repair];
}

/** The lines with which Cassandra Data Migrator ends, which its users' scripts search for. None for other engines. */
export function cdmLines({ engine, kind, tallies, collections, notes }: JobStatus): string[] {
  if (engine !== 'cassandra') return [];
  const runId = runIdIn(notes);
  const counters = cdmCounters(kind, tallies, {
    rejected: collections.reduce((sum, { rejected }) => sum + rejected, 0),
    blocked: collections.filter(({ phase }) => phase === 'blocked').length,
  });
  return [
    ...(runId === null ? [] : [`RunId: ${runId}`]),
    ...counters.map(({ name, ofRecords, count }) => `Final ${name}${ofRecords ? ' Record Count' : ''}: ${count}`),
  ];
}
