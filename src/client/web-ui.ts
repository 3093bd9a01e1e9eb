/** The Web UI of the development server in a state folder, which otherwise stops with the last command. */
import { existsSync } from 'node:fs';
import { taskQueueOf } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { serverFiles } from '../temporal/embedded-server-state.js';
import type { TaskWorker } from '../temporal/task-worker.js';
import type { Status } from './follow.js';
import type { JobHandle } from './job-handle.js';
import { inAdvance, type Operation } from './operation.js';
import { runningJobs } from './running-jobs.js';

const KEPT_MINUTES = 2;
const RECHECK_MS = 1000;
/** How an SDK's client names itself. The Web UI does not. */
const PROCESS_IDENTITY = /^\d+@/;

/** Serves the Web UI until the operation is interrupted. It runs no activities, so it sets no migration going. */
export async function serveWebUi(operation: Operation, onOpen: (url: string) => void): Promise<never> {
  const { path } = operation.state;
  if (!(await operation.usesOwnServer()))
    throw new DocferryError(
      'usage',
      'The TEMPORAL_* variables or temporal.toml name a Temporal service, so the state folder holds no history.',
      "Open that service's own Web UI.",
    );
  if (!existsSync(serverFiles(path).database))
    throw new DocferryError(
      'usage',
      `The state folder ${path} holds no history.`,
      'Change to the folder in which the migration was started, or name its state folder with --state-dir.',
    );
  const { uiUrl, endpoint } = await operation.temporal();
  onOpen(`${uiUrl}/namespaces/${endpoint.namespace}/workflows`);

  // The page gets a workflow's details by a query. A job that is open gets no such worker, which would pass for a real one.
  const { createQueryWorker } = await import('../temporal/task-worker.js');
  const workers = new Map<string, TaskWorker>();
  for (; ; await operation.sleep(RECHECK_MS)) {
    for (const { name } of operation.state.migrations()) {
      const isOpen = (await runningJobs(operation, name)).length > 0;
      if (isOpen) {
        await workers.get(name)?.stop();
        workers.delete(name);
      } else if (!workers.has(name)) {
        const settings = { endpoint, taskQueue: taskQueueOf(name), logFile: operation.state.logFile };
        const worker = await operation.own(createQueryWorker(settings), (it) => it.stop());
        workers.set(name, worker);
        void inAdvance(worker.run());
      }
    }
  }
}

/** Whoever has ended a job from the Web UI is still looking at it, and would get an error page in place of the result. */
export async function keepWebUiOpen(operation: Operation, workflow: JobHandle, status: Status): Promise<void> {
  const temporal = await operation.temporal();
  if (!temporal.keepFor || status.running) return;
  const { phase, lastCutover } = status;
  const sender = phase === 'aborted' ? (await workflow.history().catch(() => null))?.abortedBy : null;
  const isFromUi =
    typeof sender === 'string' ? !PROCESS_IDENTITY.test(sender) : lastCutover?.accepted && !lastCutover.requestId;
  if (!isFromUi) return;
  temporal.keepFor(KEPT_MINUTES * 60_000);
  operation.say(`The Temporal Web UI stays open for ${KEPT_MINUTES} minutes. docferry ui opens it again at any time.`);
}
