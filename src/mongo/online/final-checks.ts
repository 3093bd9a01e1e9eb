import { holdsUpCutover } from '../../model/collection.js';
import { mapConcurrently } from '../../model/concurrency.js';
import type { Work } from '../../model/engine.js';
import { ChangeLog } from '../../store/change-log.js';
import { classifyError } from '../classify.js';
import type { EngineContext } from '../context.js';
import { FeedBarrier, isFedByCollection } from '../cosmos/feed-barrier.js';
import { fidelityAdvice } from '../cosmos/fidelity.js';
import { checkCounts, estimatesAgree } from '../data/counts.js';
import { segmentsOf } from '../data/suspects.js';
import { hasDifferences, mirror, recopyCapped, sameInOrder } from '../data/whole-collection.js';
import { Route } from '../route.js';
import { followSchema } from '../schema/follow.js';
import type { IndexForm } from '../schema/indexes.js';
import type { Applier } from './applier.js';

const COLLECTIONS_AT_ONCE = 8;

/** What a cut-over checks and restores once the source is quiet and drained. Each step gives its reasons to refuse. */
export class FinalChecks {
  private routes: Route[] = [];
  private doubtful: Route[] = [];
  private readonly barrier: FeedBarrier;

  constructor(
    private readonly context: EngineContext,
    private readonly work: Work,
    private readonly appliers: Applier[],
  ) {
    this.barrier = new FeedBarrier(context, work);
  }

  /** Costs time by the findings, and by the size of capped, filtered and time series collections only. */
  async data(): Promise<string[]> {
    const records = await this.context.ledger.collections();
    this.routes = records
      .filter(({ state }) => state === 'streaming')
      .map((it) => new Route(this.context, this.work.job, it));
    this.doubtful = [];
    const offline = records
      .filter(({ state, findings, problems }) => state === 'completed' && holdsUpCutover(findings, problems))
      .map(({ source }) => `${source} was copied offline and differs. See docferry report.`);
    return [...offline, ...(await this.forEach((route) => this.checkData(route)))];
  }

  /** Restores the unique indexes. */
  constraints(): Promise<string[]> {
    return this.restore('unexpiring');
  }

  /** Switches TTL on. This comes last, since from then on the destination deletes documents by itself. */
  expiry(): Promise<string[]> {
    return this.restore('final');
  }

  /** Writes to a time series show in no stream, only as a new difference. */
  async unstreamedChanged(): Promise<boolean> {
    for (const route of this.routes.filter(({ details, sole }) => details.kind === 'timeseries' && sole)) {
      if (await hasDifferences(route, this.work)) return true;
    }
    return this.barrier.disturbed();
  }

  /** Counts that differ mean a difference that no change explains, which only a full comparison finds. */
  compareDoubtfulAgain(): Promise<void> {
    return new ChangeLog(this.context.ledger).append(
      this.doubtful.flatMap(({ details }) => segmentsOf(details, 'verify', [])),
    );
  }

  private async checkData(route: Route): Promise<string[]> {
    const { ledger } = this.context;
    const applier = this.appliers.find(({ source }) => source === route.details.sourceServer);
    if (!applier || route.details.kind === 'view') return [];
    if (route.details.kind === 'timeseries') {
      await mirror(route, this.work, applier.guard);
      return [];
    }
    if (route.ordered && route.sole && !(await sameInOrder(route, this.work))) {
      await recopyCapped(route, this.work, applier.guard);
      if (!(await sameInOrder(route, this.work)))
        return ['This capped collection differs even after copying it again.'];
    }
    if (isFedByCollection(route)) await this.barrier.settle(route, applier.guard);
    if (await ledger.hasFindings(route.id)) await applier.tidy(route.record);
    const findings = await ledger.countFindings(route.id);
    if (holdsUpCutover(findings, [])) {
      const { rejected, ignored, missing, different, extra } = findings;
      const counts = Object.entries({ rejected: rejected - ignored, missing, different, extra }).filter(
        ([, count]) => count > 0,
      );
      return [
        `Documents ${counts.map(([kind, count]) => `${kind}: ${count}`).join(', ')}. See docferry report, and mend the cause.`,
        ...(await fidelityAdvice(route)),
      ];
    }
    if (await estimatesAgree(route, findings.ignored)) return [];
    const { problem } = await checkCounts(route, findings.ignored);
    if (!problem) return [];
    this.doubtful.push(route);
    return [`${problem} It is being compared and repaired; cut over again when status allows.`];
  }

  private restore(form: IndexForm): Promise<string[]> {
    return this.forEach(async (route) => (await followSchema(route, form)).problems);
  }

  private async forEach(check: (route: Route) => Promise<string[]>): Promise<string[]> {
    const reasons = await mapConcurrently(this.routes, COLLECTIONS_AT_ONCE, async (route) => {
      this.work.signal.throwIfAborted();
      const found = await check(route).catch((error: unknown) => {
        const { passing, message } = classifyError(error);
        if (passing || this.work.signal.aborted) throw error;
        return [message];
      });
      return found.map((reason) => `${route.record.source}: ${reason}`);
    });
    return reasons.flat();
  }
}
