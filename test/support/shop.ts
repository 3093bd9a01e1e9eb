import type { Db } from 'mongodb';
import { expect } from 'vitest';
import type { Outcome, Running } from './cli.js';
import { waitFor } from './wait-for.js';

/** Fills `orders` with ids from 0, and `customers` with three. */
export async function seedShop(db: Db, orders = 50): Promise<void> {
  await db
    .collection<{ _id: number; total: number }>('orders')
    .insertMany(Array.from({ length: orders }, (_, _id) => ({ _id, total: _id * 10 })));
  await db.collection('customers').insertMany(['Ada', 'Bo', 'Cy'].map((name) => ({ name })));
}

/** Copies one database to `<name>_copy`, so that one server can be both sides. */
export function copyConfig(url: string, name: string, settings: object = {}, task: object = {}): object {
  return {
    name,
    servers: { old: { url }, new: { url } },
    tasks: [
      {
        migrationUnit: 'DATABASE',
        source: { serverName: 'old', databases: [name] },
        destination: { serverName: 'new', databases: [`${name}_copy`] },
        ...task,
      },
    ],
    ...settings,
  };
}

/** Checks the exit code, and shows the command's output when it is another. */
export async function exits(code: number, command: Promise<Outcome>): Promise<Outcome> {
  const outcome = await command;
  expect(outcome.code, outcome.stderr + outcome.stdout).toBe(code);
  return outcome;
}

/** Waits for something that a running command brings about, and fails at once if the command ends first. */
export async function until(command: Running, condition: () => unknown): Promise<void> {
  await waitFor(() => command.hasExited || condition(), { what: condition.toString() }).catch((error) => {
    throw new Error(`${error.message}\n${command.output}`);
  });
  expect(command.hasExited, command.output).toBe(false);
}

export function untilCopying(command: Running, destination: Db): Promise<void> {
  return until(command, () => destination.collection('orders').findOne());
}

export function collectionOf(status: Outcome['json'], suffix: string): Outcome['json'] {
  return status.collections.find(({ source }: { source: string }) => source.endsWith(suffix));
}
