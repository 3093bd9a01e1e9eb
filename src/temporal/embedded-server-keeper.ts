/**
 * The process that owns a state folder's server. Each user holds a connection to it, which the system closes however
 * the user ends. While there is one the server runs, and is started again if it dies; after the last, both stop.
 * Listening on the folder's socket is also the lock that keeps a second keeper out.
 */
import { once } from 'node:events';
import { constants, openSync, rmSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { launchServer } from './embedded-server-launch.js';
import { type Greeting, keeperSocket } from './embedded-server-state.js';
import { killProcess } from './tethered-process.js';

/** Covers a starter that died before it connected. */
const FIRST_USER_TIMEOUT_MS = 10_000;
const LONGEST_KEEP_MS = 600_000;
/** BSD's flag for opening a file with an exclusive lock; Node has no name for it. */
const O_EXLOCK = 0x20;

const [stateDir = '', executable = ''] = process.argv.slice(2);
const users = new Set<Socket>();
let stopping = false;
/** A user has asked that the server outlive the last user until then, by this process's clock. */
let keptUntil = 0;

const listener = await listenAlone();
let server = launch();
listener.on('connection', admit);
setTimeout(stopIfUnused, FIRST_USER_TIMEOUT_MS);

async function listenAlone(): Promise<Server> {
  const path = keeperSocket(stateDir);
  try {
    if (path.startsWith('/')) {
      // A socket file outlives its process, so here the lock is a file's.
      openSync(join(stateDir, 'temporal.lock'), constants.O_CREAT | constants.O_NONBLOCK | O_EXLOCK);
      rmSync(path, { force: true });
    }
    const listening = createServer({ allowHalfOpen: true }).listen(path);
    await once(listening, 'listening');
    return listening;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === 'EADDRINUSE' || code === 'EAGAIN') process.exit(0);
    throw error;
  }
}

function launch(): ReturnType<typeof launchServer> {
  const launching = launchServer(stateDir, executable);
  launching.then(
    (launched) =>
      launched.process.once('exit', () => {
        if (!stopping) server = launch();
      }),
    // Users hear of the failure and leave; those that were greeted earlier come back with a new keeper.
    () => setTimeout(() => process.exit(0), 200),
  );
  return launching;
}

function admit(user: Socket): void {
  user.on('error', () => undefined);
  // All that a user ever sends is a number of milliseconds.
  user.on('data', (text) => {
    const milliseconds = Math.min(Number(text) || 0, LONGEST_KEEP_MS);
    keptUntil = Math.max(keptUntil, performance.now() + milliseconds);
    setTimeout(stopIfUnused, milliseconds + 100);
  });
  // A latecomer's connection closes when this process ends, and it then starts a new keeper.
  if (stopping) return;
  users.add(user);
  const greet = (greeting: Greeting): boolean => user.write(`${JSON.stringify(greeting)}\n`);
  server.then(
    ({ address, uiUrl }) => greet({ address, uiUrl }),
    (error: Error) => greet({ failure: error.message }),
  );
  user.once('end', () => dismiss(user)).once('close', () => dismiss(user));
}

/** The last user's connection stays open until the server is gone, which is how it can wait for that. */
function dismiss(user: Socket): void {
  if (!users.delete(user)) return;
  if (!stopIfUnused()) user.destroy();
}

function stopIfUnused(): boolean {
  const isUnused = users.size === 0 && performance.now() >= keptUntil;
  if (isUnused) void stop();
  return isUnused;
}

/** SIGKILL, because a graceful stop takes seconds and saves nothing: every answered call is already in the file. */
async function stop(): Promise<void> {
  stopping = true;
  const launched = await server.catch(() => null);
  if (launched) await killProcess(launched.process);
  process.exit(0);
}
