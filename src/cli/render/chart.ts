import type { ThroughputSample } from '../../job/status.js';
import { formatDuration, formatNumber } from './format.js';
import { html, type Html } from './html.js';

const MARGINS = { left: 72, right: 36, top: 12, bottom: 28 };
const RATES = [
  { counter: 'copied', label: 'Copied' },
  { counter: 'checked', label: 'Checked' },
  { counter: 'changesApplied', label: 'Changes' },
] as const;
const TIME_STEPS_SECONDS = [
  0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400,
];
const PIXELS_PER_TIME_LABEL = 110;

export interface ChartSize {
  width: number;
  height: number;
}

const FULL_WIDTH: ChartSize = { width: 900, height: 240 };

interface Interval {
  from: ThroughputSample;
  to: ThroughputSample;
}

interface Plot {
  caption: Html;
  description: string;
  intervals: Interval[];
  /** One value for each interval. Null leaves a gap. */
  series: { style: string; values: (number | null)[] }[];
  peak: number;
}

/** Documents a second between samples, as steps. Null when nothing was sampled. */
export function renderChart(samples: ThroughputSample[], size = FULL_WIDTH): Html | null {
  const intervals = intervalsOf(samples);
  const series = RATES.map(({ counter, label }) => ({
    style: counter,
    label,
    // A total falls when a stage is done again.
    values: intervals.map(({ from, to }) => Math.max(0, ((to[counter] - from[counter]) * 1000) / (to.at - from.at))),
  })).filter(({ values }) => values.some((rate) => rate > 0));
  if (series.length === 0) return null;
  const peak = Math.max(...series.flatMap(({ values }) => values));
  const caption = html`Documents a second
  ${series.map(({ style, label }) => html`<span class="legend ${style}">${label}</span>`)}`;
  const description = `Throughput over time, peaking at ${formatNumber(peak)} documents a second`;
  return renderPlot({ caption, description, intervals, series, peak }, size);
}

/** A lag that was not known is a gap, never a zero. Null when none was known. */
export function renderLagChart(samples: ThroughputSample[], size = FULL_WIDTH): Html | null {
  const intervals = intervalsOf(samples);
  const values = intervals.map(({ to }) => to.lagSeconds ?? null);
  const known = values.filter((lag) => lag !== null);
  if (known.length === 0) return null;
  const peak = Math.max(...known);
  const description = `Lag over time, peaking at ${formatDuration(peak * 1000)}`;
  const series = [{ style: 'lag', values }];
  return renderPlot({ caption: html`Lag in seconds`, description, intervals, series, peak: Math.max(1, peak) }, size);
}

function intervalsOf(samples: ThroughputSample[]): Interval[] {
  return samples.flatMap((to, index) => {
    const from = samples[index - 1];
    return from && to.at > from.at ? [{ from, to }] : [];
  });
}

function renderPlot({ caption, description, intervals, series, peak }: Plot, { width, height }: ChartSize): Html {
  const start = intervals[0]?.from.at ?? 0;
  const span = (intervals.at(-1)?.to.at ?? 0) - start;
  const valueStep = roundStep(peak / 4);
  const ceiling = Math.ceil(peak / valueStep) * valueStep;
  const leastStep = span / 1000 / Math.floor(width / PIXELS_PER_TIME_LABEL);
  const timeStep =
    1000 * (TIME_STEPS_SECONDS.find((seconds) => seconds >= leastStep) ?? 86_400 * Math.ceil(leastStep / 86_400));
  const { left, right, top, bottom } = MARGINS;
  const x = (elapsed: number): string => (left + (elapsed / span) * (width - left - right)).toFixed(1);
  const y = (value: number): string => (height - bottom - (value / ceiling) * (height - top - bottom)).toFixed(1);
  const stepsOf = (values: (number | null)[]): string =>
    intervals
      .map(({ from, to }, index) => {
        const [before = null, value = null, after = null] = [values[index - 1], values[index], values[index + 1]];
        if (value === null) return '';
        const opening = before === null ? `M${x(from.at - start)} ${y(0)}` : '';
        return `${opening}V${y(value)}H${x(to.at - start)}${after === null ? `V${y(0)}` : ''}`;
      })
      .join('');

  return html`<figure>
    <figcaption>${caption}</figcaption>
    <svg viewBox="0 0 ${width} ${height}" role="img" aria-label="${description}">
      ${multiples(valueStep, ceiling).map(
        (value) =>
          html`<path class="grid" d="M${left} ${y(value)}H${width - right}" /><text
              x="${left - 8}"
              y="${y(value)}"
              dy="4"
              text-anchor="end"
              >${formatNumber(value)}</text
            >`,
      )}
      ${multiples(timeStep, span).map((elapsed) => html`<text x="${x(elapsed)}" y="${height - 8}" text-anchor="middle">${formatDuration(elapsed)}</text>`)}
      ${series.map(({ style, values }) => html`<path class="series ${style}" d="${stepsOf(values)}" />`)}
    </svg>
  </figure>`;
}

/** The least of 1, 2 or 5 times a power of ten that is not below `least`. */
function roundStep(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

function multiples(step: number, most: number): number[] {
  return Array.from({ length: Math.floor(most / step + 1e-9) + 1 }, (_, index) => index * step);
}
