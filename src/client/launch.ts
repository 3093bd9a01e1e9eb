import { LATE, within } from '../batching/time-limit.js';
import type { Assessment } from '../engine/assessment.js';
import { checkQueueOf, isOnline, jobId, type JobInput, movesData, taskQueueOf } from '../job/job.js';
import type { RetryRequest } from '../job/signals.js';
import type { JobStatus } from '../job/status.js';
import type { LoadedConfig } from '../spec/config.js';
import { readJobStatus } from '../store/job-status.js';
import type { WorkerPool } from '../worker.js';
import { originOf } from './config-identity.js';
import { ended, follow, type Following, isStalled, live, type Status } from './follow.js';
import { takeOver } from './handover.js';
import { checkHosting, defaultProcesses, type HostingOptions, prepareHosting, whileHosting } from './hosting.js';
import type { JobHandle } from './job-handle.js';
import { JOB_NOUNS, runCommandFor, titleOf } from './job-names.js';
import { keepReport } from './keep-report.js';
import { inAdvance, type Operation } from './operation.js';
import { PreflightError } from './preflight-error.js';
import { handleOf, type RunningJob } from './running-jobs.js';
import type { Configured } from './selection.js';
import { decideStart, type Start, type StartDecision } from './start-decision.js';
import { keepWebUiOpen } from './web-ui.js';

const ABORT_PATIENCE_MS = 15_000;
const STORE_PATIENCE_MS = 3000;
/** Below this, an offline job is over before another process has loaded. */
const WORTH_PROCESSES_BYTES = 128 * 1024 * 1024;

export interface Started {
  name: string;
  workflowId: string;
  taskQueue: string;
  /** `finished` means that the job had ended before, so that nothing was done. */
  outcome: 'started' | 'joined' | 'finished';
  /** Set when `finished`. */
  status: Status | null;
}

/** Starts a job or joins it, and leaves the work to workers elsewhere. */
export async function startJob(operation: Operation, given: Configured, asked: JobInput): Promise<Started> {
  const configOrigin = originOf(operation, given.remembered);
  const ids = { name: asked.name, workflowId: jobId(asked), taskQueue: taskQueueOf(asked.name) };
  await operation.startTemporal();
  const { decision, configured, input } = await decideStart(operation, given, { ...asked, configOrigin });
  if (decision.action === 'none')
    return { ...ids, outcome: 'finished', status: finished(operation, configured, decision.status) };
  const { joined } = await launch(operation, configured, input, decision, ids.taskQueue);
  return { ...ids, outcome: joined ? 'joined' : 'started', status: null };
}

/** Starts a job or joins it, works on it, and returns when it ends or nothing more can move. */
export async function runJob(
  operation: Operation,
  given: Configured,
  asked: JobInput,
  options: HostingOptions & Following,
): Promise<Status> {
  checkHosting(options);
  const configOrigin = originOf(operation, given.remembered);
  await operation.startTemporal();
  void inAdvance(import('../worker.js'));
  const start = await decideStart(operation, given, { ...asked, configOrigin });
  const { decision, configured, input } = start;
  const { config } = configured;
  if (decision.action === 'none') return finished(operation, configured, decision.status);
  if (decision.action === 'join') await takeOver(operation, config, decision.running);
  const taskQueue = await taskQueueFor(operation, start);

  // A worker polls for a moment even when it is only thrown away, which a job with another config must not see.
  const prepare = (): Promise<WorkerPool> =>
    prepareHosting(operation, config, { metrics: options.metrics, taskQueue, expected: input.kind });
  const early = decision.action === 'start' && decision.replacing ? null : inAdvance(prepare());
  // An address that is in use should refuse before anything is started.
  if (options.metrics) await early;
  const { workflow, joined, assessment } = await launch(operation, configured, input, decision, taskQueue);
  const processes = options.processes ?? (assessment && isSmall(assessment) ? 1 : defaultProcesses());
  return whileHosting(operation, await (early ?? prepare()), processes, async () => {
    const status = await followToRest(operation, config, workflow, options);
    if (!(joined && status.verdict === 'counted' && input.options.verify && !status.online)) return status;
    operation.say('It was started without verification, which follows now.');
    await workflow.start(input);
    return followToRest(operation, config, workflow, options);
  });
}

/** Follows a job until it ends, stalls or `isEnough`, and keeps its report. */
export async function followToRest(
  operation: Operation,
  config: LoadedConfig,
  workflow: JobHandle,
  following: Following,
  isEnough: (status: Status) => boolean = isStalled,
): Promise<Status> {
  let status = await follow(operation, workflow, following, isEnough);
  // A store that is known to be down is not waited for again.
  if (status.running && status.stale) return status;
  const jobStore = inAdvance(operation.openRecords(config, workflow.job.kind));
  if (status.running) {
    // The last heartbeat may be from before the fault that stopped the job.
    const stored = await operation.until(within(STORE_PATIENCE_MS, jobStore.then(readJobStatus)).catch(() => null));
    if (stored && stored !== LATE) status = live(stored, status);
  }
  await Promise.all([keepReport(operation, jobStore, status), keepWebUiOpen(operation, workflow, status)]);
  return status;
}

