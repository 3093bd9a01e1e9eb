import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findFreePort } from '../../src/temporal/free-port.js';
import { createTempFolder } from './temp-folder.js';

let folder = process.env.DOCFERRY_TEST_TEMP;

/** A port looks free until its server listens, and while it restarts. So each is given out once in a run, whichever worker asks. */
export async function reservePort(): Promise<number> {
  folder ??= createTempFolder('ports');
  for (;;) {
    const port = await findFreePort();
    try {
      writeFileSync(join(folder, `port-${port}`), '', { flag: 'wx' });
      return port;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    }
  }
}
