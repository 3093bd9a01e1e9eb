import type { CollectionRecord } from '../job/collection-record.js';
import { isStreamed, type JobRecord } from '../job/job.js';
import type { Fault } from '../messages/errors.js';
import { listOf } from '../messages/wording.js';
import { ChangeLog } from './change-log.js';
import type { JobPartitions } from './job-partitions.js';
import type { JobStore } from './job-store.js';
import { OverwrittenWrites } from './overwritten-writes.js';
import { firstComparedAt, SweepProgress } from './sweep-progress.js';

/** Capture saves its record at least once a second. Silence past this is lag. */
const CAPTURE_SILENCE_MS = 3000;
const CUTOVER_LAG_SECONDS = 5;

export const HISTORY_LOST: Fault = {
  passing: false,
  timedOut: false,
  message: 'The source no longer has the changes that docferry must read next: its oplog was overwritten.',
  remedy: 'Run docferry retry --recopy to compare and repair. Enlarge the oplog so that it outlasts any outage.',
};

export interface StreamStatus {
  lagSeconds: number | null;
  /** A lower bound when a collection has over a thousand segments waiting. */
  backlog: number;
  backlogs: Map<string, number>;
  applied: number;
  /** Null until every collection has been compared. For a job that has ended, as of its end. */
  oldestComparisonSeconds: number | null;
  historyLost: boolean;
  fault: Fault | null;
  blockers: string[];
  notes: string[];
}

export const NO_STREAMS: StreamStatus = {
  lagSeconds: null,
  backlog: 0,
  backlogs: new Map(),
  applied: 0,
  oldestComparisonSeconds: null,
  historyLost: false,
  fault: null,
  blockers: [],
  notes: [],
};

export function isCaughtUp(lagSeconds: number | null): boolean {
  return lagSeconds !== null && lagSeconds <= CUTOVER_LAG_SECONDS;
}

export async function readStreamStatus(
  jobStore: JobStore,
  job: JobRecord,
  records: CollectionRecord[],
): Promise<StreamStatus> {
  const [changes, sweeps, overwritten] = await Promise.all([
    readChanges(jobStore, job, records),
    new SweepProgress(jobStore).summaries(),
    new OverwrittenWrites(jobStore).notes(),
  ]);
  const now = job.finishedAt ?? Date.now();
  const streamed = records.filter((it) => it.state !== 'dropped' && isStreamed(job, it));
  const isCompared = job.options.verify && streamed.length > 0 && streamed.every((it) => 'finish' in it.durations);
  const times = sweeps.length > 0 ? sweeps.map((it) => it.oldestAt) : streamed.map((it) => firstComparedAt(it, now));
  return {
    ...changes,
    oldestComparisonSeconds: isCompared ? Math.max(0, Math.ceil((now - Math.min(...times)) / 1000)) : null,
    notes: [...changes.notes, ...overwritten, ...sweeps.flatMap(({ faults }) => faults)],
  };
}

async function readChanges(jobStore: JobStore, job: JobRecord, records: CollectionRecord[]): Promise<StreamStatus> {
  const log = new ChangeLog(jobStore);
  if (job.state !== 'running') {
    return { ...NO_STREAMS, lagSeconds: job.state === 'completed' ? 0 : null, applied: await log.applied() };
  }
  const [{ byCollection }, captures, applied, faults, blocked] = await Promise.all([
    log.heads(),
    log.captures(),
    log.applied(),
    log.faults(),
    blockedServers(jobStore),
  ]);
  const now = Date.now();
  const labels = [...byCollection.values()].flat();
  const lagMs = Math.max(
    0,
    ...[...byCollection.values()].map(([oldest]) => now - (oldest?.at ?? now)),
    ...captures.map(({ savedAt, behindMs }) => behindMs + (now - savedAt > CAPTURE_SILENCE_MS ? now - savedAt : 0)),
  );
  const lagSeconds = captures.length === 0 ? null : Math.round(lagMs / 100) / 10;
  const backlogs = new Map([...byCollection].map(([id, own]) => [id, own.reduce((sum, { count }) => sum + count, 0)]));
  const historyLost = captures.some((capture) => capture.historyLost);
  const fault = historyLost ? HISTORY_LOST : (faults[0] ?? null);

  const blockers: string[] = [];
  if (fault) blockers.push([fault.message, fault.remedy].filter(Boolean).join(' '));
  if (job.flows.some((flow) => flow.capture && !flow.apply)) {
    blockers.push('Changes are captured but not applied: set startStreamToDestination and run again.');
  } else if (!fault && records.every(({ state }) => state !== 'pending' && state !== 'working')) {
    if (lagSeconds === null) blockers.push('The changes of the source have not been read yet.');
    // The changes of a blocked collection wait for the operator, and its own blocker says so.
    else if (!isCaughtUp(lagSeconds) && !records.some(({ id, state }) => state === 'blocked' && byCollection.has(id)))
      blockers.push('The destination is still catching up with the source.');
    const due = [...byCollection].filter(([, own]) =>
      own.some(({ kind }) => ['verify', 'reset', 'schema'].includes(kind)),
    );
    const names = due.map(([id]) => records.find((record) => record.id === id)?.source ?? 'a new collection');
    if (due.length > 0)
      blockers.push(
        `A schema change has not reached the destination yet, or a new comparison is due: ${listOf(names)}.`,
      );
  }
  const backlog = labels.reduce((sum, { count }) => sum + count, 0);
  const notes = blocked.map((label) => {
    const address = job.scope?.servers.find((server) => server.label === label)?.address;
    return `A cut-over has blocked writes on the server ${label}${address ? ` (${address})` : ''}. If the cut-over fails, a worker lifts the block. Without a worker it stays: start docferry run, or give up with docferry abort.`;
  });
  return { ...NO_STREAMS, lagSeconds, backlog, backlogs, applied, historyLost, fault, blockers, notes };
}

/** Of the records that say where a job has blocked writes, or was about to. */
export const BLOCK_PREFIX = 'block.';

/** The labels of the servers that this job has blocked. */
export async function blockedServers(jobStore: JobPartitions): Promise<string[]> {
  return (await jobStore.store.list<string>(jobStore.partition('marks'), { prefix: BLOCK_PREFIX, limit: 1000 })).map(
    ({ value }) => value,
  );
}
