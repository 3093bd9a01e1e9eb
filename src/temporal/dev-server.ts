import type { ChildProcess } from 'node:child_process';
import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { LOOPBACK } from './free-port.js';
import { killProcess, spawnTethered } from './tethered-process.js';

const START_TIMEOUT_MS = 60_000;

/** With these a power cut may lose the newest commits, which only repeats a step; it cannot damage the file. */
const PRAGMAS = ['journal_mode=WAL', 'synchronous=NORMAL', 'temp_store=MEMORY', 'cache_size=-32768'];

/** Fewer garbage collections, for a faster start. */
const GO_SETTINGS = { GOGC: '300' };

const DYNAMIC_CONFIG: Record<string, boolean | number | string> = {
  'frontend.enableServerVersionCheck': false,
  // A few pollers spread over the usual four partitions wait for tasks to be forwarded.
  'matching.numTaskqueueReadPartitions': 1,
  'matching.numTaskqueueWritePartitions': 1,
  // The default of 20 can hold each step of a workflow up for 50 ms.
  'history.transferProcessorMaxPollRPS': 500,
  // The default rounds every timer and retry up to a second.
  'history.timerProcessorMaxTimeShift': '100ms',
  // Listings are a third of a child workflow's cost. One that ends within this lag is listed once instead of twice.
  'history.visibilityProcessorMaxPollRPS': 1,
  // A restarted server first repeats the tasks since its last note of progress, by default 30 s of them.
  'history.transferProcessorUpdateAckInterval': '2s',
  'history.timerProcessorUpdateAckInterval': '2s',
  'history.visibilityProcessorUpdateAckInterval': '2s',
};

export interface DevServerOptions {
  executable: string;
  databaseFile: string;
  logFile: string;
  port: number;
  httpPort: number;
  /** Null for no Web UI. */
  uiPort: number | null;
  /** Laid over the defaults. */
  dynamicConfig?: typeof DYNAMIC_CONFIG;
}

export interface DevServer {
  process: ChildProcess;
  /** Rejects with the server's last words if it ends first. */
  ready: Promise<void>;
}

/** Starts Temporal's development server on loopback. It dies with this process. */
export function spawnDevServer(options: DevServerOptions): DevServer {
  const log = openSync(options.logFile, 'a');
  const logStart = fstatSync(log).size;
  const child = spawnTethered(options.executable, serverArguments(options), {
    stdout: 'pipe',
    stderr: log,
    cwd: dirname(options.databaseFile),
    env: { ...GO_SETTINGS, ...process.env },
  });
  closeSync(log);
  // An open port proves nothing, as another server may have taken it. The banner comes from ours, once it serves.
  const ready = new Promise<void>((resolve, reject) => {
    const timer = setTimeout(() => void killProcess(child), START_TIMEOUT_MS).unref();
    let banner = '';
    child.stdout?.on('data', (chunk: Buffer) => {
      banner = banner.slice(-1000) + chunk.toString();
      if (!banner.includes(`:${options.port}`)) return;
      clearTimeout(timer);
      resolve();
    });
    child.once('error', reject);
    child.once('exit', (code, signal) => {
      clearTimeout(timer);
      reject(new Error(lastWords(options.logFile, logStart) ?? `it ended with ${signal ?? `code ${code}`}`));
    });
  });
  return { process: child, ready };
}

/** An argument that the server ignores, and that tells it from any other process. */
export function signatureOf(databaseFile: string): string {
  return `docferry.database=${JSON.stringify(databaseFile)}`;
}

function serverArguments({ databaseFile, port, httpPort, uiPort, dynamicConfig }: DevServerOptions): string[] {
  return [
    ...['server', 'start-dev', '--ip', LOOPBACK, '--port', String(port), '--http-port', String(httpPort)],
    ...(uiPort === null ? ['--headless'] : ['--ui-port', String(uiPort)]),
    // The name becomes part of a URI unescaped, so a folder with `?`, `#` or `%` in its path must stay out of it.
    ...['--db-filename', basename(databaseFile), '--log-level', 'error'],
    ...['--dynamic-config-value', signatureOf(databaseFile)],
    ...PRAGMAS.flatMap((pragma) => ['--sqlite-pragma', pragma]),
    ...Object.entries({ ...DYNAMIC_CONFIG, ...dynamicConfig }).flatMap(([key, value]) => [
      '--dynamic-config-value',
      `${key}=${JSON.stringify(value)}`,
    ]),
  ];
}

function lastWords(logFile: string, fromByte: number): string | null {
  try {
    const lines = readFileSync(logFile).subarray(fromByte).toString().trim().split('\n');
    return (lines.findLast((line) => /error|panic/i.test(line)) ?? lines.at(-1))?.slice(0, 500) || null;
  } catch {
    return null;
  }
}
