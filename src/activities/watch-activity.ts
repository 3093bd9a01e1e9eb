/** The one activity that reads a running job's status. It decides nothing, and lasts as long as its workflow's run. */
import { setTimeout as sleep } from 'node:timers/promises';
import { Context } from '@temporalio/activity';
import type { MetricMeter } from '@temporalio/common';
import { LATE, within } from '../batching/time-limit.js';
import { hasEnded, type JobRef } from '../job/job.js';
import { PROGRESS_SIGNAL, type ProgressReport } from '../job/signals.js';
import { asOf, FRESH_SECONDS, type JobStatus, type PackedStatus, type Wait, waitInWords } from '../job/status.js';
import type { Fault } from '../messages/errors.js';
import { changedSettings } from '../spec/config.js';
import { type JobView, readJobView } from '../store/job-status.js';
import { packStatus } from '../store/status-packing.js';
import { recordThroughput, sampleIntervalMs } from '../store/throughput.js';
import { attempt, type Attempt, signalWorkflow } from './attempt.js';
import { CONFIRMED_MS, isOwnedByOtherWorkflow, type JobHost } from './job-host.js';

/** An offline job has no lag to keep up with, and heartbeats leave no oftener than once a second. */
const POLL_MS = { online: 500, offline: 1000, longest: 3000 };
/** A look at the store that takes longer goes on, while the last status is given with its age. */
const LOOK_MS = 1000;
/** The share of a core that watching may take, as a pause of so many times the work. */
const REST_FACTOR = 15;
const PUBLISH_EVERY_MS = 5000;
/** Each report is a row in the workflow's history, so figures alone are reported ever more rarely. */
const REPORT_SECONDS = { first: 10, shareOfAge: 1 / 3, longest: 600 };
/** The workflow hears of a growing lag each time it has grown by this factor, once it is this long. */
const LAG_STEPS = { factor: 1.5, fromSeconds: 5 };

/** The stored job has ended or is gone, or another workflow has taken it over. */
export type JobLoss = 'ended' | 'erased' | 'taken-over';

export interface WatchActivity {
  /** Puts the job's status in its heartbeats, and signals it to the workflow when there is news. */
  watch(job: JobRef): Promise<JobLoss>;
}

export function watchActivity(host: JobHost): WatchActivity {
  return {
    watch: async (ref) => {
      const { info, metricMeter } = Context.current();
      // Nobody has watched for a while, and this attempt may not reach the store.
      if (info.attempt > 1) await signalWorkflow(PROGRESS_SIGNAL, { freshSeconds: 0 }).catch(() => undefined);
      const watch = (current: Attempt): Promise<JobLoss> => new Watcher(host, ref, current).run();
      // Watching moves between processes, and the one that it leaves must not keep old values.
      return attempt(host, ref, watch, { endless: true }).finally(() => setGauges(metricMeter, null));
    },
  };
}

class Watcher {
  private readonly activity = Context.current();
  private looking: Promise<[JobView | null, Wait[]]> | null = null;
  private last: { view: JobView; othersWaits: Wait[] } | null = null;
  private fault: Fault | null = null;
  private readonly reported = { news: '', at: 0, underWay: false };
  private readonly recorded = { sampleAt: 0, publishAt: 0, underWay: false };

  constructor(
    private readonly host: JobHost,
    private readonly ref: JobRef,
    private readonly current: Attempt,
  ) {}

  async run(): Promise<JobLoss> {
    const { host, current, activity } = this;
    const { jobStore, signal } = current;
    for (;;) {
      const started = performance.now();
      const { view, isNew } = await this.read();
      if (!view) {
        // A second look, since a store that lags may miss a record for a moment.
        await sleep(CONFIRMED_MS, undefined, { signal });
        if (await jobStore.job()) continue;
        return 'erased';
      }
      const { status, job } = view;
      if (hasEnded(job) && changedSettings(job.fingerprint, host.config.fingerprint).length === 0) return 'ended';
      if (isOwnedByOtherWorkflow(job, this.ref)) return 'taken-over';
      host.assertServes(job.fingerprint);
      const packed = packStatus(status);
      current.heartbeatWith(packed);
      activity.heartbeat(packed);
      if (status.online) setGauges(activity.metricMeter, status);
      if (isNew) this.record(view);
      this.report(packed);
      const rest = isNew ? (performance.now() - started) * REST_FACTOR : 0;
      const least = status.online ? POLL_MS.online : POLL_MS.offline;
      await sleep(Math.min(Math.max(least, rest), POLL_MS.longest), undefined, { signal });
    }
  }

