import { Timestamp } from 'bson';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Deadlines } from '../../../../src/mongo/connection/deadlines.js';
import { ReportedError } from '../../../../src/mongo/connection/errors.js';
import { HEARTBEAT_MS, Members } from '../../../../src/mongo/connection/members.js';
import { waitsOn } from '../../../../src/mongo/connection/waits.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const at = (t: number) => ({ ts: new Timestamp({ t, i: 1 }) });
const primary = (applied: number, committed: number) => ({
  isWritablePrimary: true,
  lastWrite: { opTime: at(applied), majorityOpTime: at(committed) },
});
const secondary = (applied: number) => ({ secondary: true, lastWrite: { opTime: at(applied) } });

/** What is waited for after ten heartbeats. A member without a reply is down. */
function waitsAfter(repliesAt: (beat: number) => Record<string, object | null>) {
  const members = new Members();
  for (let beat = 1; beat <= 10; beat++) {
    vi.advanceTimersByTime(HEARTBEAT_MS);
    for (const [address, reply] of Object.entries(repliesAt(beat))) {
      if (reply) members.answered(address, reply);
      else members.failed(address);
    }
  }
  const server = { label: 'old', title: 'the source (a)', members, secondariesAvoidedAt: -Infinity };
  return waitsOn({ ...server, deadlines: { pending: () => [], failing: () => [] } }).map(({ message }) => message);
}

test('a busy set, whose commit point is always a little behind, is no reason to wait', () => {
  expect(waitsAfter((beat) => ({ a: primary(beat + 1, beat), b: secondary(beat) }))).toEqual([]);
});

test('a commit point that does not advance is named, with the member that holds it up', () => {
  expect(waitsAfter((beat) => ({ a: primary(beat, 1), b: secondary(1) }))).toEqual([
    'Writes on the source (a) do not reach a majority of its members. Lagging secondary: b.',
  ]);
});

test('a set without a primary is told from one that is out of reach', () => {
  expect(waitsAfter(() => ({ a: null, b: secondary(1) }))).toEqual([
    'The source (a) has no primary. Down or out of reach: a.',
  ]);
  expect(waitsAfter(() => ({ a: null, b: null }))).toEqual(['The source (a) does not answer.']);
});

test('a request that keeps failing is named with its server until it succeeds', async () => {
  const [members, deadlines] = [new Members(), new Deadlines('new', async () => null)];
  const waits = () =>
    waitsOn({ label: 'new', title: 'the destination (a)', members, deadlines, secondariesAvoidedAt: -Infinity });
  const write = { command: 'update', subject: 'shop.people' };
  for (let second = 0; second < 8; second++) {
    members.answered('a', primary(1, 1));
    await deadlines.bound(write, Promise.reject(new ReportedError(91, 'shutting down'))).catch(() => undefined);
    vi.advanceTimersByTime(1000);
  }
  expect(waits()).toMatchObject([
    { message: 'The destination (a) keeps failing a write to shop.people: shutting down (code 91).' },
  ]);
  await deadlines.bound(write, Promise.resolve());
  expect(waits()).toEqual([]);
});
