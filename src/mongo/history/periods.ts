import type { Position } from '../connection/position.js';
import type { Period } from './change-history.js';

/** Reading so many events costs about as much as opening another stream. */
const LEAST_SPARED_EVENTS = 400;
const MOST_PERIODS = 128;

export interface Verified {
  /** Only writes after this matter. */
  verifiedAt: Position;
  /** How many writes of docferry's own precede that position. */
  ownWrites: number;
}

/**
 * Tiles the time from the first verified position to `until`, and says whose writes matter in each part. One stream for all of it
 * would report the whole copy of every collection but the first, and take longer than that copy did.
 */
export function periodsFor<Watched extends Verified>(
  watched: Watched[],
  until: Position,
): { period: Period; watched: Watched[] }[] {
  const heaviest = watched
    .filter(({ ownWrites }) => ownWrites >= LEAST_SPARED_EVENTS)
    .sort((a, b) => b.ownWrites - a.ownWrites)
    .slice(0, MOST_PERIODS - 1);
  const first = watched.map(({ verifiedAt }) => verifiedAt).sort()[0] ?? until;
  const starts = [...new Set([first, ...heaviest.map(({ verifiedAt }) => verifiedAt)])]
    .filter((start) => start < until)
    .sort();
  return starts.map((after, index) => {
    const period = { after, until: starts[index + 1] ?? until, isPast: index + 1 < starts.length };
    return { period, watched: watched.filter(({ verifiedAt }) => verifiedAt < period.until) };
  });
}
