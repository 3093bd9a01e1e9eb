/** Each test fixes a situation and an opening, which give it its depth. The seed draws the keys and the last steps. */
import { expect, test } from 'vitest';
import { useOperator } from '../../support/operator/scenario.js';

const play = useOperator();
const REPAIR = 'compare --repair --delete-extra';

test('a restored dump is verified only once it is declared and repaired, and undo withdraws that', async () => {
  const { exitCodes, tally } = await play(1, {
    situation: { mode: 'offline', unit: 'DATABASE', holds: 'an earlier copy' },
    opening: [
      ['source', 'delete', 'users'],
      'run',
      REPAIR,
      { existingDocuments: 'earlier-copy' },
      REPAIR,
      'undo',
      'run',
    ],
    commands: 6,
  });
  expect(exitCodes.slice(0, 5)).toEqual([4, 4, 0, 0, 4]);
  expect(tally.of('documents put back by undo')).toBeGreaterThan(0);
});

test("a filtered and masked merge into others' documents, once the mask is spelt right", async () => {
  const { exitCodes, tally } = await play(2, {
    situation: {
      mode: 'offline',
      unit: 'DATABASE',
      holds: "others' documents",
      filter: true,
      modifier: 'misspelt mask',
    },
    opening: ['run', { modifier: 'mask' }, 'run', REPAIR],
    commands: 4,
  });
  expect(exitCodes.slice(0, 3)).toEqual([3, 0, 0]);
  expect(tally.of('balances checked')).toBeGreaterThanOrEqual(6);
});

test('a whole server is cut over beside another team, refuses an undo, and is rolled back offline', async () => {
  const { exitCodes, tally } = await play(3, {
    situation: { mode: 'online', unit: 'SERVER', neighbours: true },
    opening: [
      'run',
      ['destination', 'update', 'orders'],
      'retry --recopy *',
      'cutover',
      'undo',
      ['destination', 'delete', 'users'],
      ['destination', 'update', 'orders'],
      'rollback --delete-extra',
    ],
    commands: 6,
  });
  expect(exitCodes.slice(0, 5)).toEqual([null, 0, 0, 3, 0]);
  expect(tally.of('verified: offline rollback')).toBeGreaterThan(0);
});

test('a killed online migration with a rename is cut over by another folder, and rolled back online', async () => {
  const { exitCodes, tally } = await play(4, {
    situation: { mode: 'online', unit: 'DATABASE', modifier: 'rename' },
    opening: [
      'run',
      'kill',
      ['source', 'delete', 'orders'],
      'run from the other folder',
      ['source', 'insert', 'log'],
      'cutover',
      ['destination', 'update', 'users'],
      'rollback --online',
      ['destination', 'delete', 'orders'],
      'cutover',
    ],
    commands: 6,
  });
  expect(exitCodes.slice(0, 5)).toEqual([null, null, 0, null, 0]);
  expect(tally.of('successes that were required')).toBeGreaterThan(0);
  expect(tally.of('verified: online rollback')).toBeGreaterThan(0);
});
