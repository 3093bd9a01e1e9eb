import { expect, test } from 'vitest';
import { balanceOf, imbalanceOf, isWholeCopy } from '../../../src/job/balance.js';

test.each([
  ['a whole copy', { held: 5, arrived: 5 }, { held: 5, arrived: 5 }, null, true],
  ['expired documents', { held: 5, arrived: 5 }, { held: 7, arrived: 5, expired: 2 }, null, true],
  ['a filter', { held: 5, leftOut: 2, arrived: 3 }, { held: 3, arrived: 3 }, null, false],
  ["others' documents", { held: 5, arrived: 5 }, { held: 6, arrived: 5, others: 1 }, null, false],
  ['an unread document', { held: 5, arrived: 4 }, { held: 4, arrived: 4 }, '4 at the source', false],
  ['a leftover', { held: 5, arrived: 5 }, { held: 6, arrived: 5 }, '5 at the destination', false],
  ['a negative figure', { held: 5, arrived: 5 }, { held: 4, arrived: 5, others: -1 }, 'at the destination', false],
])('the balance of %s', (_, source, destination, expected, whole) => {
  const balance = balanceOf(source, destination);
  expect(imbalanceOf(balance)).toEqual(expected ? [expect.stringContaining(expected)] : []);
  expect(isWholeCopy(balance)).toBe(whole);
});
