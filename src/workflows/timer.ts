import { CancellationScope, sleep } from '@temporalio/workflow';

const LONGEST_MS = 10 * 365 * 86_400_000;

/** A timer that only sets a flag, for a condition to wait on. */
export class Timer {
  hasFired = false;
  private scope: CancellationScope | null = null;

  /** `summary` names it in the Web UI. */
  constructor(private readonly summary: string) {}

  /** `at` is in milliseconds since the epoch. It replaces any earlier time, unless that has come. */
  set(at: number, onFire?: () => void): void {
    this.clear();
    this.scope = new CancellationScope();
    this.scope
      .run(() => sleep(Math.min(LONGEST_MS, Math.max(1, at - Date.now())), { summary: this.summary }))
      .then(
        () => ((this.hasFired = true), onFire?.()),
        () => undefined,
      );
  }

  clear(): void {
    this.scope?.cancel();
  }
}
