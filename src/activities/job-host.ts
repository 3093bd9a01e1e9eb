import type { Engine } from '../engine/engine.js';
import { type Deployments, hasEnded, type JobKind, type JobRecord, type JobRef } from '../job/job.js';
import { assertSameDeployments } from '../job/rules.js';
import { widenedSeedLists } from '../job/seed-lists.js';
import { DocferryError, type Fault, JobClosedError, ownFault, TransientError } from '../messages/errors.js';
import { scrub } from '../messages/redaction.js';
import { changedSettings, type Fingerprint, type LoadedConfig } from '../spec/config.js';
import type { JobStore } from '../store/job-store.js';
import { Throttle } from '../store/throttle.js';
import { SharedWaits } from '../store/waits.js';
import { type OpenedEngine, openEngine } from './engines.js';

/** How long one look at the stored job, or at the servers' identity, vouches for it. */
export const CONFIRMED_MS = 2000;

/** What one worker process holds for one job. */
export interface JobContext {
  engine: Engine;
  jobStore: JobStore;
  throttle: Throttle;
  sharedWaits: SharedWaits;
}

/** Opens each job's engine once per process, and keeps work from a worker with the wrong config. */
export class JobHost {
  private readonly opened = new Map<JobKind, Promise<OpenedEngine & JobContext>>();
  private readonly seen = new Map<Engine, { at: number; deployments: Promise<Deployments> }>();
  private readonly warned = new Set<string>();

  constructor(
    readonly config: LoadedConfig,
    private readonly onWarning: (message: string) => void,
  ) {}

  context(kind: JobKind): Promise<JobContext> {
    let context = this.opened.get(kind);
    if (!context) {
      context = openEngine(this.config, kind, true).then(
        (opened) => ({
          ...opened,
          throttle: new Throttle(opened.jobStore),
          sharedWaits: new SharedWaits(opened.jobStore),
        }),
        (error: unknown) => {
          this.opened.delete(kind);
          // Another worker may reach the server, or this one later.
          throw error instanceof DocferryError && error.kind === 'refused' ? new TransientError(error.message) : error;
        },
      );
      this.opened.set(kind, context);
    }
    return context;
  }

  /** The stored job, if this workflow may work on it now: it is open, and its servers are those that it began with. */
  async openJob(context: JobContext, ref: JobRef): Promise<JobRecord> {
    const job = await this.job(context, ref);
    if (hasEnded(job)) throw new JobClosedError(`${ref.name} is ${job.state}, so nothing more is written for it.`);
    if (job.deployments) assertSameDeployments(job, await this.deploymentsOf(context.engine));
    return this.withSeedLists(context, job);
  }

  /** Gives `Work.confirm` for a job that has just been read. */
  confirmation(context: JobContext, ref: JobRef, job: JobRecord): () => Promise<void> {
    let confirmed = { at: performance.now(), done: Promise.resolve() };
    const lookAgain = async (): Promise<void> => {
      const { generation } = await this.openJob(context, ref);
      if (generation !== job.generation) throw new JobClosedError(`${ref.name} has been started again.`);
    };
    return () => {
      if (performance.now() - confirmed.at > CONFIRMED_MS) confirmed = { at: performance.now(), done: lookAgain() };
      return confirmed.done;
    };
  }

  /** The fingerprint holds only a hash of the hosts, and claims are keyed by those that the job began with. */
  private async withSeedLists({ jobStore }: JobContext, job: JobRecord): Promise<JobRecord> {
    const seedLists = widenedSeedLists(job, this.config.spec);
    if (!seedLists) return job;
    await jobStore.update<JobRecord>('job', 'record', (stored) => {
      const widened = stored?.generation === job.generation && widenedSeedLists(stored, this.config.spec);
      return widened ? { ...stored, seedLists: widened } : null;
    });
    return { ...job, seedLists };
  }

  async job({ jobStore }: JobContext, ref: JobRef): Promise<JobRecord> {
    const job = await jobStore.job();
    if (!job) {
      throw new JobClosedError(
        `The store has no record of ${jobStore.jobId}. If it was removed, begin again with docferry run --restart.`,
      );
    }
    if (isOwnedByOtherWorkflow(job, ref)) throw new JobClosedError(`${ref.name} has been carried on from elsewhere.`);
    this.assertServes(job.fingerprint);
    return job;
  }

  /** The error is a transient one, so that the task goes to a worker with the right config. */
  assertServes(fingerprint: Fingerprint): void {
    const changed = changedSettings(fingerprint, this.config.fingerprint);
    if (changed.length === 0) return;
    const message = `This worker's config differs from the migration's in ${changed.join(', ')}, so it takes no work.`;
    if (!this.warned.has(message)) this.onWarning(message);
    this.warned.add(message);
    throw new TransientError(message);
  }

  /** Classifies an error, and strips credentials from what is said about it. */
  faultOf(error: unknown, engine: Engine | null): Fault {
    const message = error instanceof Error ? error.message : String(error);
    const fault = ownFault(error) ??
      engine?.classify(error) ?? { passing: false, timedOut: false, message, remedy: null };
    return { ...fault, message: scrub(fault.message, this.config.secrets).slice(0, 2000) };
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.opened.values()].map(async (context) => (await context).close()));
    this.opened.clear();
  }

  private deploymentsOf(engine: Engine): Promise<Deployments> {
    const seen = this.seen.get(engine);
    if (seen && performance.now() - seen.at < CONFIRMED_MS) return seen.deployments;
    const deployments = engine.deployments();
    this.seen.set(engine, { at: performance.now(), deployments });
    deployments.catch(() => this.seen.delete(engine));
    return deployments;
  }
}

/** A job that the first release began has no owning workflow on record until a workflow takes it over. */
export function isOwnedByOtherWorkflow(job: JobRecord, { driver }: JobRef): boolean {
  return job.driver !== undefined && job.driver !== driver;
}
