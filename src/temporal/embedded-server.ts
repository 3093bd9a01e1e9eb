import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, mkdirSync, openSync, realpathSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { DocferryError } from '../messages/errors.js';
import { type Greeting, keeperSocket, serverFiles } from './embedded-server-state.js';
import { findTemporalExecutable } from './executable.js';

/** By way of the package's root, so that the sources find the compiled file too. */
const KEEPER_SCRIPT = fileURLToPath(new URL('../../dist/temporal/embedded-server-keeper.js', import.meta.url));
const JOIN_TIMEOUT_MS = 90_000;
const RELEASE_TIMEOUT_MS = 5000;
const JOIN_POLL_MS = 10;
const REJOIN_PAUSE_MS = 1000;

export interface EmbeddedServer {
  address: string;
  uiUrl: string;
  /** Lets the server run for this long, also after its last user has left. */
  keepFor(milliseconds: number): void;
  /** For the last user, resolves once the server has stopped. Ending the process releases too. */
  release(): Promise<void>;
}

interface Membership {
  socket: Socket;
  address: string;
  uiUrl: string;
}

/** Joins the development server of a state folder, starting it if need be. It runs for as long as anyone holds it. */
export async function acquireEmbeddedServer(stateDir: string, say: (message: string) => void): Promise<EmbeddedServer> {
  const folder = prepareFolder(stateDir);
  let released = false;
  let membership = await join(folder, say);

  const hold = (): void => void membership.socket.unref().once('close', () => void rejoin());
  const rejoin = async (): Promise<void> => {
    while (!released) {
      try {
        membership = await join(folder, say);
        return released ? await leave(membership.socket) : hold();
      } catch (error) {
        say((error as Error).message);
        await sleep(REJOIN_PAUSE_MS, undefined, { ref: false });
      }
    }
  };
  hold();

  return {
    address: membership.address,
    uiUrl: membership.uiUrl,
    keepFor: (milliseconds) => void membership.socket.write(String(milliseconds)),
    release: async () => {
      released = true;
      await leave(membership.socket);
    },
  };
}

function prepareFolder(stateDir: string): string {
  try {
    mkdirSync(stateDir, { recursive: true });
    closeSync(openSync(serverFiles(stateDir).log, 'a'));
    return realpathSync.native(stateDir);
  } catch (error) {
    throw new DocferryError(
      'usage',
      `The state folder ${stateDir} cannot be written (${(error as NodeJS.ErrnoException).code}).`,
      'Choose another with --state-dir or DOCFERRY_STATE_DIR.',
    );
  }
}

async function join(folder: string, say: (message: string) => void): Promise<Membership> {
  let keeper: ChildProcess | null = null;
  let deadline = performance.now() + JOIN_TIMEOUT_MS;
  while (performance.now() < deadline) {
    const socket = connect(keeperSocket(folder));
    const greeting = await readGreeting(socket);
    if (greeting && 'address' in greeting) return { socket, ...greeting };
    socket.destroy();
    if (greeting) throw startFailure(folder, greeting.failure);
    if (keeper?.exitCode) throw startFailure(folder, `its keeper ended with code ${keeper.exitCode}`);
    if (!keeper || keeper.exitCode === 0 || keeper.signalCode) {
      const executable = await findTemporalExecutable(say);
      if (!keeper) deadline = performance.now() + JOIN_TIMEOUT_MS;
      keeper = spawnKeeper(folder, executable);
    }
    await sleep(JOIN_POLL_MS);
  }
  throw startFailure(folder, `no answer within ${JOIN_TIMEOUT_MS / 1000} s`);
}

/** Null if no keeper listens, or it ends or stays silent. */
function readGreeting(socket: Socket): Promise<Greeting | null> {
  return new Promise((resolve) => {
    let line = '';
    socket.setEncoding('utf8').setTimeout(JOIN_TIMEOUT_MS, () => socket.destroy());
    socket.on('error', () => undefined).once('close', () => resolve(null));
    socket.on('data', (text: string) => {
      line += text;
      if (!line.endsWith('\n')) return;
      socket.setTimeout(0);
      resolve(JSON.parse(line) as Greeting);
    });
  });
}

/** Detached, so that neither Ctrl-C nor the end of this command reaches a server that others use. */
function spawnKeeper(folder: string, executable: string): ChildProcess {
  const log = openSync(serverFiles(folder).log, 'a');
  const keeper = spawn(process.execPath, [KEEPER_SCRIPT, folder, executable], {
    detached: true,
    stdio: ['ignore', 'ignore', log],
    windowsHide: true,
    // The keeper makes no TLS connection, and Node takes long to load extra certificates.
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, NODE_OPTIONS: undefined },
  });
  closeSync(log);
  keeper.on('error', () => undefined).unref();
  return keeper;
}

async function leave(socket: Socket): Promise<void> {
  if (socket.destroyed) return;
  await new Promise((resolve) => {
    socket.ref().setTimeout(RELEASE_TIMEOUT_MS, () => socket.destroy());
    socket.once('close', resolve).end();
  });
}

function startFailure(folder: string, cause: string): DocferryError {
  return new DocferryError(
    'failed',
    `The Temporal development server did not start: ${cause}`,
    `Its log is ${serverFiles(folder).log}. To use another server, set TEMPORAL_ADDRESS.`,
  );
}
