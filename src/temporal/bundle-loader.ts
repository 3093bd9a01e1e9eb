/**
 * docferry's own processes run from one file that holds its code and its libraries', with V8's compiled form of it
 * from an earlier start. Finding and compiling some thousand modules would take longer than most commands.
 */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { isMainThread } from 'node:worker_threads';
import { CodeCache } from './code-cache.js';

/** As scripts/bundle-program.mjs lists them. */
type Entry = 'command-line' | 'worker-process' | 'workflow-thread';
type Bundle = (require: NodeJS.Require, distUrl: URL) => Record<Entry, () => void>;

const DIST = new URL('../../dist/', import.meta.url);
const BUNDLE = new URL('program.cjs', DIST);
/** By then a process has run most of the code that it ever will. */
const WARM_MS = 4000;
/** A thread is ended without notice, and a short job's after less than a second. */
const THREAD_WARM_MS = 400;

/** Each `use` compiles other parts, and has a cache of its own. */
export function runBundled(entry: Entry, use: string = entry): void {
  // First of all, since V8 refuses code that was compiled under other flags.
  if (isMainThread) limitHeapGrowth();
  // The bundle is ASCII, and its first line holds a digest of the rest.
  const source = readFileSync(BUNDLE, 'latin1');
  const cache = new CodeCache(use, source.slice(0, source.indexOf('\n')));
  const cachedData = cache.read();
  const script = new Script(source, { filename: fileURLToPath(BUNDLE), cachedData });
  let isCached = cachedData !== undefined && !script.cachedDataRejected;
  const keep = (): void => {
    if (!isCached) cache.write(script.createCachedData());
    isCached = true;
  };
  // A command that failed may have stopped early, with little compiled.
  process.once('exit', (code) => code === 0 && keep());
  (script.runInThisContext() as Bundle)(createRequire(BUNDLE), DIST)[entry]();
  setTimeout(keep, isMainThread ? WARM_MS : THREAD_WARM_MS).unref();
}

/**
 * With much RAM, V8 lets garbage grow to three times the live heap, so a long job would seem to need more memory than a
 * short one. This is for docferry's own processes: the library leaves its host alone.
 */
function limitHeapGrowth(): void {
  setFlagsFromString('--heap-growing-percent=50');
}
