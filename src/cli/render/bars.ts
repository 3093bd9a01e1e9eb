// The bars of the progress display: two for the whole job, and one for each collection that is at work or next.
import { movesData } from '../../job/job.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import { formatDuration, formatNumber, formatPair, shortened } from './format.js';
import { inert } from './inert.js';
import type { Pace, Paces } from './pace.js';
import { isAtWork, percentOf, type Progress, type StageProgress, stageProgressOf } from './stage-progress.js';
import { foundEqual } from './summary.js';
import type { Colors } from './terminal.js';
import { headOf, padded, tailOf, widthOf } from './width.js';

const BAR = { narrowest: 5, readable: 10, widest: 30 };
/** Columns kept for the text after a bar. */
const TEXT = { total: 52, collection: 32 };
const TOTAL_LABEL = 'Checked'.length;
const INDENT = '  ';
const WAITING: StageProgress = { doing: 'waiting', progress: { done: 0, expected: 1 }, figure: '' };

interface Layout {
  label: number;
  bar: number;
  text: number;
}

export function barsOf(status: JobStatus, { copy, check }: Paces): [string, Pace][] {
  const bars: [string, Pace][] = [];
  if (movesData(status) && copy.expected > 0) bars.push([foundEqual(status) > 0 ? 'Read' : 'Copied', copy]);
  if (check.expected > 0 && (check.done > 0 || !movesData(status))) bars.push(['Checked', check]);
  return bars;
}

export function figuresOf(pace: Pace): string[] {
  const { done, expected, rate, secondsLeft } = pace;
  if (done >= expected) return ['100%', formatNumber(done)];
  return [
    percentOf(pace),
    `${formatNumber(done)} of ${formatNumber(expected)}`,
    ...(rate === null ? [] : [`${formatNumber(rate)}/s`]),
    ...(secondsLeft === null ? [] : [`${formatDuration(Math.ceil(secondsLeft) * 1000)} left`]),
  ];
}

export function renderBars(
  status: JobStatus,
  paces: Paces,
  room: { width: number; collections: number },
  colors: Colors,
): string[] {
  // A small collection is at work for a moment before its record says so, and should have its bar from the start.
  const open = [...status.collections.filter(isAtWork), ...status.collections.filter((it) => it.phase === 'planning')];
  const shown = open.slice(0, room.collections);
  const nameOf = namer(status.collections);
  const names = status.collections.map(nameOf);
  const longest = Math.max(TOTAL_LABEL, ...shown.map((it) => INDENT.length + widthOf(nameOf(it))));
  const { totals, collections } = layoutsFor(room.width, longest);
  const row = (layout: Layout, label: string, progress: Progress | null, text: string): string =>
    `${padded(label, layout.label)} ${drawn(progress, layout.bar, colors)} ${text}`;
  return [
    ...barsOf(status, paces).map(([label, pace]) => row(totals, label, pace, fitted(figuresOf(pace), totals.text))),
    ...shown.map((collection) => {
      const { doing, progress, figure } = isAtWork(collection) ? stageProgressOf(status, collection) : WAITING;
      const label = INDENT + shortName(nameOf(collection), names, collections.label - INDENT.length);
      const text = figure.length < collections.text - 1 ? `${figure} ${doing}`.trim() : doing;
      return row(collections, label, progress, shortened(text, collections.text));
    }),
    ...(open.length > shown.length
      ? [colors.dim(`${INDENT}… and ${formatNumber(open.length - shown.length)} more`)]
      : []),
  ];
}

/** A source that goes to several destinations is named with each. */
function namer(collections: CollectionStatus[]): (collection: CollectionStatus) => string {
  const uses = new Map<string, number>();
  for (const { source } of collections) uses.set(source, (uses.get(source) ?? 0) + 1);
  return (collection) => inert(uses.get(collection.source) === 1 ? collection.source : formatPair(collection));
}

/** All bars line up if the names leave room. Otherwise the totals keep their figures, and the collections their names. */
function layoutsFor(width: number, longestLabel: number): Record<'totals' | 'collections', Layout> {
  const layout = (label: number, text: number): Layout => {
    const bar = Math.max(BAR.narrowest, Math.min(BAR.widest, width - label - text - 2));
    return { label, bar, text: width - label - bar - 2 };
  };
  const shared = layout(longestLabel, TEXT.total);
  if (shared.bar >= BAR.readable) return { totals: shared, collections: shared };
  const label = Math.min(longestLabel, Math.max(Math.floor(width * 0.4), width - BAR.readable - TEXT.collection - 2));
  return { totals: layout(TOTAL_LABEL, TEXT.total), collections: layout(label, TEXT.collection) };
}

/** A stage that cannot be counted has dots for a bar. */
function drawn(progress: Progress | null, width: number, { cyan, dim }: Colors): string {
  if (!progress) return dim('·'.repeat(width));
  const filled = Math.floor(width * (progress.expected > 0 ? progress.done / progress.expected : 1));
  return cyan('█'.repeat(filled)) + dim('░'.repeat(width - filled));
}

/** A figure that is cut would read as another, so whole ones give way: the rate, then the counts. */
function fitted(figures: string[], width: number): string {
  const [percent = '', , ...rest] = figures;
  const withoutRate = figures.filter((figure) => !figure.endsWith('/s'));
  const choices = [figures, withoutRate, [percent, ...rest], [percent, ...rest.slice(1)]];
  return choices.map((choice) => choice.join('  ')).find((text) => text.length <= width) ?? percent;
}

const GAP = '…';

/** Shortens a name, with `…` for each part left out, so that what remains fits no other of `all`. */
export function shortName(name: string, all: string[], width: number): string {
  if (widthOf(name) <= width) return name;
  const others = all.filter((other) => other !== name);
  for (const parts of abbreviations(name, others, width)) {
    if (!others.some((other) => fits(other, parts))) return parts.join(GAP);
  }
  const place = ` #${all.indexOf(name) + 1}`;
  return GAP + tailOf(name, width - place.length - 1) + place;
}

/** The parts to keep, most readable first. */
function* abbreviations(name: string, others: string[], width: number): Generator<string[]> {
  const room = width - 1;
  const ends = (headWidth: number): string[] => [headOf(name, headWidth), tailOf(name, room - headWidth)];
  // The collection says more than its database.
  const collection = widthOf(name.slice(Math.max(0, name.indexOf('.'))));
  yield ends(collection < room ? room - collection : Math.floor(room / 4));
  yield ends(Math.floor(room / 2));
  // Names that differ in the middle: keep the stretch where this one parts from each of its look-alikes.
  const characters = [...name];
  const edge = Math.floor((room - 1) / 4);
  const middle = room - 1 - 2 * edge;
  for (const parting of new Set(others.map((other) => sharedLength(characters, [...other])))) {
    if (parting <= edge) continue;
    const stretch = characters.slice(Math.max(0, parting - Math.floor(middle / 2))).join('');
    yield [headOf(name, edge), headOf(stretch, middle), tailOf(name, edge)];
  }
  yield ends(room);
  yield ends(0);
}

function sharedLength(a: string[], b: string[]): number {
  const parting = a.findIndex((character, index) => character !== b[index]);
  return parting < 0 ? a.length : parting;
}

function fits(name: string, parts: string[]): boolean {
  return (
    name.startsWith(parts[0] ?? '') && name.endsWith(parts.at(-1) ?? '') && parts.every((part) => name.includes(part))
  );
}
