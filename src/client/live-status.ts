import { type JobStatus, planningStatus, type ThroughputSample, withChangesSince } from '../job/status.js';
import { DocferryError, type ErrorKind } from '../messages/errors.js';
import { sampleOf } from '../store/throughput.js';
import { redact } from '../temporal/log.js';
import { ended, figuresOf, live, type Status } from './follow.js';
import type { JobHandle } from './job-handle.js';
import { RECORDED_KINDS } from './job-names.js';
import type { RunningJob } from './running-jobs.js';

/** Above a query's timeout, so that a missing worker is not taken for a missing Temporal. */
const PATIENCE_MS = 4500;
const CHARTED_MS = 15 * 60_000;
const LEAST_SAMPLE_GAP_MS = 900;
const SERVERS_NOT_ASKED = 'What has happened on the servers since is not known here: docferry status asks them.';

/** A status, or why there is none. The samples are of the last minutes, as this process saw them. */
export type LiveView = { samples: ThroughputSample[] } & (
  { status: Status } | { status: null; error: { kind: ErrorKind; message: string; remedy: string | null } }
);

export type WatchedWorkflow = Pick<JobHandle, 'job' | 'describe' | 'probe' | 'result'>;

/** A migration's status from Temporal alone, so that it is at hand while the databases are down. */
export class LiveStatus {
  private samples: ThroughputSample[] = [];
  private last: JobStatus | null = null;
  private reading: Promise<LiveView> | null = null;

  /** The workflows are in the order in which a running one is looked for. */
  constructor(
    private readonly name: string,
    private readonly workflows: WatchedWorkflow[],
  ) {}

  /** Never fails. Callers at the same time share one reading, so that many viewers cost no more than one. */
  view(): Promise<LiveView> {
    this.reading ??= inTime((signal) => this.read(signal))
      .then(
        (status): LiveView => ({ status, samples: this.samples }),
        (error: unknown): LiveView => ({ status: null, error: explained(error), samples: [] }),
      )
      .finally(() => (this.reading = null));
    return this.reading;
  }

  /** Adds a point to the charts. It asks no worker, since it goes on while nobody looks. */
  async sample(): Promise<void> {
    const beat = (await this.running().catch(() => null))?.snapshot.status;
    if (beat) this.note(beat, live(beat, beat));
  }

  private async read(signal: AbortSignal): Promise<Status> {
    const running = await this.running();
    if (!running) return this.outcome(signal);
    const { workflow, snapshot } = running;
    const controls = await workflow.probe();
    const earlier = this.last?.kind === workflow.job.kind && snapshot.underWay ? this.last : null;
    const known = figuresOf(snapshot, controls, earlier) ?? planningStatus(workflow.job, snapshot.online ?? false);
    return this.note(known, live(known, controls));
  }

  private async running(): Promise<{ workflow: WatchedWorkflow; snapshot: RunningJob['snapshot'] } | null> {
    for (const workflow of this.workflows) {
      const snapshot = await workflow.describe();
      if (snapshot?.running) return { workflow, snapshot };
    }
    return null;
  }

  /** How the job that ran last here has ended, or else the first that Temporal knows. */
  private async outcome(signal: AbortSignal): Promise<Status> {
    for (const kind of new Set([this.last?.kind, ...RECORDED_KINDS])) {
      const workflow = this.workflows.find(({ job }) => job.kind === kind);
      if (!workflow || (await workflow.describe())?.running !== false) continue;
      const status = await workflow.result(signal);
      const unknown = status.phase === 'completed' ? [SERVERS_NOT_ASKED] : [];
      return ended(withChangesSince(status, { changes: status.changedSinceVerdict ?? [], unknown }));
    }
    throw new DocferryError(
      'usage',
      `No job of ${this.name} is running.`,
      'docferry start or docferry run begins one.',
    );
  }

  private note(read: JobStatus, status: Status): Status {
    if (status.startedAt === null) return status;
    if (this.last?.kind !== read.kind || this.last.startedAt !== read.startedAt) this.samples = [];
    this.last = read;
    // A stale status does not advance while its lag grows.
    const at = status.stale ? Date.now() : status.observedAt;
    if (at - (this.samples.at(-1)?.at ?? -Infinity) >= LEAST_SAMPLE_GAP_MS) {
      this.samples = [...this.samples.filter((it) => at - it.at <= CHARTED_MS), { ...sampleOf(status), at }];
    }
    return status;
  }
}

function inTime<Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
  const deadline = new AbortController();
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      reject(new DocferryError('refused', 'Temporal does not answer, so the state is not known.', 'Check its server.'));
      deadline.abort();
    }, PATIENCE_MS).unref();
    void work(deadline.signal)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}

function explained(error: unknown): { kind: ErrorKind; message: string; remedy: string | null } {
  const { kind, message, remedy } =
    error instanceof DocferryError ? error : new DocferryError('refused', `Temporal failed: ${String(error)}`);
  return { kind, message: redact(message), remedy: remedy && redact(remedy) };
}
