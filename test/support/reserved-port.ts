import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findFreePort } from '../../src/temporal/free-port.js';

const given = new Set<number>();

/** A port looks free until its server listens, and while it restarts. So each is given out once in a run, whichever worker asks. */
export async function reservePort(): Promise<number> {
  for (;;) {
    const port = await findFreePort();
    if (given.has(port)) continue;
    given.add(port);
    if (claimAmongWorkers(port)) return port;
  }
}

/** Only a test run has workers, and a folder for their claims. The demo and the benchmarks write none. */
function claimAmongWorkers(port: number): boolean {
  const folder = process.env.DOCFERRY_TEST_PORTS;
  if (!folder) return true;
  try {
    writeFileSync(join(folder, `port-${port}`), '', { flag: 'wx' });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EEXIST') return false;
    throw error;
  }
}
