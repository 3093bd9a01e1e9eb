import { isDeepStrictEqual } from 'node:util';
import type { OpenedEngine } from '../activities/engines.js';
import { cutoverTimeOf, hasEnded, isOnline, type JobInput, type JobRecord, movesData } from '../job/job.js';
import { assertMayStart, assertSameDeployments, isOutdatedRollback } from '../job/rules.js';
import { type JobStatus, withChangesSince } from '../job/status.js';
import { DocferryError } from '../messages/errors.js';
import { changedSettings, type Fingerprint, type LoadedConfig } from '../spec/config.js';
import { readJobStatus } from '../store/job-status.js';
import { assertOwnRecord } from './config-identity.js';
import { asRecorded } from './edited-seeds.js';
import { commandFor, JOB_NOUNS, runCommandFor, titleOf } from './job-names.js';
import type { Operation } from './operation.js';
import { assertServes, type RunningJob, runningJobs, withoutStale } from './running-jobs.js';
import type { Configured } from './selection.js';
import { askServers } from './since-verdict.js';

/** What asking for a job comes to. */
export type StartDecision =
  | { action: 'start'; replacing: RunningJob | null }
  | { action: 'join'; running: RunningJob }
  | { action: 'none'; status: JobStatus };

/** A decision, with the config and input to act on: an edited seed list leaves them their first fingerprint. */
export interface Start {
  decision: StartDecision;
  configured: Configured;
  input: JobInput;
  /** Open jobs of the same migration. */
  others: RunningJob[];
}

/** Decides from Temporal, the store and the servers. Throws when the job must not run. */
export async function decideStart(operation: Operation, given: Configured, asked: JobInput): Promise<Start> {
  // Temporal is asked first: a job that was under way by then has its record in the store.
  const [open, { jobStore }] = await Promise.all([
    runningJobs(operation, asked.name),
    operation.engine(given.config, asked.kind),
  ]);
  const records = await operation.until(jobStore.jobsOf(asked.name));
  const config = await asRecorded(operation, given.config, records, open[0]?.snapshot.fingerprint ?? null);
  const configured = { ...given, config };
  const input = { ...asked, fingerprint: config.fingerprint };
  const opened = await operation.engine(config, input.kind);
  for (const record of Object.values(records)) assertOwnRecord(operation, configured, record);
  const jobs = await withoutStale(operation, open, records);
  const record = records[input.kind] ?? null;
  const running = jobs.find(({ workflow }) => workflow.job.kind === input.kind) ?? null;
  const others = jobs.filter((job) => job !== running);
  refuseRivals(input, others);
  assertMayStart(input, records);
  const afresh = record !== null && isOutdatedRollback(record, records);
  const decision = movesData(input)
    ? await decideMove(
        operation,
        { ...opened, config },
        { ...input, restart: input.restart || afresh },
        running,
        record,
      )
    : decideCheck(input, running, record);
  if (decision.action !== 'none') await assertServes(operation, config, others);
  return { decision, configured, input, others };
}

function refuseRivals(input: JobInput, others: RunningJob[]): void {
  for (const { workflow, snapshot } of others) {
    const { job } = workflow;
    const runs = `${titleOf(job)} is running`;
    const end = `Let it finish, or end it: ${commandFor('abort', job)}.`;
    if (movesData(input) && movesData(job)) {
      throw new DocferryError('refused', `${runs}, and data cannot move in both directions at once.`, end);
    }
    if (input.options.repair && movesData(job)) {
      const remedy = `If it was interrupted, ${runCommandFor(job)} carries on. To have it repair itself: ${commandFor('retry', job)} --recopy NAMESPACE.`;
      throw new DocferryError('refused', `${runs}, and a repair beside it could overwrite newer data.`, remedy);
    }
    if (movesData(input) && snapshot.options?.repair) {
      throw new DocferryError('refused', `${runs} with --repair, and could overwrite newer data.`, end);
    }
  }
}

