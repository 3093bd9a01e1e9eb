import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { createTempFolder, removeTempFolder } from '../../support/temp-folder.js';

const looksFree = vi.hoisted(() => vi.fn());
vi.mock('../../../src/temporal/free-port.js', () => ({ findFreePort: looksFree }));
afterEach(() => vi.unstubAllEnvs());

async function newWorker() {
  vi.resetModules();
  return (await import('../../support/reserved-port.js')).reservePort;
}

test('a port that still looks free is not given to a second server', async () => {
  vi.stubEnv('DOCFERRY_TEST_PORTS', undefined);
  for (const port of [1, 1, 1, 2]) looksFree.mockResolvedValueOnce(port);
  const reservePort = await newWorker();
  expect(await Promise.all([reservePort(), reservePort()])).toEqual([1, 2]);
});

test('nor to another worker of the run', async () => {
  const folder = createTempFolder('ports');
  onTestFinished(() => removeTempFolder(folder));
  vi.stubEnv('DOCFERRY_TEST_PORTS', folder);
  for (const port of [1, 1, 2]) looksFree.mockResolvedValueOnce(port);
  const [first, second] = [await newWorker(), await newWorker()];
  expect([await first(), await second()]).toEqual([1, 2]);
});
