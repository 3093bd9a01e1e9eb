import { randomUUID } from 'node:crypto';
import { type CollectionRecord, type CollectionRef, isOpen, refOf } from '../job/collection-record.js';
import { holdsUpCutover } from '../job/findings.js';
import { isOnline, isStreamed, type JobInput, type JobRecord, type JobRef, movesData } from '../job/job.js';
import type { Permit } from '../job/permit.js';
import { type RetryOutcome, type RetryRequest, unknownNamespacesIn } from '../job/signals.js';
import { DEFAULT_PARALLEL_COLLECTIONS } from '../spec/common-spec.js';
import type { Controls } from '../store/job-store.js';
import { attempt, type Attempt } from './attempt.js';
import type { JobHost } from './job-host.js';
import { resumeCollections, startJob, widened } from './job-start.js';

export interface StreamPlan {
  /** Labels of the sources that are captured. */
  sources: string[];
  applying: boolean;
}

/** What a workflow needs to know of the stored job. */
export interface JobState {
  hasEnded: boolean;
  /** The collections that have stages left, largest first. */
  work: CollectionRef[];
  blocked: number;
  /** Null for an offline job. */
  streams: StreamPlan | null;
  controls: Omit<Controls, 'version'>;
  parallelCollections: number;
}

export interface JobActivities {
  /** Lists the job's collections in the store, or picks up what an earlier workflow left. */
  startJob(input: JobInput): Promise<JobState>;
  listWork(job: JobRef): Promise<JobState>;
  retryJob(job: JobRef, request: RetryRequest): Promise<JobState & RetryOutcome>;
  storeControls(job: JobRef, controls: Controls): Promise<void>;
}

export function jobActivities(host: JobHost): JobActivities {
  const stateOf = async ({ engine, jobStore }: Attempt, job: JobRecord): Promise<JobState> => {
    const { spec } = host.config;
    const [records, { paused, docsPerSecond }] = await Promise.all([
      jobStore.collections(),
      jobStore.saveControls({ paused: false, docsPerSecond: spec.docsPerSecond }),
    ]);
    const { flows } = job;
    const sources = isOnline(flows) && engine.live?.sources(flows);
    return {
      hasEnded: job.state !== 'running',
      work: workAmong(job, records),
      blocked: records.filter(({ state }) => state === 'blocked').length,
      streams: sources ? { sources, applying: flows.every((flow) => flow.apply || !flow.capture) } : null,
      controls: { paused, docsPerSecond },
      parallelCollections: spec.parallelCollections ?? DEFAULT_PARALLEL_COLLECTIONS,
    };
  };

  return {
    startJob: (input) =>
      attempt(host, input, async (current) => {
        host.assertServes(input.fingerprint);
        return stateOf(current, await startJob(current, input, host.config.spec));
      }),

    listWork: (ref) => attempt(host, ref, async (current) => stateOf(current, await host.job(current, ref))),

    retryJob: (ref, { recopy = [], flows }) =>
      attempt(host, ref, async (current) => {
        const { jobStore, engine } = current;
        const before = await host.openJob(current, ref);
        const listed = recopy.length > 0 ? await jobStore.collections() : [];
        const refusal = unknownNamespacesIn(recopy, listed);
        if (refusal) return { ...(await stateOf(current, before)), reopened: [], refusal };
        const recopied = recopy.length > 0 || before.recopied;
        const job =
          (await jobStore.updateJob((it) => ({
            ...it,
            flows: widened(it.flows, flows),
            fault: null,
            recopied: recopied ?? it.recopied,
          }))) ?? before;
        const work = await current.work(job);
        const isNamed = (record: CollectionRecord): boolean =>
          recopy.some((name) => name === '*' || name === record.source || name === record.destination);
        const consent: Permit = {
          reason: 'consent',
          undoId: randomUUID(),
          deletesExtra: true,
          sparesForeignWrites: false,
        };
        const records = await resumeCollections(current, work, (it) =>
          isNamed(it) && !isStreamed(job, it) ? consent : null,
        );
        // Streamed collections are reopened by their applier, which alone may decide about them.
        const streamed = records.filter((record) => isStreamed(job, record));
        const named = streamed.filter(isNamed);
        const doubtful = streamed.filter(
          (it) => !isNamed(it) && it.state === 'streaming' && holdsUpCutover(it.findings, it.problems),
        );
        if (isOnline(job.flows))
          await engine.live?.recopy(work, { doubtful, named, consent: recopy.length > 0 ? consent : null });
        const state = await stateOf(current, job);
        const wereOpen = new Set(records.filter(isOpen).map(({ id }) => id));
        const reopened = [...state.work.filter(({ id }) => !wereOpen.has(id)), ...named, ...doubtful];
        return { ...state, reopened: [...new Set(reopened.map(({ source }) => source))], refusal: null };
      }),

    storeControls: (ref, controls) =>
      attempt(host, ref, async (current) => {
        await host.job(current, ref);
        await current.jobStore.saveControls(controls);
      }),
  };
}

export function workAmong(job: JobRecord, records: CollectionRecord[]): CollectionRef[] {
  const isWanted = ({ task }: CollectionRecord): boolean =>
    !movesData(job) || Boolean(job.flows[task]?.copy || job.flows[task]?.apply);
  return records
    .filter((record) => isOpen(record) && isWanted(record))
    .sort((a, b) => b.estimatedBytes - a.estimatedBytes)
    .map(refOf);
}
