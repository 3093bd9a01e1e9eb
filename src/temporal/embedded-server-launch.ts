import { type ChildProcess, execFileSync } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { signatureOf, spawnDevServer } from './dev-server.js';
import { readServerRecord, serverFiles, type ServerFiles, writeServerRecord } from './embedded-server-state.js';
import { findFreePort, LOOPBACK } from './free-port.js';

const USUAL_PORT = 7233;
const USUAL_UI_PORT = 8233;
const LAUNCH_ATTEMPTS = 3;
const RETENTION_SECONDS = 30 * 24 * 3600;
const MAX_LOG_BYTES = 10 * 1024 * 1024;

export interface LaunchedServer {
  process: ChildProcess;
  address: string;
  uiUrl: string;
}

/** Starts the server of a state folder, whatever an earlier one left behind. Only the folder's keeper may call it. */
export async function launchServer(stateDir: string, executable: string): Promise<LaunchedServer> {
  await endOrphan(stateDir);
  for (let attempt = 1; ; attempt++) {
    try {
      return await launchOnce(stateDir, executable);
    } catch (error) {
      // Another program can take a port between our look and the server's start.
      if (attempt === LAUNCH_ATTEMPTS) throw error;
    }
  }
}

async function launchOnce(stateDir: string, executable: string): Promise<LaunchedServer> {
  const files = serverFiles(stateDir);
  const previous = readServerRecord(stateDir);
  const port = await findFreePort([previous.port ?? USUAL_PORT]);
  const uiPort = await findFreePort([previous.uiPort ?? USUAL_UI_PORT]);
  const httpPort = await findFreePort();
  const isNew = prepareDatabase(files);
  rotateLog(files.log);

  const server = spawnDevServer({
    executable,
    databaseFile: files.database,
    logFile: files.log,
    port,
    httpPort,
    uiPort,
  });
  writeServerRecord(stateDir, { pid: server.process.pid, keeperPid: process.pid, port, uiPort });
  await server.ready;
  if (isNew) {
    await extendRetention(httpPort);
    rmSync(files.unfinishedFlag);
  }
  if (server.process.exitCode !== null || server.process.signalCode !== null) throw new Error('it ended at once');
  return { process: server.process, address: `${LOOPBACK}:${port}`, uiUrl: `http://${LOOPBACK}:${uiPort}` };
}

/**
 * The server makes its schema only when the file is missing, so a kill during the first start would leave a file that
 * never works. No user has seen a database that still has its flag file, so that one can go. Returns whether it is new.
 */
function prepareDatabase({ database, unfinishedFlag }: ServerFiles): boolean {
  if (existsSync(database) && !existsSync(unfinishedFlag)) return false;
  writeFileSync(unfinishedFlag, '');
  for (const suffix of ['', '-wal', '-shm', '-journal']) rmSync(database + suffix, { force: true });
  return true;
}

function rotateLog(log: string): void {
  if ((statSync(log, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) renameSync(log, `${log}.old`);
}

/** The default keeps closed workflows for a day. Failure is harmless, since the store keeps each migration's record. */
async function extendRetention(httpPort: number): Promise<void> {
  const { request } = await import('node:http');
  await new Promise((resolve) => {
    const path = '/api/v1/namespaces/default/update';
    request({ host: LOOPBACK, port: httpPort, path, method: 'POST', agent: false, signal: AbortSignal.timeout(5000) })
      .once('response', (response) => resolve(response.resume()))
      .on('error', resolve)
      .end(JSON.stringify({ config: { workflowExecutionRetentionTtl: `${RETENTION_SECONDS}s` } }));
  });
}

/** A server outlives its keeper only if its tether was killed too. Its pid may belong to another program by now. */
async function endOrphan(stateDir: string): Promise<void> {
  const { pid } = readServerRecord(stateDir);
  if (pid === undefined) return;
  const isOrphan = (): boolean => commandLineOf(pid).includes(signatureOf(serverFiles(stateDir).database));
  if (!isOrphan()) return;
  try {
    process.kill(pid, 'SIGKILL');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
  // Its ports close a moment after its command line is gone.
  do await sleep(100);
  while (isOrphan());
}

function commandLineOf(pid: number): string {
  try {
    if (process.platform === 'linux') return readFileSync(`/proc/${pid}/cmdline`, 'utf8');
    return execFileSync('ps', ['-ww', '-o', 'command=', '-p', String(pid)], { encoding: 'utf8', stdio: 'pipe' });
  } catch {
    return '';
  }
}
