import { setTimeout as sleep } from 'node:timers/promises';
import { encode, rawDocument } from '../../../src/bson/build.js';
import { fieldOf } from '../../../src/bson/elements.js';
import type { Session } from './account.js';
import type { InjectedFault } from './options.js';
import { timedOut, unavailable } from './refusals.js';
import { type Command, documentsIn, edit, ITEM_FIELDS, plain } from './wire.js';
import { itemError } from './writes.js';

export class Faults {
  private readonly armed: (InjectedFault & { skip: number; times: number })[] = [];

  add(fault: InjectedFault): void {
    this.armed.push({ skip: 0, times: 1, ...fault });
  }

  clear(): void {
    this.armed.length = 0;
  }

  take(name: string, { db, collection }: Command): InjectedFault | undefined {
    const namespace = `${db}.${collection}`;
    return this.armed.find(
      (fault) =>
        (fault.commands ?? Object.keys(ITEM_FIELDS)).includes(name) &&
        (fault.namespace ?? namespace) === namespace &&
        fault.skip-- <= 0 &&
        fault.times-- > 0,
    );
  }
}

export async function runWithFault(
  session: Session,
  command: Command,
  { kind, applied = 'none', perItem, delayMs = 0 }: InjectedFault,
  run: (command: Command) => Promise<Buffer>,
): Promise<Buffer> {
  await sleep(delayMs);
  if (kind === 'delay') return run(command);
  const { items } = command;
  const count = { none: 0, half: Math.floor(items.length / 2), all: items.length }[applied];
  const reply =
    applied === 'all' || count > 0 ? await run({ ...command, items: items.slice(0, count) }) : encode({ n: 0, ok: 1 });
  if (kind === 'disconnect') throw new Error('Injected disconnect');
  const refusal =
    kind === 'throttle' ? session.account.nextThrottle()(5) : kind === 'timeout' ? timedOut(false) : unavailable();
  if (!perItem || items.length === 0) throw refusal;
  const errors = documentsIn(fieldOf(reply, 'writeErrors'));
  for (let index = Math.min(count, items.length - 1); index < items.length; index++) {
    if (plain(errors.at(-1) ?? reply, 'index') !== index) errors.push(itemError(index, refusal));
  }
  const ordered = plain(command.body, 'ordered') !== false;
  return edit(reply, { writeErrors: errors.slice(0, ordered ? 1 : undefined).map(rawDocument) });
}
