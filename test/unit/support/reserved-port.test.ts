import { expect, test, vi } from 'vitest';
import { findFreePort } from '../../../src/temporal/free-port.js';
import { reservePort } from '../../support/reserved-port.js';

vi.mock('../../../src/temporal/free-port.js');

test('a port that still looks free is not given to a second server', async () => {
  for (const port of [1, 1, 1, 2]) vi.mocked(findFreePort).mockResolvedValueOnce(port);
  expect(await Promise.all([reservePort(), reservePort()])).toEqual([1, 2]);
});
