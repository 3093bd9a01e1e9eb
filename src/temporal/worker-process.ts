// The entry point of a worker's child process. It lives exactly as long as its IPC channel to the parent.
import { createTaskWorker, type TaskWorker, type TaskWorkerSettings } from './task-worker.js';

export type ChildMessage = { polling: true } | { warning: string };

const STOP_WITHIN_MS = 5000;
let worker: TaskWorker | undefined;
let stopping: Promise<void> | undefined;

function tell(message: ChildMessage): void {
  process.send?.(message, undefined, undefined, () => undefined);
}

function stop(): void {
  setTimeout(() => process.exit(1), STOP_WITHIN_MS);
  stopping ??= (worker?.stop() ?? Promise.resolve()).then(() => process.exit(0));
}

async function serve(settings: TaskWorkerSettings): Promise<void> {
  worker = await createTaskWorker(settings, (warning) => tell({ warning }));
  tell({ polling: true });
  await worker.run();
}

// Ctrl-C reaches the whole process group, and the parent decides what follows.
process.on('SIGINT', () => undefined);
process.on('SIGTERM', stop);
process.on('disconnect', stop);
process.once('message', (settings: TaskWorkerSettings) => {
  serve(settings).catch((error: unknown) => {
    console.error(error instanceof Error ? error.stack : String(error));
    process.exit(1);
  });
});
if (!process.connected) stop();