  /** Answers promptly, whatever the servers do. `view` is null if the store has no such job. */
  private async read(): Promise<{ view: JobView | null; isNew: boolean }> {
    const { jobStore, engine, sharedWaits, faultOf } = this.current;
    this.looking ??= Promise.all([readJobView(jobStore, { polling: true }), sharedWaits.ofOthers()]);
    let isNew = false;
    try {
      const looked = await (this.last ? within(LOOK_MS, this.looking) : this.looking);
      if (looked !== LATE) {
        const [view, othersWaits] = looked;
        [this.looking, this.last, this.fault, isNew] = [null, view && { view, othersWaits }, null, true];
      }
    } catch (error) {
      [this.looking, this.fault] = [null, faultOf(error)];
      if (!this.last || !this.fault.passing) throw error;
    }
    if (!this.last) return { view: null, isNew };
    const { view, othersWaits } = this.last;
    const status = withTroubles(view.status, [...engine.waits(), ...(isNew ? othersWaits : [])], this.fault);
    const isOverdue = this.fault !== null || (!isNew && status.waits?.some(({ remedy }) => remedy !== null));
    return { view: { ...view, status: asOf(status, Date.now(), isOverdue ? -1 : undefined) }, isNew };
  }

  /** A job that streams or is blocked reports its news at once. While children run the history cannot be cut short. */
  private report({ packedCollections, ...status }: PackedStatus): void {
    const { reported } = this;
    const ageSeconds = (Date.now() - this.activity.info.scheduledTimestampMs) / 1000;
    const { first, shareOfAge, longest } = REPORT_SECONDS;
    const everySeconds = Math.min(longest, Math.max(first, ageSeconds * shareOfAge));
    const isSettled = status.phase === 'streaming' || status.phase === 'blocked';
    const lag = isSettled ? Math.max(1, (status.lagSeconds ?? 0) / LAG_STEPS.fromSeconds) : 1;
    const lagStep = Math.ceil(Math.log(lag) / Math.log(LAG_STEPS.factor));
    const news = [
      isSettled && status.phase,
      status.canCutOver,
      status.stale,
      !status.fault,
      status.waits?.length,
      lagStep,
    ].join();
    const dueSeconds = news === reported.news ? everySeconds : isSettled || status.stale ? 0 : 1;
    if (reported.underWay || Date.now() - reported.at < dueSeconds * 1000) return;
    reported.underWay = true;
    // The next interval is half as long again, since the job has aged by then.
    const report: ProgressReport = { status, freshSeconds: Math.min(longest, 1.5 * everySeconds) + FRESH_SECONDS };
    void signalWorkflow(PROGRESS_SIGNAL, report)
      .then(() => Object.assign(reported, { news, at: Date.now() }))
      .catch(() => undefined)
      .finally(() => (reported.underWay = false));
  }

  /** Writes may wait for a majority, and the status must not wait with them. A failure loses one sample. */
  private record({ job, status }: JobView): void {
    const { recorded } = this;
    const { jobStore, engine } = this.current;
    if (recorded.underWay) return;
    const samples = status.observedAt - recorded.sampleAt > sampleIntervalMs(status);
    const publishes = status.observedAt - recorded.publishAt > PUBLISH_EVERY_MS;
    if (samples) recorded.sampleAt = status.observedAt;
    if (publishes) recorded.publishAt = status.observedAt;
    recorded.underWay = true;
    void Promise.allSettled([
      samples ? recordThroughput(jobStore, status) : undefined,
      publishes ? engine.publish?.(job, status) : undefined,
    ]).then(() => (recorded.underWay = false));
  }
}

function withTroubles(status: JobStatus, all: Wait[], storeFault: Fault | null): JobStatus {
  const waits = [...new Map(all.toSorted((a, b) => a.seconds - b.seconds).map((it) => [it.message, it])).values()];
  const fault = storeFault && { ...storeFault, message: `The store cannot be read: ${storeFault.message}` };
  const blockers = status.online ? waits.filter(({ remedy }) => remedy !== null).map(waitInWords) : [];
  return {
    ...status,
    waits,
    fault: fault ?? status.fault,
    canCutOver: status.canCutOver && blockers.length === 0,
    cutoverBlockers: [...blockers, ...status.cutoverBlockers],
  };
}

/** A gauge cannot be removed, so what is not known is NaN, which the metrics page leaves out. */
function setGauges(meter: MetricMeter, status: JobStatus | null): void {
  meter.createGauge('docferry_lag_seconds', 'float').set(status?.lagSeconds ?? NaN);
  meter.createGauge('docferry_backlog', 'float').set(status?.backlog ?? NaN);
  meter.createGauge('docferry_ready_for_cutover', 'float').set(status ? Number(status.canCutOver) : NaN);
  meter.createGauge('docferry_status_age_seconds', 'float').set(status?.ageSeconds ?? NaN);
}
