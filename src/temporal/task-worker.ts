import { hostname } from 'node:os';
import { fileURLToPath } from 'node:url';
import { DefaultLogger, NativeConnection, Runtime, Worker } from '@temporalio/worker';
import type { Logger } from 'pino';
import { createActivities } from '../activities/index.js';
import type { JobKind } from '../job/job.js';
import { HISTORY_FORMAT } from '../job/signals.js';
import { DocferryError } from '../messages/errors.js';
import type { LoadedConfig } from '../spec/config.js';
import type { TemporalEndpoint } from './connection.js';
import { hideSecrets, openLog } from './log.js';

const BUNDLE = fileURLToPath(new URL('../../dist/workflow-bundle.js', import.meta.url));
const LEVELS = { TRACE: 'trace', DEBUG: 'debug', INFO: 'info', WARN: 'warn', ERROR: 'error' } as const;

/** It holds credentials, so a child process gets it over IPC and never as an argument. */
export interface TaskWorkerSettings {
  config: LoadedConfig;
  endpoint: TemporalEndpoint;
  taskQueue: string;
  logFile: string;
  /** The job that is about to start, if there is one. */
  expected?: JobKind;
  /** Where this process serves its own metrics, and the `process` label that they carry. */
  metrics: { address: string; process: number } | null;
}

/** One process's Temporal worker. It takes no task before `run`. */
export interface TaskWorker {
  /** Resolves after `stop`, and rejects when the worker breaks down. */
  run(): Promise<void>;
  stop(): Promise<void>;
}

export async function createTaskWorker(
  { config, endpoint, taskQueue, logFile, metrics, expected }: TaskWorkerSettings,
  onWarning: (message: string) => void,
): Promise<TaskWorker> {
  hideSecrets(config.secrets.sensitive);
  const log = await openLog(logFile);
  installRuntime(log, metrics);
  const { address, tls, apiKey, metadata } = endpoint.options;
  const connection = await NativeConnection.connect({ address, tls, apiKey, metadata });
  const served = createActivities(config, onWarning);
  if (expected) served.connect(expected);
  const worker = await Worker.create({
    connection,
    namespace: endpoint.namespace,
    taskQueue,
    identity: `docferry (format ${HISTORY_FORMAT}) ${process.pid}@${hostname()}`,
    workflowBundle: { codePath: BUNDLE },
    activities: served.activities,
    // Checkpoints, live status and cancellation all travel in heartbeats.
    maxHeartbeatThrottleInterval: '1s',
    defaultHeartbeatThrottleInterval: '1s',
    // How long a dead worker holds up the workflows that it had cached.
    stickyQueueScheduleToStartTimeout: '2s',
    // The workflows bound the ranges. This only has to be so high that endless streams never starve them.
    maxConcurrentActivityTaskExecutions: 200,
    maxConcurrentActivityTaskPolls: 4,
    maxConcurrentWorkflowTaskPolls: 4,
    maxCachedWorkflows: 100,
    workflowThreadPoolSize: 1,
    shutdownForceTime: '4s',
  }).catch(async (error: unknown) => {
    await Promise.allSettled([served.close(), connection.close()]);
    throw error;
  });

  return stoppable(worker, log, () => Promise.allSettled([served.close(), connection.close()]));
}

/** Answers the Web UI's queries about workflows that have ended. It has no activities, and so needs no config. */
export async function createQueryWorker({
  endpoint,
  taskQueue,
  logFile,
}: Pick<TaskWorkerSettings, 'endpoint' | 'taskQueue' | 'logFile'>): Promise<TaskWorker> {
  const log = await openLog(logFile);
  installRuntime(log, null);
  const connection = await NativeConnection.connect({ address: endpoint.options.address });
  const worker = await Worker.create({
    ...{ connection, namespace: endpoint.namespace, taskQueue, identity: `docferry ui ${process.pid}@${hostname()}` },
    ...{ workflowBundle: { codePath: BUNDLE }, maxCachedWorkflows: 0, workflowThreadPoolSize: 1 },
  });
  return stoppable(worker, log, () => connection.close());
}

function stoppable(worker: Worker, log: Logger, close: () => Promise<unknown>): TaskWorker {
  let running: Promise<void> | undefined;
  const run = (): Promise<void> => (running ??= worker.run());
  return {
    run,
    stop: async () => {
      // The SDK frees a worker only at the end of `run`.
      const ended = run();
      if (worker.getState() === 'RUNNING') worker.shutdown();
      await ended.catch((error: unknown) => log.warn({ error }, 'The worker did not stop cleanly'));
      await close();
    },
  };
}

function installRuntime(log: Logger, metrics: TaskWorkerSettings['metrics']): void {
  try {
    Runtime.install({
      logger: new DefaultLogger('INFO', ({ level, message, meta }) => log[LEVELS[level]](meta ?? {}, message)),
      shutdownSignals: [],
      telemetryOptions: {
        logging: { forward: {}, filter: { core: 'WARN', other: 'ERROR' } },
        ...(metrics && {
          metrics: { prometheus: { bindAddress: metrics.address }, globalTags: { process: String(metrics.process) } },
        }),
      },
    });
  } catch (error) {
    // A process has one runtime. One that the application or another worker installed serves as it is.
    if (!(error instanceof Error) || error.name !== 'IllegalStateError') throw error;
    if (!metrics) return;
    throw new DocferryError(
      'usage',
      "Metrics cannot be served, because Temporal's runtime is already set up in this process.",
      "Export them through that runtime's telemetryOptions, or give this worker a process of its own.",
    );
  }
}
