import type { Status } from '../../client/follow.js';
import { titleOf } from '../../client/job-names.js';
import type { CollectionStatus, Wait } from '../../job/status.js';
import { barsOf, figuresOf, renderBars } from './bars.js';
import { formatDuration, formatNumber } from './format.js';
import { inert } from './inert.js';
import { PaceMeter, type Paces } from './pace.js';
import { isInSideStage, stageProgressOf } from './stage-progress.js';
import {
  awaitsCutover,
  blockersOf,
  findingCounts,
  lagInWords,
  phaseWord,
  stalenessOf,
  timedWait,
  troublesOf,
  waitsOf,
} from './summary.js';
import type { Colors, Terminal } from './terminal.js';
import { flowed, PAGE_COLUMNS, wrapped } from './width.js';

const LINE_EVERY_MS = { moving: 5000, idle: 60_000 };
const WAIT_PERCENTAGE_EVERY_MS = 30_000;
/** Small collections pass through their stages too quickly for each to be news. */
const NOTABLE_STAGE_MS = 1000;
const MAX_COLLECTION_BARS = 8;
const MAX_LISTED = 3;
/** The two totals, the line for the collections without a bar, and the cursor's. */
const RESERVED_ROWS = 4;

/** Bars on a terminal, plain lines elsewhere. */
export function progressDisplay(terminal: Terminal): (status: Status) => void {
  const meter = new PaceMeter();
  const announceWaits = waitAnnouncer(terminal);
  let last = { at: -Infinity, state: '', line: '', troubles: new Set<string>() };
  return (status) => {
    const paces = meter.read(status);
    const troubles = new Set(troublesOf(status));
    for (const trouble of troubles)
      if (!last.troubles.has(trouble)) terminal.message({ level: 'warning', text: inert(trouble) });
    last.troubles = troubles;
    if (terminal.interactive)
      return terminal.showProgress(renderFrame(status, paces, terminal.size, terminal.messageColors));
    announceWaits(status.waits ?? []);
    const stages = new Set(notableStages(status).map(({ stage }) => stage));
    const [state, line] = [[stateOf(status), ...[...stages].sort()].join(), renderLine(status, paces)];
    const patience = line === last.line || status.phase === 'streaming' ? LINE_EVERY_MS.idle : LINE_EVERY_MS.moving;
    if (state === last.state && performance.now() - last.at < patience) return;
    last = { ...last, at: performance.now(), state, line };
    terminal.note(line);
  };
}

/** Says each wait when it appears. While it lasts, only a new percentage is worth a line, now and then. */
function waitAnnouncer(terminal: Terminal): (waits: Wait[]) => void {
  let said = new Map<string, { message: string; at: number }>();
  return (waits) => {
    const earlier = said;
    said = new Map();
    for (const wait of waits) {
      const key = JSON.stringify([wait.server, wait.message.replace(/[\d.]+ ?%/g, ''), wait.remedy]);
      const [known, at] = [earlier.get(key), performance.now()];
      const isNews = !known || (known.message !== wait.message && at - known.at >= WAIT_PERCENTAGE_EVERY_MS);
      said.set(key, isNews ? { message: wait.message, at } : known);
      if (isNews) terminal.note(`Waiting for: ${inert(timedWait(wait))}`);
    }
  };
}

/** One entry of a log. What is too long for a line goes on in indented ones. */
export function renderLine(status: Status, paces: Paces): string {
  const bar = barsOf(status, paces).find(([, { done, expected }]) => done < expected);
  const stages = notableStages(status)
    .slice(0, MAX_LISTED)
    .map((collection) => {
      const { doing, figure } = stageProgressOf(status, collection);
      return `${collection.source}: ${doing}, ${figure}`;
    });
  const parts = [
    `${status.name}: ${stateOf(status)}`,
    ...(bar ? [`${bar[0].toLowerCase()} ${figuresOf(bar[1]).join(', ')}`] : []),
    ...stages,
    ...remarksOf(status, paces),
  ];
  return flowed(parts.map(inert), '; ', PAGE_COLUMNS - 2)
    .flatMap((line, index) => wrapped(index === 0 ? line : `  ${line}`, PAGE_COLUMNS, '    '))
    .join('\n');
}

export function renderFrame(status: Status, paces: Paces, size: Terminal['size'], colors: Colors): string {
  const width = size.columns - 1;
  const lines = (text: string, indent?: string): string[] => wrapped(inert(text), width, indent);
  const finished = status.collections.filter(({ phase }) => phase === 'completed' || phase === 'streaming').length;
  const headingParts = [
    `${titleOf(status)}: ${stateOf(status)}`,
    status.collections.length > 0 &&
      `${formatNumber(finished)} of ${formatNumber(status.collections.length)} collections`,
    status.startedAt !== null && formatDuration(Date.now() - status.startedAt),
  ].filter((part) => part !== false);
  const heading = flowed(headingParts, ' · ', width).flatMap((line) => lines(line));
  const waits = waitsOf(status).flatMap((wait) => lines(`  ${wait}`, '    '));
  const words = [
    ...(waits.length > 0 ? [colors.yellow('Waiting for:'), ...waits] : []),
    ...remarksOf(status, paces).flatMap((remark) => lines(remark.replace(/^./, (initial) => initial.toUpperCase()))),
  ];
  // Words come before bars, since they say why the bars do not advance.
  const room = Math.max(0, Math.min(MAX_COLLECTION_BARS, size.rows - heading.length - words.length - RESERVED_ROWS));
  const frame = [
    ...heading.map((line) => colors.bold(line)),
    ...renderBars(status, paces, { width, collections: room }, colors),
    ...words,
  ];
  // A frame that is taller than the screen cannot be redrawn in place.
  const height = Math.max(2, size.rows - 1);
  return (frame.length > height ? [...frame.slice(0, height - 1), '… docferry status has more'] : frame).join('\n');
}

/** A change of this is worth a line at once. */
function stateOf(status: Status): string {
  return [
    phaseWord(status, status.phase),
    status.paused && 'paused',
    status.docsPerSecond !== null && `limited to ${formatNumber(status.docsPerSecond)}/s`,
    !status.workerPolling && 'no worker is polling',
    status.stale && 'status out of date',
    status.cutoverRequested && !status.cuttingOver && 'cut-over requested',
    awaitsCutover(status) && 'ready for cut-over',
  ]
    .filter(Boolean)
    .join(', ');
}

function notableStages({ collections }: Status): CollectionStatus[] {
  return collections.filter((it) => isInSideStage(it) && (it.stageMs ?? 0) >= NOTABLE_STAGE_MS);
}

function remarksOf(status: Status, { applyRate }: Paces): string[] {
  const [findings, staleness] = [findingCounts(status), stalenessOf(status)];
  const applied = `${formatNumber(status.changesApplied)} applied${applyRate ? ` (${formatNumber(applyRate)}/s)` : ''}`;
  const settled = status.online && (status.phase === 'streaming' || status.phase === 'blocked');
  return [
    ...(findings.length > 0 ? [`so far ${findings.join(', ')}`] : []),
    ...(status.online && status.phase !== 'planning' ? [`changes: ${applied}, ${lagInWords(status)}`] : []),
    ...(staleness ? [staleness] : []),
    ...(settled ? blockersOf(status).slice(0, MAX_LISTED) : []),
    ...(awaitsCutover(status) ? [`to finish, in another terminal: docferry cutover ${status.name}`] : []),
  ];
}
