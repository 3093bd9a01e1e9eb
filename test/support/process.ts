import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { spawnTethered } from '../../src/temporal/tethered-process.js';

/** How long a process's output may stay open after its end, as it does when children survive it. */
const OUTPUT_GRACE_MS = 1000;

export interface Outcome {
  /** Null if a signal ended the process. */
  code: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
  /** stdout parsed, or undefined if it is not one JSON value. */
  json: any;
}

export interface Running {
  pid: number;
  /** So far. */
  readonly stdout: string;
  readonly stderr: string;
  /** Both streams so far, in order of arrival. */
  readonly output: string;
  readonly hasExited: boolean;
  exited: Promise<Outcome>;
  /** To this process alone. */
  signal(name: NodeJS.Signals): void;
  /** To its whole process group, as a terminal sends Ctrl-C. */
  signalGroup(name: NodeJS.Signals): void;
  killGroup(): Promise<void>;
}

export interface ProcessEntry {
  pid: number;
  parentPid: number;
  command: string;
}

/** Starts a program and collects its output. It dies with this process, at the latest. */
export function startProcess(
  program: string,
  args: string[],
  options: { cwd?: string; env?: NodeJS.ProcessEnv } = {},
): Running {
  const child = spawnTethered(program, args, { ...options, stdout: 'pipe', stderr: 'pipe' });
  const pid = child.pid!;
  const text = { stdout: '', stderr: '', output: '' };
  const streamsClosed = (['stdout', 'stderr'] as const).map((name) => {
    const stream = child[name]!.setEncoding('utf8').on('data', (chunk: string) => {
      text[name] += chunk;
      text.output += chunk;
    });
    return new Promise((resolve) => stream.once('close', resolve));
  });
  const exited = new Promise<Outcome>((resolve, reject) => {
    child.once('error', reject).once('exit', async (code, signal) => {
      const grace = new Promise((resolve) => setTimeout(resolve, OUTPUT_GRACE_MS).unref());
      await Promise.race([Promise.all(streamsClosed), grace]);
      resolve({ code, signal, stdout: text.stdout, stderr: text.stderr, json: parseJson(text.stdout) });
    });
  });
  const hasExited = (): boolean => child.exitCode !== null || child.signalCode !== null;
  const signalGroup = (name: NodeJS.Signals): void => {
    // The id of a group is not given out again while the group has members. If it is in use, the group is another's.
    if (!hasExited() || !commandLineOf(pid)) signalIfAlive(-pid, name);
  };
  return {
    pid,
    get stdout() {
      return text.stdout;
    },
    get stderr() {
      return text.stderr;
    },
    get output() {
      return text.output;
    },
    get hasExited() {
      return hasExited();
    },
    exited,
    signal: (name) => void child.kill(name),
    signalGroup,
    killGroup: async () => {
      signalGroup('SIGKILL');
      await exited;
    },
  };
}

export function signalIfAlive(pid: number, name: NodeJS.Signals): void {
  try {
    process.kill(pid, name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
  }
}

/** Empty if the process has ended. */
export function commandLineOf(pid: number): string {
  if (process.platform !== 'linux') return listProcesses().find((entry) => entry.pid === pid)?.command ?? '';
  try {
    return readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' ');
  } catch {
    return '';
  }
}

/** The live children of a process, their children, and so on, without the shells that tether them. */
export function descendantsOf(pid: number, all = listProcesses()): ProcessEntry[] {
  return all
    .filter((entry) => entry.parentPid === pid && !entry.command.startsWith('/bin/sh -c (read'))
    .flatMap((entry) => [entry, ...descendantsOf(entry.pid, all)]);
}

export function listProcesses(): ProcessEntry[] {
  const {
    stdout: table,
    pid: lister,
    error,
  } = spawnSync('ps', ['-Aww', '-o', 'pid=,ppid=,stat=,args='], { encoding: 'utf8', maxBuffer: 2 ** 26 });
  if (error) throw error;
  return [...table.matchAll(/^ *(\d+) +(\d+) +[^Z ]\S* +(.*)$/gm)]
    .map(([, pid, parentPid, command]) => ({ pid: Number(pid), parentPid: Number(parentPid), command: command! }))
    .filter(({ pid }) => pid !== lister);
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}
