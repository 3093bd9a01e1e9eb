import { randomUUID } from 'node:crypto';
import type { CollectionRecord, CollectionRef } from '../model/collection.js';
import { FINDING_KINDS, freshRecord, holdsUpCutover, isSmall, reopenedAt } from '../model/collection.js';
import { mapConcurrently } from '../model/concurrency.js';
import { DocferryError, PassingError } from '../model/errors.js';
import type { JobInput, JobRecord, JobRef } from '../model/job.js';
import { isOnline, isStreamed, movesData } from '../model/job.js';
import type { RetryRequest } from '../model/messages.js';
import type { Flow } from '../model/spec.js';
import { changedSettings } from '../model/spec.js';
import type { CarriedStatus } from '../model/status.js';
import { cleanVerdict, readJobView } from '../store/job-status.js';
import type { Controls, Ledger } from '../store/ledger.js';
import { packStatus } from '../store/status-packing.js';
import { recordThroughput } from '../store/throughput.js';
import type { Attempt } from './attempt.js';
import { attempt } from './attempt.js';
import type { JobHost } from './job-host.js';

const DEFAULT_PARALLEL_COLLECTIONS = 2;
/** Names in workflows are for people; this keeps the list of all collections within one payload. */
const SHOWN_NAME_LENGTH = 100;
const RECORDS_AT_ONCE = 8;

export interface Streams {
  /** Labels of the sources that are captured. */
  sources: string[];
  applying: boolean;
}

export interface Begun {
  /** The job ended earlier, for good. */
  ended: boolean;
  /** Null for an offline job. */
  streams: Streams | null;
  controls: Controls;
  parallelCollections: number;
}

export interface Pending {
  /** Largest first. */
  collections: CollectionRef[];
  blocked: number;
}

export interface JobActivities {
  /** Lists the job's collections in the store, or picks up what an earlier run left. */
  begin(input: JobInput): Promise<Begun>;
  listPending(job: JobRef): Promise<Pending>;
  reopen(job: JobRef, request: RetryRequest): Promise<Streams | null>;
  saveControls(job: JobRef, controls: Controls): Promise<void>;
  /** A job that has ended already stays as it is. */
  end(job: JobRef, state: 'completed' | 'aborted'): Promise<CarriedStatus>;
}

export function jobActivities(host: JobHost): JobActivities {
  return {
    begin: (input) =>
      attempt(host, input, async (current) => {
        host.assertServes(input.fingerprint);
        const { ledger } = current;
        const earlier = await ledger.job();
        const afresh = !earlier || input.restart || earlier.state === 'planning' || earlier.state === 'failed';
        const job = afresh ? await enroll(current, input, earlier) : await pickUp(current, input, earlier);
        const { docsPerSecond, parallelCollections } = host.config.spec;
        const initial = { paused: false, docsPerSecond };
        const controls = await ledger.update<Controls>('job', 'controls', (stored) => (stored ? null : initial));
        return {
          ended: job.state !== 'running',
          streams: streamsOf(current, job.flows),
          controls: controls ?? initial,
          parallelCollections: parallelCollections ?? DEFAULT_PARALLEL_COLLECTIONS,
        };
      }),

    listPending: (ref) =>
      attempt(host, ref, async (current) => {
        const [{ job }, records] = await Promise.all([current.work(), current.ledger.collections()]);
        const wanted = ({ task }: CollectionRecord): boolean =>
          !movesData(job) || Boolean(job.flows[task]?.copy || job.flows[task]?.apply);
        const collections = records
          .filter((record) => (record.state === 'pending' || record.state === 'working') && wanted(record))
          .sort((a, b) => b.estimatedBytes - a.estimatedBytes)
          .map((record) => ({
            id: record.id,
            source: record.source.slice(0, SHOWN_NAME_LENGTH),
            destination: record.destination.slice(0, SHOWN_NAME_LENGTH),
            small: isSmall(record),
          }));
        return { collections, blocked: records.filter(({ state }) => state === 'blocked').length };
      }),

    reopen: (ref, { recopy = [], flows }) =>
      attempt(host, ref, async (current) => {
        const { ledger, engine } = current;
        const before = await host.job(current);
        const job = (await ledger.updateJob((it) => ({ ...it, flows: widened(it.flows, flows) }))) ?? before;
        const named = (record: CollectionRecord): boolean =>
          recopy.some((name) => name === '*' || name === record.source || name === record.destination);
        const records = await ledger.collections();
        await reopenCollections(ledger, job, records, (record) => named(record) && !isStreamed(job, record));
        // Streamed collections are reopened by their applier, which alone may decide about them.
        const streamed = records.filter((record) => isStreamed(job, record));
        const again = streamed.filter(
          (record) =>
            named(record) || (record.state === 'streaming' && holdsUpCutover(record.findings, record.problems)),
        );
        if (isOnline(job.flows)) await engine.live?.recopy(await current.work(job), again, recopy.length > 0);
        return streamsOf(current, job.flows);
      }),

    saveControls: (ref, controls) => attempt(host, ref, ({ ledger }) => ledger.saveControls(controls)),

    end: (ref, state) =>
      attempt(host, ref, async (current) => {
        const { ledger, engine } = current;
        const work = await current.work();
        if (work.job.state === 'planning' || work.job.state === 'running') {
          const records = await ledger.collections();
          if (state === 'completed') {
            const streaming = records.filter((record) => record.state === 'streaming');
            await mapConcurrently(streaming, RECORDS_AT_ONCE, (record) => completeStreamed(ledger, work.job, record));
            await engine.conclude(work);
          } else {
            const unfinished = records.filter((record) => record.state === 'working' || record.state === 'pending');
            await mapConcurrently(unfinished, RECORDS_AT_ONCE, (record) => engine.release(record));
            await engine.release(null);
          }
          await ledger.updateJob((job) => ({ ...job, state, finishedAt: Date.now() }));
        }
        const view = await readJobView(ledger);
        if (!view) throw new PassingError('The store lost the record of this job.');
        await Promise.all([recordThroughput(ledger, view.status), engine.publish(view.job, view.status)]);
        return packStatus(view.status);
      }),
  };
}

