/** Words what a cut-over waits for, and its refusal when the time is up. */
import { waitInWords } from '../../job/status.js';
import { waitsOn } from '../connection/waits.js';
import type { Servers } from '../platform/servers.js';
import type { Patience } from './patience.js';
import type { QuietPeriod } from './quiet-period.js';
import { secondsInWords } from './quiet-period.js';

const REASONS = {
  writes: 'Writes keep arriving at the source. Stop the application, or cut over with --block-writes.',
  backlog:
    'The time ran out before all changes were applied. Wait until status shows no lag, or allow a longer --timeout.',
  behind:
    'The destination has not caught up with the source, so writes were not blocked. Wait until status shows no lag: lift any throttle, or give the destination more capacity.',
};

export function timedOutReasons(servers: Servers, patience: Patience): string[] {
  const waits = servers.all().flatMap(waitsOn).map(waitInWords);
  const { hasTimeout, blockedForMs } = patience;
  if (!hasTimeout && blockedForMs !== null) {
    const reason = `The last checks had not ended after writes had been blocked for ${secondsInWords(blockedForMs)}. If the application can wait longer, allow that with --timeout.`;
    return [reason, ...waits];
  }
  return waits.length > 0
    ? ['The time ran out.', ...waits]
    : ['The time ran out during the last checks. Allow a longer --timeout.'];
}

export function tooLateReasons(
  servers: Servers,
  patience: Patience,
  cause: keyof typeof REASONS | 'quiet',
  quiet: QuietPeriod,
): string[] {
  // A sick server explains why the source could not be seen to be quiet.
  const waits = servers.all().flatMap(waitsOn);
  if (waits.some(({ remedy }) => remedy !== null)) return timedOutReasons(servers, patience);
  const seen = quiet.rhythm && (cause === 'writes' || cause === 'quiet') ? [quietInWords(quiet)] : [];
  const unquiet = `The time ran out before the source had been quiet for ${secondsInWords(quiet.lengthMs)}. Allow a longer --timeout.`;
  return [cause === 'quiet' ? unquiet : REASONS[cause], ...seen];
}

export function quietInWords({ lengthMs, rhythm }: QuietPeriod): string {
  return `The cut-over needs ${secondsInWords(lengthMs)} without a write at the source${rhythm ? `, because ${rhythm}` : ''}.`;
}
