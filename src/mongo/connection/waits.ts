import { NAMED_AFTER_SECONDS, type Wait } from '../../job/status.js';
import { capitalised, listOf } from '../../messages/wording.js';
import { buildsIndexes, type Deadlines, requestInWords } from './deadlines.js';
import { classifyMongoError } from './errors.js';
import type { Members } from './members.js';
import { isThrottle } from './retry.js';

const NAMED_AFTER_MS = NAMED_AFTER_SECONDS * 1000;

/** What `waitsOn` needs of a server. */
export interface Observed {
  label: string;
  title: string;
  members: Members;
  deadlines: Pick<Deadlines, 'pending' | 'failing'>;
  /** When a read that was meant for a secondary last went to the primary, by `performance.now()`. */
  secondariesAvoidedAt: number;
}

/** What one server keeps this process waiting for. A cause that explains every wait stands for them all. */
export function waitsOn(server: Observed): Wait[] {
  const { label, title, members } = server;
  const wait = (ms: number, message: string, remedy: string | null): Wait => ({
    server: label,
    seconds: Math.round(ms / 1000),
    message,
    remedy,
  });
  const [unwritableMs, uncommittedMs] = [members.unwritableMs(), members.uncommittedMs()];
  if (unwritableMs > NAMED_AFTER_MS) {
    return members.anyAnswers()
      ? [
          wait(
            unwritableMs,
            `${capitalised(title)} has no primary.${ailingMembers(members)}`,
            'Bring back a majority of its members.',
          ),
        ]
      : [wait(unwritableMs, `${capitalised(title)} does not answer.`, 'Check that it runs, and the network to it.')];
  }
  if (uncommittedMs > 0) {
    const message = `Writes on ${title} do not reach a majority of its members.${ailingMembers(members)}`;
    return [wait(uncommittedMs, message, 'Bring such members back, or take their votes away with rs.reconfig().')];
  }
  const waits = new Map<string, Wait>();
  for (const request of server.deadlines.pending()) {
    const waitedMs = performance.now() - request.sentAt;
    // A count reads its whole collection.
    const isLongWork = buildsIndexes(request) || (request.command === 'aggregate' && request.subject.includes('.'));
    const message = `${capitalised(title)} ${isLongWork ? 'is still at' : 'has not answered'} ${requestInWords(request)}.`;
    const remedy = isLongWork ? null : 'Look at its load and its locks with db.currentOp().';
    if (waitedMs > NAMED_AFTER_MS && !waits.has(message)) waits.set(message, wait(waitedMs, message, remedy));
  }
  for (const request of server.deadlines.failing()) {
    const { passing, message: cause } = classifyMongoError(request.error);
    const lastedMs = request.lastAt - request.since;
    if (!passing || lastedMs < NAMED_AFTER_MS) continue;
    const message = `${capitalised(title)} keeps failing ${requestInWords(request)}: ${cause}.`;
    waits.set(message, wait(lastedMs, message, isThrottle(request.error) ? null : 'Look at its log.'));
  }
  const lagging = performance.now() - server.secondariesAvoidedAt < 5 * NAMED_AFTER_MS ? members.lagging() : [];
  const diverted = `Reads of ${title} go to its primary until the secondary ${listOf(lagging)} has caught up.`;
  return [...waits.values(), ...(lagging.length > 0 ? [wait(members.lagMs(), diverted, null)] : [])];
}

/** Sentences, each with a space before it. */
export function ailingMembers(members: Members): string {
  const [down, lagging] = [members.down(), members.lagging()];
  return (
    (down.length > 0 ? ` Down or out of reach: ${listOf(down)}.` : '') +
    (lagging.length > 0 ? ` Lagging secondary: ${listOf(lagging)}.` : '')
  );
}
