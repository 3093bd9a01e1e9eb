import { randomUUID } from 'node:crypto';
import { LATE, within } from '../batching/time-limit.js';
import type { JobKind } from '../job/job.js';
import type { CutoverRequest } from '../job/signals.js';
import { DocferryError } from '../messages/errors.js';
import { follow, type Following, type Status } from './follow.js';
import { titleOf } from './job-names.js';
import { followToRest } from './launch.js';
import type { Operation } from './operation.js';
import { assertServes, ownJob } from './running-jobs.js';
import type { Selected } from './selection.js';
import type { SignalWorker } from './signal-worker.js';
import { afterSignalWorker, notRunning, noWorker, signalWorkerOf, withSignalWorker } from './signal-worker.js';
import { copiedStatuses, endedStatus, outOfReach, storedJobs } from './status.js';

/** Past its timeout a cut-over answers within this time, unless the means of answering have failed too. */
const ANSWER_PATIENCE_MS = 20_000;

export interface CutoverOptions extends Following {
  /** Bounds the whole wait. Without it the copy may take any time, and the source has 30 s to fall quiet. */
  timeoutSeconds?: number;
  blockWrites?: boolean;
  /** What others have written to the destination stays there, and ends as findings in place of a refusal. */
  keepDestinationWrites?: boolean;
}

/** A refusal is an answer too: it is in the status's `lastCutover`. */
export async function cutover(operation: Operation, selected: Selected, options: CutoverOptions): Promise<Status> {
  const { timeoutSeconds, blockWrites = false, keepDestinationWrites } = options;
  if (timeoutSeconds !== undefined && !(timeoutSeconds > 0 && Number.isFinite(timeoutSeconds))) {
    throw new DocferryError('usage', '--timeout must be a number of seconds above 0.');
  }
  const running = (await ownJob(operation, selected, 'rollback')) ?? (await ownJob(operation, selected, 'migrate'));
  if (!running) {
    const status = await endedStatus(operation, selected, await lastMove(operation, selected), { decides: true });
    if (!status.online) throw offline(status);
    if (status.phase !== 'completed') throw notRunning(status);
    operation.say(`${titleOf(status)} is already cut over, so nothing was changed.`);
    return status;
  }
  const { workflow, snapshot } = running;
  if ((snapshot.status?.online ?? snapshot.online) === false) throw offline(workflow.job);
  if (selected.given) await assertServes(operation, (await selected.load()).config, [running]);
  const requestId = randomUUID();
  const request: CutoverRequest = { requestId, timeoutSeconds, blockWrites, keepDestinationWrites };
  const isRefused = ({ lastCutover }: Status): boolean => lastCutover?.requestId === requestId && !lastCutover.accepted;
  let answerBy: number | null = null;
  const awaitAnswer = async (worker: SignalWorker): Promise<Status> => {
    if (answerBy === null) {
      // The time limit runs from the signal, so it is sent once the worker is up.
      await operation.until(workflow.signal('cutover', request));
      operation.say('Cut-over requested. The request remains valid even if this command is interrupted.');
      answerBy = performance.now() + (timeoutSeconds ?? Infinity) * 1000 + ANSWER_PATIENCE_MS;
    }
    const answer =
      'config' in worker
        ? followToRest(operation, worker.config, workflow, options, isRefused)
        : follow(operation, workflow, options, isRefused, { needsWorker: 'controls' in worker });
    const status = await within(answerBy - performance.now(), answer);
    if (status === LATE) {
      throw new DocferryError(
        'failed',
        'The time has run out without an answer, so it is not known whether there was a cut-over. Temporal, the workers or the store may be down.',
        `Move the application only once docferry status ${workflow.job.name} says that it is cut over.`,
      );
    }
    return afterSignalWorker(status, worker);
  };
  // A worker that dies during the cut-over may leave writes blocked, so this command takes its place.
  for (;;) {
    const worker = await signalWorkerOf(operation, selected, running);
    if ('obstacle' in worker) {
      if (answerBy === null) throw new DocferryError('refused', noWorker(worker.obstacle), worker.obstacle.remedy);
      operation.warn(
        `${noWorker(worker.obstacle)} The cut-over waits for docferry run or docferry worker${blockWrites ? ', and writes at the source may stay blocked until then' : ''}.`,
      );
    }
    const status = await withSignalWorker(operation, worker, () => awaitAnswer(worker));
    if (!status.running || isRefused(status)) return status;
  }
}

/** Once a rollback has begun, the migration's own cut-over is no answer. */
async function lastMove(operation: Operation, selected: Selected): Promise<JobKind> {
  const started = await selected
    .load()
    .then(async ({ config }) =>
      Object.values(await storedJobs(operation, config)).filter(({ state }) => state !== 'failed'),
    )
    .catch((error: unknown) => {
      outOfReach(error);
      return copiedStatuses(operation, selected.name, ['migrate', 'rollback']);
    });
  const startOf = (kind: JobKind): number => started.find((job) => job.kind === kind)?.startedAt ?? -1;
  return startOf('rollback') > startOf('migrate') ? 'rollback' : 'migrate';
}

function offline(status: Pick<Status, 'name' | 'kind'>): DocferryError {
  return new DocferryError(
    'refused',
    `${titleOf(status)} is offline, so it has no cut-over: it ends by itself.`,
    'A cut-over needs a migration that was started with --online or "mode": "online".',
  );
}
