/** How a job's records begin: from nothing, or from what an earlier run left. */
import { randomUUID } from 'node:crypto';
import { mapConcurrently } from '../batching/concurrency.js';
import type { Work } from '../engine/work.js';
import type { CollectionRecord } from '../job/collection-record.js';
import { cutoverTimeOf, hasEnded, isOnline, type JobInput, type JobRecord, movesData } from '../job/job.js';
import type { Permit } from '../job/permit.js';
import { assertMayStart, assertSameDeployments, isOutdatedRollback } from '../job/rules.js';
import { carriedOn } from '../job/scope.js';
import { widenedSeedLists } from '../job/seed-lists.js';
import { needsRecheck } from '../lifecycle/next.js';
import { DocferryError } from '../messages/errors.js';
import { saveChanges } from '../pipeline/closing-check.js';
import type { Flow } from '../spec/common-spec.js';
import { changedSettings, type MigrationSpec } from '../spec/config.js';
import type { JobStore } from '../store/job-store.js';
import type { Attempt } from './attempt.js';

const RECORDS_AT_ONCE = 8;
const PROGRESS_PARTITIONS = [
  'progress',
  'findings',
  'ignored',
  'changes',
  'captures',
  'applied',
  'faults',
  'leases',
  'waits',
];
/** They say which collections and indexes at the destination are ours, and which documents are unaltered. */
const OWNERSHIP_PARTITIONS = ['collections', 'receipts', 'followed'];
/** A write block outlasts the job that set it, and so must its records. */
const LASTING_RECORD = /^block/;

export async function startJob(current: Attempt, input: JobInput, spec: MigrationSpec): Promise<JobRecord> {
  const { jobStore } = current;
  const records = await jobStore.jobsOf(input.name);
  assertMayStart(input, records);
  const earlier = records[input.kind] ?? null;
  const neverRan = earlier?.state === 'planning' || earlier?.state === 'failed';
  const afresh = !earlier || input.restart || neverRan || isOutdatedRollback(earlier, records);
  const job = afresh ? await startAfresh(current, input, earlier, spec) : await pickUp(current, input, earlier);
  const repair = records.compare;
  if (job.state === 'running' && movesData(job) && repair?.options.repair && !hasEnded(repair)) {
    // Left in another state folder, it could wake at any time and overwrite newer data.
    await jobStore.sibling(repair).updateJob((it) => ({ ...it, state: 'aborted', finishedAt: Date.now() }));
  }
  return job;
}

async function startAfresh(
  current: Attempt,
  input: JobInput,
  earlier: JobRecord | null,
  spec: MigrationSpec,
): Promise<JobRecord> {
  const { jobStore, engine } = current;
  const { restart, ...fields } = input;
  // Once a job has completed, others may have written to its destination, so it is no longer ours alone.
  const neverCompleted = earlier && earlier.state !== 'completed' && !earlier.verdictMoment;
  const records = earlier && movesData(input) ? await jobStore.collections() : [];
  const unfinished = neverCompleted ? records : [];
  const job: JobRecord = {
    ...fields,
    generation: randomUUID(),
    state: 'planning',
    startedAt: Date.now(),
    finishedAt: null,
    fault: null,
    notes: [],
    deployments: await engine.deployments(),
    seedLists: widenedSeedLists({}, spec) ?? undefined,
    scope: engine.scope(),
    earlierCutoverAt: (earlier?.kind === 'migrate' && cutoverTimeOf(earlier)) || undefined,
  };
  if (earlier) {
    // First of all, so that workers of another state folder stop.
    if (!hasEnded(earlier)) await jobStore.saveJob({ ...earlier, state: 'planning', driver: input.driver });
    if (unfinished.length > 0) await engine.release(null);
    await jobStore.keepAsReplaced(records.filter(({ state }) => state !== 'dropped'));
    // A migration's claims last as long as its records: they tell its documents from other people's.
    if (input.kind !== 'migrate' && unfinished.length === 0) await jobStore.clear('claims');
    await forget(jobStore, unfinished.length > 0);
  }
  await jobStore.saveJob(job);
  const { plans, ...notes } = await engine.planCollections(await current.work(job)).catch(async (error: unknown) => {
    const fault = current.faultOf(error);
    if (!fault.passing && !current.signal.aborted) await jobStore.saveJob({ ...job, state: 'failed', fault });
    throw error;
  });
  if (earlier) await jobStore.clearCollections();
  await jobStore.addCollections(job, plans);
  const running: JobRecord = { ...job, state: 'running', ...notes };
  await jobStore.saveJob(running);
  return running;
}