async function enroll(current: Attempt, input: JobInput, earlier: JobRecord | null): Promise<JobRecord> {
  const { ledger, engine } = current;
  const { restart, ...fields } = input;
  // Once a job has completed, others may have written to its destination, so nothing is known to be ours any more.
  const unfinished = earlier && earlier.state !== 'completed' && movesData(input) ? await ledger.collections() : [];
  const job: JobRecord = {
    ...fields,
    generation: randomUUID(),
    state: 'planning',
    startedAt: Date.now(),
    finishedAt: null,
    fault: null,
    notes: [],
  };
  if (earlier) {
    if (unfinished.length > 0) await engine.release(null);
    await forget(ledger, unfinished.length > 0);
  }
  await ledger.saveJob(job);
  const { seeds, notes } = await engine.enroll(await current.work(job)).catch(async (error: unknown) => {
    const fault = current.faultOf(error);
    if (!fault.passing && !current.signal.aborted) await ledger.saveJob({ ...job, state: 'failed', fault });
    throw error;
  });
  if (earlier) await ledger.store.clear(ledger.shelf('collections'));
  await ledger.addCollections(seeds.map((seed) => freshRecord(job, seed)));
  const running: JobRecord = { ...job, state: 'running', notes };
  await ledger.saveJob(running);
  return running;
}

/** An unfinished job's collections and claims say which documents are ours, so they outlast the rest. */
async function forget(ledger: Ledger, keepOwnership: boolean): Promise<void> {
  const kinds = ['progress', 'findings', 'ignored', 'changes', 'captures', 'applied', 'faults', 'leases', 'marks'];
  for (const kind of keepOwnership ? kinds : [...kinds, 'collections', 'claims']) {
    await ledger.store.clear(ledger.shelf(kind));
  }
  await ledger.store.delete(ledger.shelf('job'), ['controls', 'throughput']);
}

async function pickUp({ ledger }: Attempt, input: JobInput, earlier: JobRecord): Promise<JobRecord> {
  const changed = changedSettings(earlier.fingerprint, input.fingerprint);
  if (changed.length > 0) {
    throw new DocferryError(
      'usage',
      `The config has changed since ${input.name} started: ${changed.join(', ')}.`,
      'Undo the change, begin again with --restart, or give the migration another name.',
    );
  }
  // After a cut-over the application owns the destination, and nothing may be written to it again.
  if (earlier.state === 'aborted' || (earlier.state === 'completed' && isOnline(earlier.flows))) return earlier;
  const flows = isOnline(earlier.flows) ? widened(earlier.flows, input.flows) : earlier.flows;
  const job: JobRecord = { ...earlier, state: 'running', finishedAt: null, options: input.options, flows };
  await ledger.saveJob(job);
  await reopenCollections(ledger, job, await ledger.collections(), () => false);
  return job;
}

/** Unblocks blocked collections where they stopped, and has finished ones that fell short checked again. */
async function reopenCollections(
  ledger: Ledger,
  job: JobRecord,
  records: CollectionRecord[],
  mustRepair: (record: CollectionRecord) => boolean,
): Promise<void> {
  const fellShort = (record: CollectionRecord): boolean =>
    record.state === 'completed' &&
    movesData(job) &&
    (mustRepair(record) || record.verdict === 'differences' || (record.verdict === 'counted' && job.options.verify));
  const due = records.filter((record) => record.state === 'blocked' || fellShort(record));
  await mapConcurrently(due, RECORDS_AT_ONCE, async (listed) => {
    if (fellShort(listed)) await ledger.clearDifferences(listed.id);
    await ledger.updateCollection(listed.id, (record) => {
      const repair = mustRepair(record);
      if (fellShort(record)) return { ...reopenedAt(job, record, 'retry'), repair };
      return record.state === 'blocked' ? { ...record, state: 'pending', fault: null, repair } : null;
    });
  });
}

async function completeStreamed(ledger: Ledger, job: JobRecord, { id }: CollectionRecord): Promise<void> {
  const findings = await ledger.countFindings(id);
  const verdict = FINDING_KINDS.some((kind) => findings[kind] > 0) ? 'differences' : cleanVerdict(job);
  // The cut-over has just checked the schema, so no earlier problem stands.
  await ledger.updateCollection(id, (record) => ({ ...record, state: 'completed', findings, problems: [], verdict }));
}

/** A task that was not captured from the start cannot be captured later: its first changes are gone. */
function widened(flows: Flow[], asked: Flow[] | undefined): Flow[] {
  return flows.map((flow, task) => ({
    capture: flow.capture,
    copy: flow.copy || (!flow.apply && asked?.[task]?.copy === true),
    apply: flow.apply || (flow.capture && asked?.[task]?.apply === true),
  }));
}

function streamsOf({ engine }: Attempt, flows: Flow[]): Streams | null {
  if (!engine.live || !isOnline(flows)) return null;
  return { sources: engine.live.sources(flows), applying: flows.every((flow) => flow.apply || !flow.capture) };
}
