import { mkdtempSync, realpathSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { descendantsOf, signalIfAlive } from './process.js';

const folders = new Set<string>();

process.once('exit', () => {
  if (folders.size === 0) return;
  // They would die a moment after this process anyway, but write into their folders until then.
  for (const { pid } of descendantsOf(process.pid)) signalIfAlive(pid, 'SIGKILL');
  folders.forEach(removeTempFolder);
});

/** A folder that is removed when this process exits, at the latest. */
export function createTempFolder(purpose: string): string {
  const parent = process.env.DOCFERRY_TEST_TEMP ?? tmpdir();
  const folder = realpathSync(mkdtempSync(join(parent, `docferry-${purpose}-`)));
  folders.add(folder);
  return folder;
}

export function removeTempFolder(folder: string): void {
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  folders.delete(folder);
}