async function forget(jobStore: JobStore, keepOwnership: boolean): Promise<void> {
  for (const kind of keepOwnership ? PROGRESS_PARTITIONS : [...PROGRESS_PARTITIONS, ...OWNERSHIP_PARTITIONS]) {
    await jobStore.clear(kind);
  }
  for await (const page of jobStore.pages('marks')) {
    const ids = page.map(({ id }) => id).filter((id) => !LASTING_RECORD.test(id));
    await jobStore.remove('marks', ids);
  }
  await jobStore.remove('job', ['controls', 'throughput']);
}

async function pickUp(current: Attempt, input: JobInput, earlier: JobRecord): Promise<JobRecord> {
  const { jobStore, engine } = current;
  const changed = changedSettings(earlier.fingerprint, input.fingerprint);
  if (changed.length > 0) {
    throw new DocferryError(
      'usage',
      `The config has changed since ${input.name} started: ${changed.join(', ')}.`,
      'Undo the change, begin again with --restart, or give the migration another name.',
    );
  }
  const deployments = await engine.deployments();
  assertSameDeployments(earlier, deployments);
  // Through an update, since another workflow may complete the job at this very moment.
  const resumed = await jobStore.updateJob((stored) => {
    // After a cut-over the application owns the destination, and nothing may be written to it again.
    if (stored.state === 'aborted' || (stored.state === 'completed' && isOnline(stored.flows))) return stored;
    return {
      ...stored,
      state: 'running',
      finishedAt: null,
      fault: null,
      options: input.options,
      flows: isOnline(stored.flows) ? widened(stored.flows, input.flows) : stored.flows,
      driver: input.driver,
      configOrigin: input.configOrigin ?? stored.configOrigin,
      deployments: stored.deployments ?? deployments,
      scope: carriedOn(stored.scope, engine.scope()),
    };
  });
  const job = resumed ?? earlier;
  if (job.state !== 'running') return job;
  await resumeCollections(current, await current.work(job), () => null);
  return job;
}

/**
 * Holds the records against the servers, unblocks blocked collections where they stopped, and has finished ones that
 * fell short checked again. Returns the records from before the retry.
 */
export async function resumeCollections(
  { engine, jobStore }: Attempt,
  work: Work,
  consentFor: (record: CollectionRecord) => Permit | null,
): Promise<CollectionRecord[]> {
  if (work.job.kind !== 'guardrail') await saveChanges(jobStore, work, await engine.changesOnResume(work));
  const records = await jobStore.collections();
  await mapConcurrently(records, RECORDS_AT_ONCE, async (record) => {
    const consent = consentFor(record);
    if (needsRecheck(work.job, record, consent)) await jobStore.findingsOf(record.id).clearDifferences();
    else if (record.state !== 'blocked') return;
    await work.report(record.id, { type: 'retried', consent });
  });
  return records;
}

/** A task that was not captured from the start cannot be captured later: its first changes are gone. */
export function widened(flows: Flow[], asked: Flow[] | undefined): Flow[] {
  return flows.map((flow, task) => ({
    capture: flow.capture,
    copy: flow.copy || (!flow.apply && asked?.[task]?.copy === true),
    apply: flow.apply || (flow.capture && asked?.[task]?.apply === true),
  }));
}
