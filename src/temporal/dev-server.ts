import type { ChildProcess } from 'node:child_process';
import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { LOOPBACK } from './free-port.js';
import { killProcess, spawnTethered } from './tethered-process.js';

const START_TIMEOUT_MS = 60_000;

/** A power cut may lose the newest commits, which only repeats a step; it cannot damage the file. */
const PRAGMAS = ['journal_mode=WAL', 'synchronous=NORMAL'];

const DYNAMIC_CONFIG: Record<string, boolean | number | string> = {
  'frontend.enableServerVersionCheck': false,
};

export interface DevServerOptions {
  executable: string;
  databaseFile: string;
  logFile: string;
  port: number;
  httpPort: number;
  /** Null for no Web UI. */
  uiPort: number | null;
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
  const child = spawnTethered(options.executable, serverArguments(options), { stdout: 'pipe', stderr: log });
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

function serverArguments({ databaseFile, port, httpPort, uiPort }: DevServerOptions): string[] {
  return [
    ...['server', 'start-dev', '--ip', LOOPBACK, '--port', String(port), '--http-port', String(httpPort)],
    ...(uiPort === null ? ['--headless'] : ['--ui-port', String(uiPort)]),
    ...['--db-filename', databaseFile, '--log-level', 'error'],
    ...PRAGMAS.flatMap((pragma) => ['--sqlite-pragma', pragma]),
    ...Object.entries(DYNAMIC_CONFIG).flatMap(([key, value]) => [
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
