import type { JobStatus } from '../../job/status.js';
import { type Progress, progressOf } from './stage-progress.js';
import { total } from './summary.js';

const WINDOW_MS = 15_000;
/** In documents a second. A lower rate is that of a stage which has hardly begun, and would foretell days. */
const LEAST_TELLING_RATE = 1;

export interface Pace extends Progress {
  /** Documents a second, over the last few. Null until there are two readings. */
  rate: number | null;
  secondsLeft: number | null;
}

export interface Paces {
  copy: Pace;
  check: Pace;
  applyRate: number | null;
}

/** Works out rate and time left from successive statuses. */
export class PaceMeter {
  private readings: { at: number; copy: number; check: number; apply: number }[] = [];

  read(status: JobStatus): Paces {
    const sum = (of: 'copy' | 'check'): Progress => {
      const each = status.collections.map((collection) => progressOf(status, collection, of));
      return {
        done: each.reduce((all, { done }) => all + done, 0),
        expected: each.reduce((all, { expected }) => all + expected, 0),
      };
    };
    const progress = { copy: sum('copy'), check: sum('check') };
    const now = {
      at: status.observedAt,
      copy: progress.copy.done,
      check: total(status, 'checked'),
      apply: status.changesApplied,
    };
    if (status.paused || status.phase === 'planning') this.readings = [];
    else if (now.at !== this.readings.at(-1)?.at) this.readings.push(now);
    while (this.readings.length > 2 && now.at - (this.readings[0]?.at ?? 0) > WINDOW_MS) this.readings.shift();

    const rateOf = (counter: 'copy' | 'check' | 'apply'): number | null => {
      if (status.stale) return null;
      // Time before a stage began would make it look slow.
      const first = this.readings.findLast((reading) => reading[counter] === 0 && now[counter] > 0) ?? this.readings[0];
      return first && now.at > first.at
        ? Math.max(0, ((now[counter] - first[counter]) * 1000) / (now.at - first.at))
        : null;
    };
    const paceOf = (of: 'copy' | 'check'): Pace => {
      const [rate, { done, expected }] = [rateOf(of), progress[of]];
      return {
        done,
        expected,
        rate,
        secondsLeft: rate && expected > done && rate >= LEAST_TELLING_RATE ? (expected - done) / rate : null,
      };
    };
    const [copy, check] = [paceOf('copy'), paceOf('check')];
    // While the copy takes its share of the machine, the comparison's rate foretells nothing.
    if (copy.done < copy.expected) check.secondsLeft = null;
    return { copy, check, applyRate: rateOf('apply') };
  }
}