function finished(operation: Operation, { remembered }: Configured, status: JobStatus): Status {
  if (status.kind === 'migrate' || !operation.state.recall(status.name)) operation.state.remember(remembered);
  operation.state.keepStatus(status);
  operation.say(
    status.phase === 'aborted'
      ? `${titleOf(status)} was aborted, so nothing was done. --restart begins it again, and removes no data.`
      : `${titleOf(status)} is already complete, so nothing was changed.`,
  );
  return ended(status);
}

async function launch(
  operation: Operation,
  { config, remembered }: Configured,
  input: JobInput,
  decision: Exclude<StartDecision, { action: 'none' }>,
  taskQueue: string,
): Promise<{ workflow: JobHandle; joined: boolean; assessment: Assessment | null }> {
  const workflow = await handleOf(operation, input);
  const assessment = decision.action === 'start' ? await preflight(operation, config, input) : null;
  if (decision.action === 'start' && decision.replacing) await endForRestart(operation, decision.replacing);
  // Other jobs leave the migration's entry alone: their flags need not say how it was started.
  if (input.kind === 'migrate' || !operation.state.recall(input.name)) operation.state.remember(remembered);
  const started = decision.action === 'start' && (await operation.until(workflow.start(input, taskQueue)));
  if (started) operation.state.discardKept(input);
  else await operation.until(workflow.signal('retry', { flows: input.flows } satisfies RetryRequest));
  const mode = movesData(input) && isOnline(input.flows) ? 'online ' : '';
  const job = `${JOB_NOUNS[input.kind]} ${input.kind === 'migrate' ? '' : 'of '}${input.name}`;
  operation.say(started ? `Started the ${mode}${job}.` : `Joined the running ${job}, which carries on.`);
  if (workflow.webUrl) operation.say(`Temporal Web UI: ${workflow.webUrl}`);
  return { workflow, joined: !started, assessment };
}

export async function preflight(
  operation: Operation,
  config: LoadedConfig,
  { kind, flows, options }: JobInput,
): Promise<Assessment> {
  const { engine } = await operation.engine(config, kind);
  const assessment = await operation.until(engine.assess({ flows, options, thorough: false }));
  const errors = assessment.problems.filter(({ severity }) => severity === 'error');
  if (errors.length > 0) throw new PreflightError(errors, kind);
  for (const { severity, subject, message, remedy } of assessment.problems) {
    if (severity === 'warning') operation.warn(`${subject}: ${message}${remedy ? ` ${remedy}` : ''}`);
  }
  return assessment;
}

/** An abort lets the job undo what it has set. Termination is for a job that no worker serves. */
async function endForRestart(operation: Operation, running: RunningJob): Promise<void> {
  const { workflow } = running;
  operation.say(`Ending the running ${JOB_NOUNS[workflow.job.kind]}, to begin again.`);
  if (await operation.until(workflow.insist(running.snapshot))) {
    await operation.until(workflow.signal('abort'));
    await operation.until(workflow.result(AbortSignal.timeout(ABORT_PATIENCE_MS)).catch(() => undefined));
  }
  await operation.until(workflow.terminate('Restarted by docferry'));
}

function isSmall({ online, collections }: Assessment): boolean {
  const bytes = collections.reduce((sum, { estimatedBytes }) => sum + estimatedBytes, 0);
  return !online && bytes < WORTH_PROCESSES_BYTES;
}

/**
 * The queue that a command works on. A worker takes all that is on its queue, so a check that finds a migration
 * interrupted uses another: looking at the destination must not begin to write there.
 */
async function taskQueueFor(operation: Operation, { decision, input, others }: Start): Promise<string> {
  const shared = taskQueueOf(input.name);
  const joined = decision.action === 'join' ? decision.running.workflow.taskQueue : null;
  const move = others.find(({ workflow }) => movesData(workflow.job));
  if (!move || (await operation.until(move.workflow.insist(move.snapshot)))) return joined ?? shared;
  const unfinished = `${titleOf(move.workflow.job)} is unfinished`;
  if (joined === shared) operation.warn(`${unfinished}, and carries on too: this job was begun on its task queue.`);
  else operation.say(`${unfinished}, and stays so. ${runCommandFor(move.workflow.job)} carries on with it.`);
  return joined ?? checkQueueOf(input.name);
}
