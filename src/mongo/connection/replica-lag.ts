import { setTimeout as sleep } from 'node:timers/promises';

/** Replicas in one region are milliseconds behind, so this is generous until more has been seen. */
const LEAST_BOUND_MS = 1500;
const REMEMBERED_MS = 60_000;

/** How far a server's reads may be behind its writes. A wrong guess leads to a finding, and never to a wrong verdict. */
export class ReplicaLag {
  private worst = { ms: 0, at: -Infinity };

  constructor(private readonly mayLag: boolean) {}

  get boundMs(): number {
    return this.mayLag ? Math.max(LEAST_BOUND_MS, 2 * this.worstMs()) : 0;
  }

  /** A read has missed a write of this age. */
  note(ms: number): void {
    if (ms >= this.worstMs()) this.worst = { ms, at: performance.now() };
  }

  /** Resolves once reads see what was written up to that time, by `performance.now()`. */
  async waitForReplicas(writtenAt = performance.now()): Promise<void> {
    const leftMs = writtenAt + this.boundMs - performance.now();
    if (this.mayLag && leftMs > 0) await sleep(leftMs);
  }

  /** Believes a bad result only if it is still there after the lag. */
  async confirmed<Result>(look: () => Promise<Result>, isBad: (result: Result) => boolean): Promise<Result> {
    const began = performance.now();
    const result = await look();
    if (!this.mayLag || !isBad(result)) return result;
    await this.waitForReplicas(began);
    return look();
  }

  private worstMs(): number {
    return performance.now() - this.worst.at < REMEMBERED_MS ? this.worst.ms : 0;
  }
}
