import { CancellationScope, condition, isCancellation } from '@temporalio/workflow';
import type { ClosingResult, CutoverStep, StepResult } from '../engine/engine.js';
import type { JobRef } from '../job/job.js';
import type { Json } from '../job/json.js';
import { LONGEST_BLOCK_MS, TIMEOUT_GRACE_MS } from '../job/signals.js';
import { activity, faultOf } from './activity-calls.js';
import type { Controls, PendingCutover } from './controls.js';
import { Timer } from './timer.js';

const TITLES: Record<CutoverStep, string> = {
  prepare: 'Check that all is ready',
  block: 'Block writes at the source',
  quiet: 'Wait until the source is quiet',
  data: 'Compare counts and findings',
  constraints: 'Restore unique indexes',
  close: 'Switch TTL on and give the verdict',
};

/** One try of a cut-over request. The appliers must have stopped, since each step takes their place. */
export async function cutOver(job: JobRef, controls: Controls, request: PendingCutover): Promise<ClosingResult> {
  const steps = new Steps(job, controls, request);
  let result: ClosingResult = { outcome: 'not-ready' };
  try {
    result = await steps.runAll();
  } catch (error) {
    if (isCancellation(error) && !steps.timer.hasFired) throw error;
    const { message, remedy } = faultOf(error);
    result = {
      outcome: 'refused',
      reasons: [steps.timer.hasFired ? steps.whyLate() : `${message} ${remedy ?? ''}`.trim()],
    };
  } finally {
    steps.timer.clear();
    // Also when the cut-over is only put off: a copy may take long, and the application should not wait for it.
    if (result.outcome !== 'accepted') result = await CancellationScope.nonCancellable(() => steps.undo(result));
  }
  return result;
}

class Steps {
  readonly timer = new Timer('Time limit of the cut-over');
  /** What the engine hands from step to step. */
  private memory: Json = null;
  private blockedAt: number | null = null;

  constructor(
    private readonly job: JobRef,
    private readonly controls: Controls,
    private readonly request: PendingCutover,
  ) {}

  async runAll(): Promise<ClosingResult> {
    const { deadline, blockWrites } = this.request;
    if (deadline !== null) this.timer.set(deadline + TIMEOUT_GRACE_MS);
    const order: CutoverStep[] = ['prepare', blockWrites ? 'block' : 'quiet', 'data', 'constraints', 'close'];
    // A write at the source, or a transient error, sends the cut-over back to its first step.
    for (;;) {
      for (const step of order) {
        const result = await this.run(step);
        if (result.outcome !== 'passed' && result.outcome !== 'again') return result;
        if (result.outcome === 'again') break;
        if (deadline === null && blockWrites) this.limitBlock(step, result.blockMs);
      }
    }
  }

  whyLate(): string {
    if (this.blockedAt === null) return 'The time ran out during the last checks. Allow a longer --timeout.';
    return `The last checks had not ended after writes had been blocked for ${Math.round((Date.now() - this.blockedAt) / 1000)} s. If the application can wait longer, allow that with --timeout.`;
  }

  /** Lifts the write block and relaxes the indexes. What is left of them joins the reasons of a refusal. */
  async undo(result: ClosingResult): Promise<ClosingResult> {
    const { blockWrites, deadline } = this.request;
    const title = blockWrites ? 'Lift the write block and relax the indexes' : 'Relax the indexes';
    this.controls.showStep(title);
    const timeoutSeconds = secondsUntil(deadline);
    const left = await activity(`Cut-over: ${title}`).undoCutover(this.job, { memory: this.memory, timeoutSeconds });
    if (result.outcome !== 'refused') return result;
    const waits = this.timer.hasFired ? [...new Set([...left.waits, ...this.controls.waits()])] : [];
    const reasons = waits.length > 0 && this.blockedAt === null ? ['The time ran out.'] : result.reasons;
    return { ...result, reasons: [...left.blocks, ...reasons, ...waits, ...left.indexes] };
  }

  /** Without a timeout, a block lasts for the expected time. The server's scans for unique indexes cannot be foreseen. */
  private limitBlock(passed: CutoverStep, blockMs = LONGEST_BLOCK_MS): void {
    if (passed === 'prepare' && this.blockedAt === null) this.timer.set((this.blockedAt = Date.now()) + blockMs);
    if (passed === 'data' && this.blockedAt !== null) this.timer.set(this.blockedAt + LONGEST_BLOCK_MS);
  }

  private async run(step: CutoverStep): Promise<StepResult> {
    const { deadline, blockWrites, keepDestinationWrites, requestedAt } = this.request;
    const terms = { timeoutSeconds: secondsUntil(deadline), blockWrites, keepDestinationWrites, requestedAt };
    this.controls.showStep(TITLES[step]);
    const scope = new CancellationScope();
    const running = scope.run(() =>
      activity(`Cut-over: ${TITLES[step]}`).cutoverStep(this.job, { step, terms, memory: this.memory }),
    );
    let hasEnded = false;
    void running.catch(() => undefined).then(() => (hasEnded = true));
    await CancellationScope.nonCancellable(() => condition(() => hasEnded || this.timer.hasFired));
    // A step that has completed the job meanwhile still gives its result.
    scope.cancel();
    const { memory, ...result } = await running;
    this.memory = memory;
    return result;
  }
}

function secondsUntil(deadline: number | null): number | null {
  return deadline === null ? null : Math.max(0, deadline - Date.now()) / 1000;
}
