/**
 * One run of a `migration` workflow, from its list of collections to its end or its next run.
 *
 * Only `run` and the signal handlers issue commands. Whatever ends beside them, such as a child or a timer, only changes
 * a field. So the order of commands never depends on how many `await`s lie between an event and its effect.
 */
import {
  ActivityCancellationType,
  allHandlersFinished,
  CancellationScope,
  condition,
  defineSignal,
  setHandler,
  sleep,
  workflowInfo,
} from '@temporalio/workflow';
import type { JobLoss, JobState } from '../activities/index.js';
import type { JobRef } from '../job/job.js';
import { REOPENED_SIGNAL } from '../job/signals.js';
import { JOB_CLOSED } from '../messages/errors.js';
import { activity, failureOf, isFailure } from './activity-calls.js';
import type { Controls, PendingCutover, PendingRetry } from './controls.js';
import { cutOver } from './cutover.js';
import { FanOut } from './fan-out.js';
import { isCollectionList } from './signal-input.js';
import { Streams } from './streams.js';

/** A source that keeps changing would keep an offline job open for ever. */
const MOST_CLOSING_CHECKS = 3;
/** Whatever has ended a child or the watch without an outcome may do so again at once. */
const RESTART_PAUSE_MS = 1000;
const NAMED_COLLECTIONS = 100;

const LOST_JOB = {
  'taken-over': {
    message: 'The job has been carried on from another state folder or Temporal, so it has stopped here.',
    remedy: 'Steer it from there, or give docferry run here to take it back.',
  },
  erased: {
    message: "The job's records are gone from the store, so it has stopped. It may have been finished and cleaned up.",
    remedy: 'If not, begin again with --restart. That removes no data.',
  },
};

type Ending = 'completed' | 'history-full';
type Task = () => Promise<Ending | void> | Ending | void;

export class JobRun {
  private readonly children: FanOut;
  private readonly streams: Streams;
  private readonly scope = new CancellationScope();
  /** The activity that shows the status. It ends when the stored job is no longer this workflow's to work on. */
  private watch: 'stopped' | 'running' | JobLoss = 'stopped';
  /** Since the start or the last retry. A refusal holds until the next retry. */
  private closing = { checks: 0, isRefused: false };

  constructor(
    private readonly job: JobRef,
    private readonly controls: Controls,
    state: JobState,
  ) {
    this.children = new FanOut(job, state.parallelCollections);
    this.streams = new Streams(job, state.streams);
    this.learn(state);
    controls.adopt(state.controls);
    setHandler(defineSignal<[unknown]>(REOPENED_SIGNAL), (targets) => {
      if (isCollectionList(targets)) this.children.add(targets);
    });
  }

  async run(): Promise<Ending> {
    const state: { ending: Ending | void } = { ending: undefined };
    try {
      return await this.scope.run(async () => {
        for (this.startWatch(); !state.ending; state.ending = await this.runTask()) {
          this.streams.start();
          this.controls.setStalled(this.isStalled());
          await condition(() => this.nextTask() !== null || this.isStalled() !== this.controls.isStalled);
        }
        return state.ending;
      });
    } finally {
      this.scope.cancel();
      // Capture writes only to the change log, so a finished cut-over does not wait for it.
      if (state.ending !== 'completed') {
        await this.streams.stop();
        await CancellationScope.nonCancellable(() => condition(() => !this.children.isRunning));
      }
    }
  }

  private async runTask(): Promise<Ending | void> {
    try {
      return await this.nextTask()?.();
    } catch (error) {
      if (!isFailure(error, JOB_CLOSED)) throw error;
      // The watch will say what has become of the job.
      this.children.mustList = true;
      await sleep(RESTART_PAUSE_MS);
    }
  }