/** A check has no past worth keeping: it is joined only when it asks the very same question. */
function decideCheck(input: JobInput, running: RunningJob | null, record: JobRecord | null): StartDecision {
  if (!running || (running.snapshot.underWay && (!record || hasEnded(record))))
    return { action: 'start', replacing: running };
  const { options = null, fingerprint = null } = running.snapshot.fingerprint ? running.snapshot : (record ?? {});
  const same = isDeepStrictEqual(options, input.options) && isDeepStrictEqual(fingerprint, input.fingerprint);
  return same ? { action: 'join', running } : { action: 'start', replacing: running };
}

async function decideMove(
  operation: Operation,
  { engine, jobStore, config }: OpenedEngine & { config: LoadedConfig },
  input: JobInput,
  running: RunningJob | null,
  record: JobRecord | null,
): Promise<StartDecision> {
  if (input.restart && record?.kind === 'migrate' && cutoverTimeOf(record) !== null) {
    operation.warn(
      `${titleOf(input)} has been cut over before. Beginning again adds what the destination lacks, and changes at the old source reach it again while it streams.`,
    );
  }
  if (input.restart) return { action: 'start', replacing: running };
  if (record && record.state !== 'planning' && record.state !== 'failed' && record.state !== 'aborted') {
    refuseChanges(input, record.fingerprint);
    assertSameDeployments(record, await operation.until(engine.deployments()));
  }
  if (running) {
    const { fingerprint, underWay } = running.snapshot;
    refuseChanges(input, fingerprint ?? record?.fingerprint ?? input.fingerprint);
    if (underWay && !record) {
      throw new DocferryError(
        'refused',
        `${titleOf(input)} is running in Temporal, but its records are gone from the store.`,
        'Begin again with --restart. That removes no data.',
      );
    }
    if (underWay && record) refuseModeChange(input, record);
    return { action: 'join', running };
  }
  // A job that never got past planning has moved nothing, so its config is free to change.
  if (!record || record.state === 'planning' || record.state === 'failed') return { action: 'start', replacing: null };
  refuseChanges(input, record.fingerprint);
  const status = record.state === 'running' ? null : await operation.until(readJobStatus(jobStore));
  if (status?.phase !== 'aborted') refuseModeChange(input, record);
  if (!status || hasMoreToDo(input, status)) return { action: 'start', replacing: null };
  if (status.phase !== 'completed') return { action: 'none', status };
  const since = await askServers(operation, config, record);
  if (status.online) return { action: 'none', status: withChangesSince(status, since) };
  // The closing check goes into whatever is not known to be as it was.
  const holds = !record.verdictMoment?.inferred && since.changes.length + since.unknown.length === 0;
  return holds ? { action: 'none', status } : { action: 'start', replacing: null };
}

function hasMoreToDo({ options }: JobInput, { phase, online, verdict }: JobStatus): boolean {
  // After a cut-over the application owns the destination.
  if (phase !== 'completed' || online) return false;
  return verdict === 'differences' || (verdict === 'counted' && options.verify);
}

function refuseChanges(input: JobInput, started: Fingerprint): void {
  const changed = changedSettings(started, input.fingerprint);
  if (changed.length === 0) return;
  throw new DocferryError(
    'usage',
    `The config has changed since the ${JOB_NOUNS[input.kind]} ${input.name} started: ${changed.join(', ')}.`,
    'Undo the change, begin again with --restart (which removes no data), or give the migration another name.',
  );
}

/** Changes made before capturing began are lost to it, so an offline job cannot turn into an online one. */
function refuseModeChange(input: JobInput, record: JobRecord): void {
  if (!isOnline(input.flows) || isOnline(record.flows)) return;
  throw new DocferryError(
    'usage',
    `${titleOf(input)} was started offline, and cannot become online: the changes since then were not captured.`,
    'Leave it offline, begin again with --restart (which removes no data), or give the migration another name.',
  );
}
