/** How long a source must be silent before its application counts as stopped, from when it was seen to write. */
import type { Burst } from '../store/write-times.js';

/** A longer pause is a stop, and what came before it is no rhythm any more. */
const LONGEST_PAUSE_MS = 21_000;
/** Two writes are taken for a rhythm only up to this distance, since they may as well be strays. */
const LONGEST_SINGLE_PERIOD_MS = 7000;
/** How late a write that is due may come. */
const LATENESS_MS = 1500;
/** Irregular pauses are waited out twice, but by no more than this beyond the longest. */
const LONGEST_MARGIN_MS = 15_000;
/** An application that goes on writing after the request was not stopped when the operator thought so. */
const AFTER_REQUEST = { bursts: 3, quietMs: 8000 };

export interface SeenWrites {
  /** Of the whole source, in order of time. */
  bursts: Burst[];
  /** A timer that writes to one collection shows here, even while other writes leave no pause. */
  collections: { name: string; bursts: Burst[] }[];
  /** Null where the application was not expected to have stopped by the request. */
  requestedAt: number | null;
}

export interface QuietPeriod {
  /** The time at which the silence has lasted long enough, in milliseconds since the epoch. */
  endsAt: number;
  lengthMs: number;
  /** The rhythm that calls for it, as a clause; null for the least period. */
  rhythm: string | null;
}

/** `least` holds whatever was seen. It runs from `since`, or from the last write if that is later. */
export function quietPeriod(seen: SeenWrites, least: { since: number; lengthMs: number }): QuietPeriod {
  const lastWriteAt = seen.bursts.at(-1)?.[1] ?? -Infinity;
  const bursts = sinceLastStop(seen.bursts);
  const periods = [
    irregularWriter(bursts),
    timer(bursts, 1, 'the application wrote', LONGEST_SINGLE_PERIOD_MS),
    timer(bursts, 2, 'the application wrote'),
    ...seen.collections.map((it) => timer(sinceLastStop(it.bursts), 4, `${it.name} was written to`)),
    writerAfterRequest(bursts, seen.requestedAt),
  ];
  return periods.reduce<QuietPeriod>((longest, it) => (it && it.endsAt > longest.endsAt ? it : longest), {
    endsAt: Math.max(least.since, lastWriteAt) + least.lengthMs,
    lengthMs: least.lengthMs,
    rhythm: null,
  });
}

export function secondsInWords(milliseconds: number): string {
  return `${milliseconds < 1000 ? Math.round(milliseconds / 100) / 10 : Math.round(milliseconds / 1000)} s`;
}

export function quietInWords({ lengthMs, rhythm }: QuietPeriod): string {
  return `The cut-over needs ${secondsInWords(lengthMs)} without a write at the source${rhythm ? `, because ${rhythm}` : ''}.`;
}

/** Why a cut-over is refused when its time is up. `behind` is a backlog that kept it from setting its block. */
export function tooLateReasons(cause: 'writes' | 'quiet' | 'backlog' | 'behind', quiet: QuietPeriod): string[] {
  const reasons = {
    writes: 'Writes keep arriving at the source. Stop the application, or cut over with --block-writes.',
    quiet: `The time ran out before the source had been quiet for ${secondsInWords(quiet.lengthMs)}. Allow a longer --timeout.`,
    backlog:
      'The time ran out before all changes were applied. Wait until status shows no lag, or allow a longer --timeout.',
    behind:
      'The destination has not caught up with the source, so writes were not blocked. Wait until status shows no lag: lift any throttle, or give the destination more capacity.',
  };
  return [reasons[cause], ...(quiet.rhythm && (cause === 'writes' || cause === 'quiet') ? [quietInWords(quiet)] : [])];
}

/** Empty if the application has since been busy for so long that its earlier pauses say nothing. */
function sinceLastStop(bursts: Burst[]): Burst[] {
  const recent = bursts.slice(pausesOf(bursts).findLastIndex((pause) => pause > LONGEST_PAUSE_MS) + 1);
  const lengths = recent.map(([from, to]) => to - from);
  const last = lengths.pop() ?? 0;
  return last > Math.max(0, ...lengths) + 2 * Math.max(0, ...pausesOf(recent)) ? [] : recent;
}

/** It takes three pauses of a kind, so that neither a restart of the application nor two stray writes make a rhythm. */
function irregularWriter(bursts: Burst[]): QuietPeriod | null {
  const pauses = pausesOf(bursts).sort((a, b) => b - a);
  const pause = pauses.find((it) => it <= 3 * (pauses[2] ?? 0));
  if (pause === undefined) return null;
  const lengthMs = pause + Math.min(pause + 1000, LONGEST_MARGIN_MS);
  return afterLast(bursts, lengthMs, `the application wrote with pauses of up to ${secondsInWords(pause)}`);
}

/** Bursts that begin at even distances, `count` times in a row. One that fails to come is proof enough. */
function timer(bursts: Burst[], count: number, subject: string, longestMs = LONGEST_PAUSE_MS): QuietPeriod | null {
  if (bursts.length <= count) return null;
  const last = bursts.slice(-count - 1);
  const periods = last.slice(1).map(([from], index) => from - (last[index]?.[0] ?? from));
  const longest = Math.max(...periods);
  if (longest > longestMs || longest > 1.2 * Math.min(...periods) + 300) return null;
  const rhythm = `${subject} ${count === 1 ? 'again after' : 'every'} ${secondsInWords(longest)}`;
  return afterLast(bursts, Math.max(...pausesOf(last)) + LATENESS_MS, rhythm);
}

function writerAfterRequest(bursts: Burst[], requestedAt: number | null): QuietPeriod | null {
  const count = bursts.filter(([from]) => from >= (requestedAt ?? Infinity)).length;
  if (count < AFTER_REQUEST.bursts) return null;
  return afterLast(bursts, AFTER_REQUEST.quietMs, 'the application wrote again and again after the request');
}

function afterLast(bursts: Burst[], lengthMs: number, rhythm: string): QuietPeriod {
  return { endsAt: (bursts.at(-1)?.[1] ?? 0) + lengthMs, lengthMs, rhythm };
}

function pausesOf(bursts: Burst[]): number[] {
  return bursts.slice(1).map(([from], index) => from - (bursts[index]?.[1] ?? from));
}