  /** What to do now, most urgent first. Null while there is only waiting. */
  private nextTask(): Task | null {
    const { children, watch } = this;
    const { retries, cutovers } = this.controls.requests;
    const [[retry], [cutover]] = [retries, cutovers];
    if (watch === 'ended') return () => 'completed';
    if (watch === 'erased' || watch === 'taken-over')
      return () => Promise.reject(failureOf('Fault', { passing: false, timedOut: false, ...LOST_JOB[watch] }));
    if (watch === 'stopped') return () => sleep(RESTART_PAUSE_MS).then(() => this.startWatch());
    if (retry) return () => this.retry(retry);
    const obstacle = cutover && this.cutoverObstacle();
    if (obstacle) return () => this.controls.answerCutover(cutover, [obstacle]);
    if (children.isDone && cutover) return () => this.cutOver(cutover);
    if (children.isDone && !this.streams.plan && !this.isStalled()) return () => this.close();
    // No child starts until the running ones have ended. An update that waits for its answer cannot be carried over.
    if (workflowInfo().continueAsNewSuggested && allHandlersFinished())
      return children.isRunning ? null : () => 'history-full';
    if (children.canStart) return () => children.start();
    return children.mustList ? () => this.list() : null;
  }

  /** Offline, nothing can move until the operator has removed a cause and retried. */
  private isStalled(): boolean {
    const { children } = this;
    const isHeld = children.blocked > 0 || this.closing.isRefused;
    return isHeld && children.isDone && !this.streams.plan && this.controls.requests.retries.length === 0;
  }

  private startWatch(): void {
    this.watch = 'running';
    activity('Progress is in the heartbeat', { cancellationType: ActivityCancellationType.ABANDON })
      .watch(this.job)
      .then(
        (loss) => (this.watch = loss),
        () => (this.watch = 'stopped'),
      );
  }

  private learn({ work, blocked, streams }: JobState): void {
    this.streams.plan = streams;
    this.children.blocked = blocked;
    this.children.add(work);
  }

  private async list(): Promise<Ending | void> {
    if (Date.now() - this.children.failedAt < RESTART_PAUSE_MS) await sleep(RESTART_PAUSE_MS);
    this.children.mustList = false;
    const state = await activity('List the collections that have work').listWork(this.job);
    return state.hasEnded ? 'completed' : this.learn(state);
  }

  private async retry(request: PendingRetry): Promise<void> {
    const wasApplying = this.streams.plan?.applying;
    const { reopened, refusal = null, ...state } = await activity('Retry').retryJob(this.job, request);
    this.learn(state);
    this.closing = { checks: 0, isRefused: false };
    this.controls.requests.retries.shift();
    request.outcome = { reopened: reopened.slice(0, NAMED_COLLECTIONS), refusal };
    // The retry may have switched applying on, which only a new applier learns.
    if (!wasApplying) await this.streams.stop('apply');
  }

  private async close(): Promise<Ending | void> {
    const lastRound = ++this.closing.checks >= MOST_CLOSING_CHECKS;
    const { outcome } = await activity('Closing check').closingCheck(this.job, { lastRound });
    if (outcome === 'accepted') return 'completed';
    this.closing.isRefused = outcome === 'refused';
    this.children.mustList = true;
  }

  /** What no amount of waiting would clear. */
  private cutoverObstacle(): string | null {
    const { plan } = this.streams;
    if (!plan) return 'This migration is offline, so it has no cut-over: it ends by itself.';
    if (!plan.applying) return 'Changes are captured but not applied: set startStreamToDestination and run again.';
    return this.children.isDone && this.controls.requests.paused ? 'The migration is paused: resume it.' : null;
  }

  private async cutOver(request: PendingCutover): Promise<Ending | void> {
    const { controls } = this;
    controls.tryCutover(request);
    await this.streams.stop('apply');
    const result = await cutOver(this.job, controls, request);
    if (result.outcome === 'accepted') {
      controls.answerCutover(request, []);
      return 'completed';
    }
    controls.tryCutover(null);
    if (result.outcome === 'refused') controls.answerCutover(request, result.reasons);
    else if ((request.deadline ?? Infinity) <= Date.now()) controls.refuseAsOverdue(request);
    this.children.mustList = true;
  }
}
