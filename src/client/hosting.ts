import { availableParallelism } from 'node:os';
import { type JobKind, taskQueueOf } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import type { ListenAddress } from '../temporal/metrics-server.js';
import type { WorkerPool } from '../worker.js';
import { withOriginalAddresses } from './edited-seeds.js';
import { takeOver } from './handover.js';
import type { JobHandle } from './job-handle.js';
import { inAdvance, type Operation } from './operation.js';
import { assertServes, handleOf, runningJobs } from './running-jobs.js';
import { selectConfigured, type Target } from './selection.js';
import { openStatusSource, type PageRenderer } from './status-source.js';

export const MAX_PROCESSES = 64;
const MAX_DEFAULT_PROCESSES = 8;
const RECHECK_MS = 5000;

export interface MetricsOptions extends ListenAddress {
  /** Draws the page at `/`. The command line gives its own. */
  renderPage?: PageRenderer;
}

export interface HostingOptions {
  /** Worker processes, this one included. */
  processes?: number;
  /** Serves `/status`, `/metrics` and `/health` here. */
  metrics?: MetricsOptions;
}

/** A worker keeps its main thread busy and has helper threads, so each gets two cores. */
export function defaultProcesses(cores = availableParallelism()): number {
  return Math.min(MAX_DEFAULT_PROCESSES, Math.max(1, Math.floor(cores / 2)));
}

export function checkHosting({ processes = 1 }: HostingOptions): void {
  if (Number.isInteger(processes) && processes >= 1 && processes <= MAX_PROCESSES) return;
  throw new DocferryError('usage', `--processes must be a whole number from 1 to ${MAX_PROCESSES}.`);
}

/** The workers stop when the operation ends. */
export async function prepareHosting(
  operation: Operation,
  config: LoadedConfig,
  { metrics: address, taskQueue, expected }: { metrics?: MetricsOptions; taskQueue: string; expected?: JobKind },
): Promise<WorkerPool> {
  const [{ endpoint }, { prepareWorkers }] = await Promise.all([operation.temporal(), import('../worker.js')]);
  const onWarning = (text: string): void => operation.warn(text);
  const metrics = address
    ? { address, status: await openStatusSource(operation, config.spec.name, address.renderPage) }
    : null;
  const settings = {
    config: await operation.located(config),
    endpoint,
    taskQueue,
    logFile: operation.state.logFile,
    metrics,
    onWarning,
    expected,
  };
  return operation.own(prepareWorkers(settings), (pool) => pool.stop());
}

/** Runs the workers during `work`, which fails if they break down. */
export function whileHosting<Result>(
  operation: Operation,
  pool: WorkerPool,
  processes: number,
  work: () => Promise<Result>,
): Promise<Result> {
  if (pool.pageUrl) operation.say(`Live page: ${pool.pageUrl}`);
  if (pool.metricsUrl) operation.say(`Metrics: ${pool.metricsUrl}/metrics, health check: ${pool.metricsUrl}/health`);
  const breakdown = pool.run(processes).then(() => {
    throw new DocferryError('failed', 'The worker stopped.', 'Give the same command again to carry on.');
  });
  return Promise.race([work(), inAdvance(breakdown)]);
}

/** Works on every job of a migration until interrupted, or until one runs with another config. */
export async function serve(operation: Operation, target: Target, options: HostingOptions): Promise<never> {
  checkHosting(options);
  const { config: given, remembered } = await selectConfigured(operation, target);
  const { name } = given.spec;
  const { endpoint, embedded } = await operation.temporal();
  const running = await runningJobs(operation, name);
  const config = await withOriginalAddresses(operation, given, running[0]?.snapshot.fingerprint ?? null);
  await assertServes(operation, config, running);
  // A worker that cannot reach the servers would only delay the others.
  await operation.engine(config, running[0]?.workflow.job.kind ?? 'migrate');
  for (const job of running) await takeOver(operation, config, job);
  const taskQueue = taskQueueOf(name);
  const pool = await prepareHosting(operation, config, { metrics: options.metrics, taskQueue });
  try {
    if (!operation.state.recall(name)) operation.state.remember(remembered);
  } catch (error) {
    // A cluster's worker needs no disk, and may have none that it can write.
    if (embedded) throw error;
  }
  const processes = options.processes ?? defaultProcesses();
  return whileHosting(operation, pool, processes, async () => {
    const count = processes === 1 ? '1 process' : `${processes} processes`;
    operation.say(`Polling task queue ${taskQueue} at ${endpoint.options.address} with ${count}. Ctrl-C stops.`);
    const warnOfEarlierWorkers = earlierWorkerWarner(operation, await handleOf(operation, { name, kind: 'migrate' }));
    const look = async (): Promise<void> => {
      const jobs = await runningJobs(operation, name);
      await assertServes(operation, config, jobs);
      for (const job of jobs) await takeOver(operation, config, job);
      await warnOfEarlierWorkers();
    };
    for (;;) {
      await operation.sleep(RECHECK_MS);
      await look().catch((error: unknown) => {
        if (error instanceof DocferryError && error.kind === 'usage') throw error;
      });
    }
  });
}

/** Such a worker fails each task that it takes, which delays the job. One that polls again is still running. */
function earlierWorkerWarner(operation: Operation, workflow: JobHandle): () => Promise<void> {
  const firstSeen = new Map<string, number>();
  return async () => {
    for (const { name, polledAt } of await workflow.earlierWorkers()) {
      if (!firstSeen.has(name)) firstSeen.set(name, polledAt);
      if (polledAt <= (firstSeen.get(name) ?? Infinity)) continue;
      firstSeen.set(name, Infinity);
      operation.warn(`A worker of an earlier release of docferry (${name}) polls this task queue too. Stop it.`);
    }
  };
}
