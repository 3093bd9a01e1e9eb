import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { findTemporalExecutable } from '../../src/temporal/executable.js';
import { findMongodExecutable } from './mongod-executable.js';
import { createTempFolder, removeTempFolder } from './temp-folder.js';

/** Builds and fetches before any test's clock runs. All temporary folders go under one, which no failed test can leak. */
export default async function setUp(): Promise<() => void> {
  const buildScript = fileURLToPath(new URL('../../scripts/build.mjs', import.meta.url));
  execFileSync(process.execPath, [buildScript], { stdio: 'inherit' });
  await Promise.all([findTemporalExecutable(console.error), findMongodExecutable()]);
  const folder = createTempFolder('tests');
  process.env.DOCFERRY_TEST_TEMP = folder;
  process.env.DOCFERRY_TEST_PORTS = folder;
  return () => removeTempFolder(folder);
}
