import { ChildWorker } from './temporal/child-worker.js';
import { openLog } from './temporal/log.js';
import { freeLoopbackAddresses, type Health, type ListenAddress, serveMetrics } from './temporal/metrics-server.js';
import type { StatusSource } from './temporal/status-routes.js';
import { createTaskWorker, type TaskWorkerSettings } from './temporal/task-worker.js';

export interface WorkerPoolSettings extends Omit<TaskWorkerSettings, 'metrics'> {
  metrics: { address: ListenAddress; status: StatusSource } | null;
  onWarning: (message: string) => void;
}

/** One machine's workers: one in this process, and any number in child processes. */
export interface WorkerPool {
  metricsUrl: string | null;
  pageUrl: string | null;
  /** Begins to take work. Resolves after `stop`, and rejects when this process's worker breaks down. */
  run(processes: number): Promise<void>;
  stop(): Promise<void>;
}

/** Does all the slow loading and takes no work yet, so that it can overlap with the checks before a start. */
export async function prepareWorkers({ metrics, onWarning, ...shared }: WorkerPoolSettings): Promise<WorkerPool> {
  const children: ChildWorker[] = [];
  const exporters = await freeLoopbackAddresses(metrics ? 1 : 0);
  const settingsOf = (process: number): TaskWorkerSettings => {
    const address = exporters[process];
    return { ...shared, metrics: address === undefined ? null : { address, process } };
  };
  let polling = false;
  let stopped = false;
  const health = (): Health => ({
    healthy: polling,
    processes: children.length + 1,
    polling: children.filter((child) => child.polling).length + Number(polling),
  });

  const server = metrics && (await serveMetrics(metrics.address, { exporters, health }, metrics.status));
  const own = await createTaskWorker(settingsOf(0), onWarning).catch(async (error: unknown) => {
    await server?.close();
    throw error;
  });

  const addChildren = async (count: number): Promise<void> => {
    const log = await openLog(shared.logFile);
    if (metrics) exporters.push(...(await freeLoopbackAddresses(count)));
    while (!stopped && children.length < count) {
      children.push(new ChildWorker(settingsOf(children.length + 1), log, onWarning));
    }
  };
  return {
    metricsUrl: server?.url ?? null,
    pageUrl: server && metrics.status.page ? `${server.url}/` : null,
    run: async (processes) => {
      polling = true;
      await Promise.all([own.run(), addChildren(processes - 1)]).finally(() => (polling = false));
    },
    stop: async () => {
      stopped = true;
      await Promise.all([own.stop(), server?.close(), ...children.map((child) => child.stop())]);
    },
  };
}
