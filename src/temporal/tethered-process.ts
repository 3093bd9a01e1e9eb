import { type ChildProcess, type IOType, spawn } from 'node:child_process';
import type { Socket } from 'node:net';

/**
 * The shell becomes the program, so the pid is the program's. A subshell stays behind and reads a pipe from us: a line
 * dismisses it, and the pipe's end means that we died.
 */
const TETHER = '(read -r _ <&3 || kill -KILL -$$) >/dev/null 2>&1 & exec "$@" 3<&-';

export interface TetherOptions {
  stdout: IOType | number;
  stderr: IOType | number;
  cwd?: string;
  env?: NodeJS.ProcessEnv;
}

/** Starts a program in a process group of its own, which Ctrl-C does not reach and which dies when this process does. */
export function spawnTethered(program: string, args: string[], options: TetherOptions): ChildProcess {
  const { stdout, stderr, cwd, env } = options;
  // On Windows, Node ends its children with itself.
  if (process.platform === 'win32') {
    return spawn(program, args, { cwd, env, stdio: ['ignore', stdout, stderr], windowsHide: true });
  }
  const child = spawn('/bin/sh', ['-c', TETHER, 'tether', program, ...args], {
    cwd,
    env,
    detached: true,
    stdio: ['ignore', stdout, stderr, 'pipe'],
  });
  const tether = child.stdio[3] as Socket;
  tether.on('error', () => undefined);
  child.once('exit', () => tether.end('\n'));
  return child;
}

/** Resolves once the process is gone. */
export async function killProcess(child: ChildProcess): Promise<void> {
  if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return;
  const exited = new Promise((resolve) => child.once('exit', resolve));
  child.kill('SIGKILL');
  await exited;
}
