import { readdirSync, readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { CLI_SCRIPT } from '../test/support/cli.js';

const SAMPLE_INTERVAL_MS = 100;
const TICKS_PER_SECOND = 100;

/** The meter reads /proc. Elsewhere it reports no processes and no CPU time. */
export const CAN_METER = process.platform === 'linux';

export interface ProcessUsage {
  name: string;
  cpuSeconds: number;
  /** Since the process started. */
  peakMegabytes: number;
}

/**
 * Follows every process whose environment holds `marker`, which reaches detached ones too. It samples, so a process
 * that ends loses up to one interval of CPU time.
 */
export class ProcessMeter {
  private readonly isMarked = new Map<number, boolean>();
  private readonly cpuBefore = new Map<number, number>();
  private readonly usage = new Map<number, ProcessUsage>();
  private readonly timer = setInterval(() => this.sample(), SAMPLE_INTERVAL_MS);

  constructor(private readonly marker: string) {
    this.sample();
    for (const [pid, { cpuSeconds }] of this.usage) this.cpuBefore.set(pid, cpuSeconds);
  }

  stop(): ProcessUsage[] {
    clearInterval(this.timer);
    this.sample();
    return [...this.usage].map(([pid, usage]) => ({
      ...usage,
      cpuSeconds: usage.cpuSeconds - (this.cpuBefore.get(pid) ?? 0),
    }));
  }

  private sample(): void {
    const pids = CAN_METER ? readdirSync('/proc').map(Number).filter(Number.isInteger) : [];
    for (const pid of pids) {
      if (!this.isMarked.has(pid)) {
        // Empty for a moment while a process replaces its program.
        const environment = readProc(pid, 'environ');
        if (environment) this.isMarked.set(pid, environment.includes(this.marker));
      }
      if (!this.isMarked.get(pid)) continue;
      const usage = {
        name: nameOf(pid),
        cpuSeconds: cpuSecondsOf(pid),
        peakMegabytes: Number(/VmHWM:\s+(\d+)/.exec(readProc(pid, 'status'))?.[1]) / 1024,
      };
      if (usage.name && usage.peakMegabytes) this.usage.set(pid, usage);
    }
  }
}

export function cpuSecondsOf(pid: number): number {
  const stat = readProc(pid, 'stat');
  const [user = 0, system = 0] = stat.slice(stat.lastIndexOf(')')).split(' ').slice(12, 14).map(Number);
  return (user + system) / TICKS_PER_SECOND;
}

/** A script's name for Node, else the program's; without extension or version. */
function nameOf(pid: number): string {
  const words = readProc(pid, 'cmdline').split('\0');
  if (words.includes(CLI_SCRIPT)) return 'docferry';
  const name = basename(words.find((word) => /\.m?js$/.test(word)) ?? words[0] ?? '');
  return name.replace(/\.m?js$|-[\d.]+$/, '');
}

function readProc(pid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'latin1');
  } catch {
    return '';
  }
}
