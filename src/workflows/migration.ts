import {
  allHandlersFinished,
  ApplicationFailure,
  CancellationScope,
  condition,
  continueAsNew,
  isCancellation,
  TemporalFailure,
  upsertMemo,
  workflowInfo,
} from '@temporalio/workflow';
import type { JobInput, JobRef } from '../job/job.js';
import { HISTORY_FORMAT, NOT_VERIFIED } from '../job/signals.js';
import { exitCodeOf, type PackedStatus } from '../job/status.js';
import { EXIT_CODES } from '../messages/errors.js';
import { activity, failureOf, faultOf } from './activity-calls.js';
import { Controls, type Requests } from './controls.js';
import { JobRun } from './job-run.js';

/** An abort must end although the destination is down. */
const LAST_STEP = { scheduleToCloseTimeout: '20s', retry: { initialInterval: '500ms', maximumAttempts: 4 } } as const;

const UNRECORDED_ABORT =
  'The abort could not be recorded. When the servers are back, run docferry abort again: it ends the stored job, and undoes any write block or raised throughput.';

/** Runs one job: a migration, a comparison, a guardrail scan or a rollback. */
export async function migration(input: JobInput, carried?: Requests): Promise<PackedStatus> {
  if (typeof input?.name !== 'string' || !Array.isArray(input.flows) || !input.options || !input.fingerprint) {
    throw ApplicationFailure.nonRetryable('The input must be what `docferry plan --workflow-input` prints.');
  }
  upsertMemo({ historyFormat: HISTORY_FORMAT });
  // By the id of its first run, the store tells this workflow from one in another state folder.
  const job = { name: input.name, kind: input.kind, driver: workflowInfo().firstExecutionRunId };
  const controls = new Controls(job, input, carried);
  const { failUnlessVerified, ...toStart } = input;

  let result: PackedStatus;
  try {
    const ending = await controls.work.run(async () => {
      const state = await (carried
        ? activity('List the collections that have work').listWork(job)
        : activity('Note the position and list the collections').startJob({ ...toStart, ...job }));
      return state.hasEnded ? 'completed' : new JobRun(job, controls, state).run();
    });
    if (ending === 'history-full') return await continueAsNew<typeof migration>(input, controls.requests);
    // From here on an abort comes too late.
    const status = await CancellationScope.nonCancellable(() => activity('Record the result').recordResult(job));
    result = controls.end(status, `The job has ${status.phase === 'aborted' ? 'been aborted' : 'completed'}.`);
  } catch (error) {
    if (!(error instanceof TemporalFailure)) throw error;
    if (!isCancellation(error)) {
      const fault = faultOf(error);
      controls.end({ ...controls.requests.progress.status, phase: 'blocked', canCutOver: false, fault }, fault.message);
      await answered();
      throw failureOf('Fault', fault);
    }
    result = controls.end(await recordAbort(job, controls), 'The job has been aborted.');
  }
  await answered();
  if (failUnlessVerified) assertVerified(result);
  return result;
}

async function recordAbort(job: JobRef, { requests }: Controls): Promise<PackedStatus> {
  const recorded = await CancellationScope.nonCancellable(() =>
    activity('Record the abort', LAST_STEP).recordAbort(job),
  ).catch((error: unknown) => ({ obstacle: faultOf(error).message, blocks: [] }));
  if (!('obstacle' in recorded)) return recorded;
  return {
    ...requests.progress.status,
    phase: 'aborted',
    canCutOver: false,
    notes: [[recorded.obstacle, ...recorded.blocks, UNRECORDED_ABORT].join(' ')],
    ...(recorded.blocks.length > 0 && { writesMayBeBlocked: true }),
  };
}

/** An update's answer is lost if the workflow ends first. */
function answered(): Promise<void> {
  return CancellationScope.nonCancellable(() => condition(allHandlersFinished));
}

function assertVerified(status: PackedStatus): void {
  const isProven = status.verdict === 'verified' || status.verdict === 'within-limit';
  if (isProven && exitCodeOf(status) === EXIT_CODES.done) return;
  const outcome =
    status.phase === 'aborted'
      ? 'was aborted'
      : isProven
        ? 'has changed since its verdict'
        : `has the verdict ${status.verdict}`;
  const message = `${status.name} is not verified: it ${outcome}. See docferry report ${status.name}.`;
  throw ApplicationFailure.create({ message, type: NOT_VERIFIED, nonRetryable: true, details: [status] });
}
