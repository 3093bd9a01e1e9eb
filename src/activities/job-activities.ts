import { randomUUID } from 'node:crypto';
import type { ClosingResult } from '../engine/engine.js';
import type { CollectionRecord, CollectionRef, Permit } from '../job/collection-record.js';
import { isBrief, isSmall } from '../job/collection-record.js';
import { holdsUpCutover } from '../job/findings.js';
import type { JobInput, JobRef } from '../job/job.js';
import { isOnline, isStreamed, movesData } from '../job/job.js';
import type { RetryRequest } from '../job/signals.js';
import type { PackedStatus } from '../job/status.js';
import type { Flow } from '../spec/common-spec.js';
import { DEFAULT_PARALLEL_COLLECTIONS } from '../spec/common-spec.js';
import type { Controls } from '../store/job-store.js';
import type { Attempt } from './attempt.js';
import { attempt } from './attempt.js';
import { closing } from './closing.js';
import { ABORT_RETRY_MS, endJob, recordAbort } from './end-activity.js';
import type { JobHost } from './job-host.js';
import { reopenCollections, startJob, widened } from './job-start.js';
import { TimeLimit } from './time-limit.js';

/** Names in workflows are for people; this keeps the list of all collections within one payload. */
const SHOWN_NAME_LENGTH = 100;
/** Fewer brief collections gain little by it, and each keeps an activity that the Web UI shows as it runs. */
const MANY_BRIEF = 20;

export interface Streams {
  /** Labels of the sources that are captured. */
  sources: string[];
  applying: boolean;
}

export interface StartedJob {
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
  begin(input: JobInput): Promise<StartedJob>;
  listPending(job: JobRef): Promise<Pending>;
  reopen(job: JobRef, request: RetryRequest): Promise<Streams | null>;
  saveControls(job: JobRef, controls: Controls): Promise<void>;
  /** An offline job's closing check. If it passes, the job is completed. */
  close(job: JobRef, request: { lastRound: boolean }): Promise<ClosingResult>;
  /** A job that has ended already stays as it is. */
  end(job: JobRef, state: 'completed' | 'aborted'): Promise<PackedStatus>;
}

export function jobActivities(host: JobHost): JobActivities {
  return {
    begin: (input) =>
      attempt(host, input, async (current) => {
        host.assertServes(input.fingerprint);
        const { jobStore } = current;
        const job = await startJob(current, input, host.config.spec);
        const { docsPerSecond, parallelCollections } = host.config.spec;
        const initial = { paused: false, docsPerSecond };
        const controls = await jobStore.update<Controls>('job', 'controls', (stored) => (stored ? null : initial));
        return {
          ended: job.state !== 'running',
          streams: streamsOf(current, job.flows),
          controls: controls ?? initial,
          parallelCollections: parallelCollections ?? DEFAULT_PARALLEL_COLLECTIONS,
        };
      }),

    listPending: (ref) =>
      attempt(host, ref, async (current) => {
        const [{ job }, records] = await Promise.all([current.work(), current.jobStore.collections()]);
        const wanted = ({ task }: CollectionRecord): boolean =>
          !movesData(job) || Boolean(job.flows[task]?.copy || job.flows[task]?.apply);
        const due = records.filter((it) => (it.state === 'pending' || it.state === 'working') && wanted(it));
        const brief = new Set(current.engine.isMetered ? [] : due.filter(isBrief));
        const collections = due
          .sort((a, b) => b.estimatedBytes - a.estimatedBytes)
          .map((record) => ({
            id: record.id,
            source: record.source.slice(0, SHOWN_NAME_LENGTH),
            destination: record.destination.slice(0, SHOWN_NAME_LENGTH),
            small: isSmall(record),
            ...(brief.size >= MANY_BRIEF && brief.has(record) && { brief: true }),
          }));
        return { collections, blocked: records.filter(({ state }) => state === 'blocked').length };
      }),

    reopen: (ref, { recopy = [], flows }) =>
      attempt(host, ref, async (current) => {
        const { jobStore, engine } = current;
        const before = await host.openJob(current, ref);
        const deployments = before.deployments ?? (await engine.deployments());
        const job =
          (await jobStore.updateJob((it) => ({
            ...it,
            flows: widened(it.flows, flows),
            fault: null,
            deployments,
            recopied: recopy.length > 0 || it.recopied,
          }))) ?? before;
        const work = await current.work(job);
        await engine.confirmCollections(work);
        const isNamed = (record: CollectionRecord): boolean =>
          recopy.some((name) => name === '*' || name === record.source || name === record.destination);
        const consent: Permit = {
          reason: 'consent',
          undoId: randomUUID(),
          deletesExtra: true,
          sparesForeignWrites: false,
        };
        const records = await jobStore.collections();
        await reopenCollections(jobStore, job, records, (it) => (isNamed(it) && !isStreamed(job, it) ? consent : null));
        // Streamed collections are reopened by their applier, which alone may decide about them.
        const streamed = records.filter((record) => isStreamed(job, record));
        const doubtful = streamed.filter(
          (it) => !isNamed(it) && it.state === 'streaming' && holdsUpCutover(it.findings, it.problems),
        );
        const request = { doubtful, named: streamed.filter(isNamed), consent: recopy.length > 0 ? consent : null };
        if (isOnline(job.flows)) await engine.live?.recopy(work, request);
        return streamsOf(current, job.flows);
      }),

    saveControls: (ref, controls) =>
      attempt(host, ref, async (current) => {
        await host.job(current, ref);
        await current.jobStore.saveControls(controls);
      }),

    close: (ref, request) =>
      attempt(host, ref, (current) =>
        closing(current, async (work) => {
          const result = await current.engine.closingCheck(work, request);
          if (result.outcome !== 'refused') return result;
          const fault = { passing: false, timedOut: false, message: result.reasons.join(' '), remedy: null };
          await current.jobStore.updateJob((job) => ({ ...job, fault }));
          return result;
        }),
      ),

    end: (ref, state) =>
      state === 'completed'
        ? attempt(host, ref, (current) => endJob(host, current, ref, state))
        : new TimeLimit(ABORT_RETRY_MS).lastTry(attempt(host, ref, (current) => recordAbort(host, current, ref))),
  };
}

function streamsOf({ engine }: Attempt, flows: Flow[]): Streams | null {
  if (!engine.live || !isOnline(flows)) return null;
  return { sources: engine.live.sources(flows), applying: flows.every((flow) => flow.apply || !flow.capture) };
}
