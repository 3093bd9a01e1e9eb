import { expect, test } from 'vitest';
import { type Clock, Governor } from '../../../../../src/mongo/platforms/cosmos-ru/governor.js';

/** Time moves only when everyone sleeps. */
class VirtualClock implements Clock {
  private time = 0;
  private readonly sleepers: { at: number; wake: () => void }[] = [];

  now = () => this.time;
  sleep = (milliseconds: number) =>
    new Promise<void>((wake) => this.sleepers.push({ at: this.time + milliseconds + 0.01, wake }));

  async runUntil(end: number): Promise<void> {
    while (this.time < end) {
      await new Promise(setImmediate);
      const next = this.sleepers.sort((a, b) => a.at - b.at).shift()!;
      this.time = next.at;
      next.wake();
    }
  }
}

interface Load {
  /** What the governors are told, and what the server gives at each second. */
  told: number;
  real: (second: number) => number;
  workers: number;
  /** Those of them that write. */
  writing?: number;
}

/** Writes of 10 RU against a server that saves up one second's allowance. */
async function simulate({ told, real, workers, writing = workers }: Load) {
  const clock = new VirtualClock();
  const totals = { offered: real(0), spent: 0, sent: 0 };
  let [balance, refilledAt] = [real(0), 0];
  const serve = (items: number): number => {
    const rate = real(clock.now() / 1000);
    const gained = (rate * (clock.now() - refilledAt)) / 1000;
    [balance, refilledAt] = [Math.min(rate, balance + gained), clock.now()];
    const accepted = Math.max(0, Math.min(items, Math.ceil(balance / 10)));
    balance -= accepted * 10;
    Object.assign(totals, {
      offered: totals.offered + gained,
      spent: totals.spent + accepted * 10,
      sent: totals.sent + items * 10,
    });
    return accepted;
  };
  const sender = { signal: new AbortController().signal, workers: () => workers };
  const write = async (governor: Governor) => {
    for (;;) {
      const items = Math.max(1, Math.floor(governor.share(sender) / 100));
      const ticket = await governor.admit(items * 10, sender);
      const accepted = serve(items);
      await clock.sleep(20);
      if (accepted < items) governor.throttled(ticket, accepted * 10, 10, sender);
      else governor.passed(ticket);
    }
  };
  for (let worker = 0; worker < writing; worker++) {
    const governor = new Governor(told, clock);
    for (let lane = 0; lane < 4; lane++) void write(governor);
  }
  await clock.runUntil(60_000);
  return { useful: totals.spent / totals.offered, throttled: 1 - totals.spent / totals.sent };
}

test.each<[string, Load]>([
  ['one worker', { told: 1000, real: () => 1000, workers: 1 }],
  ['three workers', { told: 50_000, real: () => 50_000, workers: 3 }],
  ['a budget that halves', { told: 10_000, real: (second) => (second < 30 ? 10_000 : 5000), workers: 3 }],
  ['a budget that doubles', { told: 5000, real: (second) => (second < 30 ? 5000 : 10_000), workers: 1 }],
  ['a price five times the planned one', { told: 10_000, real: () => 2000, workers: 1 }],
  ['two workers that are busy elsewhere', { told: 10_000, real: () => 10_000, workers: 3, writing: 1 }],
])('uses the budget with few throttles: %s', async (_, load) => {
  const { useful, throttled } = await simulate(load);
  expect(useful).toBeGreaterThan(0.9);
  expect(throttled).toBeLessThan(0.05);
});

test('a cancelled wait does not hold up the next', async () => {
  const governor = new Governor(1000);
  const live = { signal: new AbortController().signal, workers: () => 1 };
  await expect(governor.admit(10, { ...live, signal: AbortSignal.abort() })).rejects.toThrow();
  expect((await governor.admit(10, live)).charge).toBe(10);
});
