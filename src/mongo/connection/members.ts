import type { MongoClient } from 'mongodb';
import type { Hello } from './capabilities.js';
import { type Position, positionOfReply, type Timed } from './position.js';

/** The driver asks each member this often. */
export const HEARTBEAT_MS = 2000;
/** A member that has been silent for this long counts as down. */
const SILENCE_MS = 3 * HEARTBEAT_MS;
/** Two heartbeats in a row must show a member behind: one proves only that writes were under way. */
const BEHIND_MS = 1.5 * HEARTBEAT_MS;
/** An idle primary writes a no-op this often. */
const IDLE_WRITE_MS = 10_000;

type OpTime = { ts?: Timed['operationTime'] };

export interface Heartbeat extends Hello {
  secondary?: boolean;
  lastWrite?: { opTime?: OpTime; majorityOpTime?: OpTime; lastWriteDate?: Date; majorityWriteDate?: Date };
}

/** A position that someone else had reached, and since when. */
interface Goal {
  position: Position;
  since: number;
}

interface Member {
  role: 'writable' | 'secondary' | 'other' | 'down';
  /** Of the last heartbeat that was answered, by `performance.now()`. */
  seenAt: number;
  applied: Position | null;
  /** What it has yet to reach: a primary with its commit point, a secondary with its own writes. */
  goal: Goal | null;
}

/** The state of a deployment's members, from the driver's own heartbeats. That takes no request and no privilege. */
export class Members {
  private readonly byAddress = new Map<string, Member>();
  private writableAt = performance.now();

  /** Must come before the client connects. */
  listenTo(client: MongoClient): void {
    client.on('serverHeartbeatSucceeded', ({ connectionId, reply }) => this.answered(connectionId, reply));
    client.on('serverHeartbeatFailed', ({ connectionId }) => this.failed(connectionId));
    client.on('serverClosed', ({ address }) => this.byAddress.delete(address));
  }

  answered(address: string, reply: Heartbeat): void {
    const now = performance.now();
    const role = (reply.isWritablePrimary ?? reply.ismaster) ? 'writable' : reply.secondary ? 'secondary' : 'other';
    const applied = positionOfReply({ operationTime: reply.lastWrite?.opTime?.ts });
    const committed = positionOfReply({ operationTime: reply.lastWrite?.majorityOpTime?.ts });
    const [reached, wanted] = role === 'writable' ? [committed, applied] : [applied, this.primary()?.applied];
    const before = this.byAddress.get(address);
    let goal = before?.role === role && reached && before.goal && reached < before.goal.position ? before.goal : null;
    if (!goal && reached && wanted && reached < wanted) {
      goal = { position: wanted, since: now - (role === 'writable' && !before ? uncommittedAgeMs(reply) : 0) };
    }
    this.byAddress.set(address, { role, seenAt: now, applied, goal });
    if (role === 'writable') this.writableAt = now;
  }

  failed(address: string): void {
    const seenAt = this.byAddress.get(address)?.seenAt ?? -Infinity;
    this.byAddress.set(address, { role: 'down', seenAt, applied: null, goal: null });
  }

  /** How long no member has been seen to take writes; 0 while one does. */
  unwritableMs(): number {
    return this.primary() ? 0 : performance.now() - this.writableAt;
  }

  /** The age of the oldest write that a majority lacks; 0 while the commit point keeps up. */
  uncommittedMs(): number {
    const primary = this.primary();
    return primary ? behindMs(primary) : 0;
  }

  /** Of the secondary that is furthest behind. */
  lagMs(): number {
    return Math.max(0, ...[...this.byAddress.values()].filter(({ role }) => role === 'secondary').map(behindMs));
  }

  anyAnswers(): boolean {
    return [...this.byAddress.values()].some((member) => !isDown(member));
  }

  down(): string[] {
    return [...this.byAddress].filter(([, member]) => isDown(member)).map(([address]) => address);
  }

  /** The secondaries that have been behind the primary for seconds; with a position, those that lack it. */
  lagging(position?: Position): string[] {
    const lacks = ({ applied }: Member): boolean => !position || (applied ?? '') < position;
    return [...this.byAddress]
      .filter(([, member]) => member.role === 'secondary' && !isDown(member) && behindMs(member) > 0 && lacks(member))
      .map(([address]) => address);
  }

  private primary(): Member | undefined {
    return [...this.byAddress.values()].find((member) => member.role === 'writable' && !isDown(member));
  }
}

function isDown({ role, seenAt }: Member): boolean {
  return role === 'down' || performance.now() - seenAt > SILENCE_MS;
}

function behindMs({ goal, seenAt }: Member): number {
  return goal && seenAt - goal.since >= BEHIND_MS ? performance.now() - goal.since : 0;
}

/** For a process that starts during a stall: the least age that the oldest uncommitted write can have. */
function uncommittedAgeMs({ localTime, lastWrite }: Heartbeat): number {
  const committedAt = lastWrite?.majorityWriteDate;
  return localTime && committedAt ? Math.max(0, localTime.getTime() - committedAt.getTime() - IDLE_WRITE_MS - 1000) : 0;
}
