import { isCancellation } from '@temporalio/workflow';
import type { ClosingResult } from '../engine/engine.js';
import type { JobRef } from '../job/job.js';
import { activity, faultOf } from './activity-calls.js';
import type { ChangeStreams } from './change-streams.js';
import type { CollectionWorkflows } from './collection-workflows.js';
import type { MigrationControls, PendingCutover } from './controls.js';
import type { WaitingPhase } from './phases.js';

/** Answers cut-over requests. One that comes early waits for the streaming phase, or until its time is up. */
export class Cutover {
  constructor(
    private readonly job: JobRef,
    private readonly controls: MigrationControls,
    private readonly streams: Pick<ChangeStreams, 'plan' | 'stopApplying'>,
    private readonly collections: Pick<CollectionWorkflows, 'expectWork'>,
  ) {}

  /** Whether a request waits that needs nothing more to be tried or refused. */
  hasAnswerableRequest(phase: WaitingPhase): boolean {
    return this.controls.requests.cutovers.length > 0 && (phase === 'streaming' || this.obstacle(phase) !== null);
  }

  /** Tries or refuses one request, if it can. Returns true when the cut-over is done. */
  async tryNextRequest(phase: WaitingPhase): Promise<boolean> {
    const { controls } = this;
    const [request] = controls.requests.cutovers;
    if (!request) return false;
    const obstacle = this.obstacle(phase);
    const overdue = controls.requests.cutovers.find(({ deadline }) => deadline !== null && deadline <= Date.now());
    if (obstacle) {
      controls.answerCutover(request, [obstacle]);
    } else if (overdue) {
      controls.refuseAsOverdue(overdue);
    } else if (phase === 'streaming') {
      const result = await this.cutOver(request);
      if (result.outcome !== 'not-ready') {
        controls.answerCutover(request, result.outcome === 'refused' ? result.reasons : []);
      }
      if (result.outcome === 'accepted') return true;
      controls.cuttingOver = false;
      this.collections.expectWork();
    }
    return false;
  }

  /** What no amount of waiting would clear. */
  private obstacle(phase: WaitingPhase): string | null {
    const { plan } = this.streams;
    if (!plan) return 'This migration is offline, so it has no cut-over: it ends by itself.';
    if (!plan.applying) return 'Changes are captured but not applied: set startStreamToDestination and run again.';
    return phase === 'streaming' && this.controls.requests.paused ? 'The migration is paused: resume it.' : null;
  }

  /** The activity takes the appliers' place. */
  private async cutOver(request: PendingCutover): Promise<ClosingResult> {
    const { deadline, blockWrites, keepDestinationWrites, requestedAt } = request;
    this.controls.cuttingOver = true;
    await this.streams.stopApplying();
    const timeoutSeconds = deadline === null ? null : Math.max(0, deadline - Date.now()) / 1000;
    try {
      return await activity('Cut over').cutOver(this.job, {
        timeoutSeconds,
        blockWrites,
        keepDestinationWrites,
        requestedAt,
      });
    } catch (error) {
      if (isCancellation(error)) throw error;
      const { message, remedy } = faultOf(error);
      return { outcome: 'refused', reasons: [remedy ? `${message} ${remedy}` : message] };
    }
  }
}
