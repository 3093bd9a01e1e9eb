import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { createWorkspace, isolatedEnvironment, type Workspace } from '../test/support/cli.js';
import { type Outcome, type Running, startProcess } from '../test/support/process.js';
import { cpuSecondsOf, ProcessMeter, type ProcessUsage } from './process-meter.js';

export interface Measurement {
  seconds: number;
  /** The tool's, with its embedded Temporal server. */
  processes: ProcessUsage[];
  serverCpuSeconds: number;
  remark?: string;
}

/** One round of one contender: a fresh folder, and the processes that count as the tool. */
export class Trial {
  private readonly started: Running[] = [];
  private readonly disposers: (() => Promise<unknown>)[] = [];
  private readonly limit: NodeJS.Timeout;
  ranOutOfTime = false;

  private constructor(
    /** Runs docferry. */
    readonly workspace: Workspace,
    private readonly id: string,
    limitMinutes: number,
  ) {
    this.limit = setTimeout(() => {
      this.ranOutOfTime = true;
      void this.killTool();
    }, limitMinutes * 60_000);
  }

  /** After `limitMinutes` the tool is killed. */
  static async create(limitMinutes: number): Promise<Trial> {
    const id = randomUUID();
    return new Trial(await createWorkspace({ env: { BENCH_TRIAL: id } }), id, limitMinutes);
  }

  /** Runs any other tool. */
  spawn(program: string, args: string[]): Running {
    const env = { ...isolatedEnvironment(), BENCH_TRIAL: this.id };
    const running = startProcess(program, args, { cwd: this.workspace.dir, env });
    this.started.push(running);
    return running;
  }

  /** Times `work`, and meters the tool's processes and the given servers meanwhile. */
  async measure(servers: { pid: number }[], work: () => Promise<unknown>): Promise<Measurement> {
    const serverCpu = (): number => servers.reduce((sum, { pid }) => sum + cpuSecondsOf(pid), 0);
    const meter = new ProcessMeter(this.id);
    const serverCpuBefore = serverCpu();
    const start = performance.now();
    try {
      await work();
      const seconds = (performance.now() - start) / 1000;
      return { seconds, serverCpuSeconds: serverCpu() - serverCpuBefore, processes: meter.stop() };
    } finally {
      meter.stop();
    }
  }

  /** Polls until the condition holds. Fails as soon as the tool that should bring it about has ended. */
  async until(tool: Running, condition: () => Promise<unknown>, intervalMs = 50): Promise<void> {
    while (!(await condition())) {
      if (tool.hasExited) throw new Error(`it ended early: ${tail(tool.output)}`);
      if (this.ranOutOfTime) throw new Error('it ran out of time');
      await sleep(intervalMs);
    }
  }

  /** Runs after the tool's processes have ended, newest first. */
  defer(dispose: () => Promise<unknown>): void {
    this.disposers.unshift(dispose);
  }

  async killTool(): Promise<void> {
    await Promise.all([...this.started.splice(0).map((each) => each.killGroup()), this.workspace.killEverything()]);
  }

  async dispose(): Promise<void> {
    clearTimeout(this.limit);
    await this.killTool();
    for (const dispose of this.disposers) await dispose();
    await this.workspace.dispose();
  }
}

/** The outcome of a command that must exit with 0. */
export async function succeeded(running: Running): Promise<Outcome> {
  const outcome = await running.exited;
  if (outcome.code !== 0) throw new Error(`it ended with ${outcome.code ?? outcome.signal}: ${tail(running.output)}`);
  return outcome;
}

function tail(output: string): string {
  return output.trim().slice(-800);
}
