import { createHash } from 'node:crypto';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** The content of `temporal.json`. It outlasts the server, so that the next one takes the same ports. */
export interface ServerRecord {
  /** The newest server and its keeper, which may both have ended since. */
  pid?: number;
  keeperPid?: number;
  port?: number;
  uiPort?: number;
}

/** The one line that a keeper sends to each user. */
export type Greeting = { address: string; uiUrl: string } | { failure: string };

export interface ServerFiles {
  record: string;
  database: string;
  /** Exists while the database's schema is being made. */
  unfinishedFlag: string;
  log: string;
}

export function serverFiles(stateDir: string): ServerFiles {
  return {
    record: join(stateDir, 'temporal.json'),
    database: join(stateDir, 'temporal.db'),
    unfinishedFlag: join(stateDir, 'temporal.db.unfinished'),
    log: join(stateDir, 'temporal.log'),
  };
}

/** A missing or damaged record counts as empty. */
export function readServerRecord(stateDir: string): ServerRecord {
  try {
    const stored = JSON.parse(readFileSync(serverFiles(stateDir).record, 'utf8')) as Record<string, unknown>;
    return {
      pid: wholeNumberBelow(2 ** 31, stored.pid),
      keeperPid: wholeNumberBelow(2 ** 31, stored.keeperPid),
      port: wholeNumberBelow(2 ** 16, stored.port),
      uiPort: wholeNumberBelow(2 ** 16, stored.uiPort),
    };
  } catch {
    return {};
  }
}

export function writeServerRecord(stateDir: string, record: ServerRecord): void {
  const file = serverFiles(stateDir).record;
  writeFileSync(`${file}.new`, `${JSON.stringify(record, null, 2)}\n`);
  renameSync(`${file}.new`, file);
}

/** Where the keeper of a state folder listens. On Linux and Windows the name vanishes with its process. */
export function keeperSocket(realStateDir: string): string {
  const name = `docferry-${createHash('sha256').update(realStateDir).digest('hex').slice(0, 32)}`;
  if (process.platform === 'linux') return `\0${name}`;
  return process.platform === 'win32' ? `\\\\.\\pipe\\${name}` : `/tmp/${name}.sock`;
}

function wholeNumberBelow(limit: number, value: unknown): number | undefined {
  return typeof value === 'number' && Number.isInteger(value) && value > 0 && value < limit ? value : undefined;
}
