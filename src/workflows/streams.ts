import { CancellationScope, condition } from '@temporalio/workflow';
import type { StreamPlan } from '../activities/index.js';
import type { JobRef } from '../job/job.js';
import { activity } from './activity-calls.js';

type Role = 'capture' | 'apply';

/** The stream of each source: one activity captures its changes and one applies them. Both retry every error. */
export class Streams {
  private readonly running = new Map<string, { role: Role; scope: CancellationScope }>();

  constructor(
    private readonly job: JobRef,
    /** Null for an offline job. */
    public plan: StreamPlan | null,
  ) {}

  /** Starts those that do not run. */
  start(): void {
    for (const source of this.plan?.sources ?? []) {
      this.keep('capture', source, () => activity(`Capture the changes of ${source}`).captureChanges(this.job, source));
      this.keep('apply', source, () => activity(`Apply the changes of ${source}`).applyChanges(this.job, source));
    }
  }

  /** Returns once they have ended. Without a role it stops all. */
  async stop(role?: Role): Promise<void> {
    const chosen = (): CancellationScope[] =>
      [...this.running.values()].flatMap((it) => (it.role === (role ?? it.role) ? it.scope : []));
    for (const scope of chosen()) scope.cancel();
    await CancellationScope.nonCancellable(() => condition(() => chosen().length === 0));
  }

  private keep(role: Role, source: string, run: () => Promise<never>): void {
    const name = `${role} ${source}`;
    if (this.running.has(name)) return;
    const scope = new CancellationScope();
    this.running.set(name, { role, scope });
    scope.run(run).catch(() => this.running.delete(name));
  }
}
