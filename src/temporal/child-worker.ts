import { type ChildProcess, fork } from 'node:child_process';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { Logger } from 'pino';
import type { TaskWorkerSettings } from './task-worker.js';
import type { ChildMessage } from './worker-process.js';

const ENTRY = fileURLToPath(new URL('../../dist/temporal/bundled-worker.js', import.meta.url));
const REPLACE_AFTER_MS = { least: 250, most: 30_000 };
const KILL_AFTER_MS = 6000;

/** Keeps one worker process alive: whatever ends it, another takes its place. */
export class ChildWorker {
  polling = false;
  private child: ChildProcess | null = null;
  private readonly stopping = new AbortController();
  private readonly supervised: Promise<void>;

  constructor(
    private readonly settings: TaskWorkerSettings,
    private readonly log: Logger,
    private readonly onWarning: (message: string) => void,
  ) {
    this.supervised = this.supervise();
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    this.child?.kill('SIGTERM');
    const overdue = setTimeout(() => this.child?.kill('SIGKILL'), KILL_AFTER_MS);
    await this.supervised;
    clearTimeout(overdue);
  }

  private async supervise(): Promise<void> {
    const { signal } = this.stopping;
    let pauseMs = REPLACE_AFTER_MS.least;
    while (!signal.aborted) {
      const startedAt = performance.now();
      const ending = await this.runOnce();
      this.polling = false;
      if (signal.aborted) return;
      this.onWarning(`A worker process ended (${ending}). Another takes its place.`);
      if (performance.now() - startedAt > REPLACE_AFTER_MS.most) pauseMs = REPLACE_AFTER_MS.least;
      await sleep(pauseMs, undefined, { signal }).catch(() => undefined);
      pauseMs = Math.min(pauseMs * 2, REPLACE_AFTER_MS.most);
    }
  }

  /** Resolves to how the process ended. */
  private runOnce(): Promise<string> {
    const child = fork(ENTRY, [], {
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    });
    this.child = child;
    if (child.stderr) createInterface(child.stderr).on('line', (line) => this.log.error({ child: child.pid }, line));
    child.on('message', (message: ChildMessage) => {
      if ('warning' in message) this.onWarning(message.warning);
      else this.polling = true;
    });
    child.send(this.settings, () => undefined);
    return new Promise((resolve) => {
      child.on('error', (error) => resolve(error.message));
      child.on('exit', (code, signal) => resolve(signal ?? `exit code ${code}`));
    });
  }
}
