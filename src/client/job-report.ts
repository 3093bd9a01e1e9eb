import type { CollectionRecord } from '../job/collection-record.js';
import { type Finding, FINDING_KINDS } from '../job/findings.js';
import type { JobStatus, ThroughputSample } from '../job/status.js';
import type { JobStore } from '../store/job-store.js';

/** A report lists so many findings at most. All of them can be streamed. */
export const LISTED_FINDINGS = { perKindAndCollection: 20, perJob: 500 };

export interface ReportedFinding extends Omit<Finding, 'rawKey' | 'cause' | 'seenAt'> {
  source: string;
  destination: string;
}

export interface JobReport extends JobStatus {
  throughput: ThroughputSample[];
  findings: ReportedFinding[];
  /** Those that are counted in `collections` but not listed. */
  findingsOmitted: number;
}

export function countFindings({ collections }: JobStatus): number {
  return collections.reduce((sum, counts) => sum + FINDING_KINDS.reduce((own, kind) => own + counts[kind], 0), 0);
}

export function reportedFinding(
  { source, destination }: Pick<CollectionRecord, 'source' | 'destination'>,
  { rawKey, cause, seenAt, ...finding }: Finding,
): ReportedFinding {
  return { source, destination, ...finding };
}

export async function readJobReport(jobStore: JobStore, status: JobStatus): Promise<JobReport> {
  const total = countFindings(status);
  const [job, throughput, findings] = await Promise.all([
    jobStore.job(),
    jobStore.throughput(),
    total > 0 ? listFindings(jobStore, status) : [],
  ]);
  const scope = job?.scope ?? status.scope;
  return { ...status, scope, throughput, findings, findingsOmitted: Math.max(0, total - findings.length) };
}

/** For a status whose store is out of reach. */
export function bareJobReport(status: JobStatus): JobReport {
  return { ...status, throughput: [], findings: [], findingsOmitted: countFindings(status) };
}

async function listFindings(jobStore: JobStore, { collections }: JobStatus): Promise<ReportedFinding[]> {
  const pair = ({ source, destination }: Pick<CollectionRecord, 'source' | 'destination'>): string =>
    JSON.stringify([source, destination]);
  const ids = new Map((await jobStore.collections()).map((record) => [pair(record), record.id]));
  const listed: ReportedFinding[] = [];
  for (const collection of collections) {
    const id = ids.get(pair(collection));
    for (const kind of FINDING_KINDS) {
      const room = Math.min(LISTED_FINDINGS.perKindAndCollection, LISTED_FINDINGS.perJob - listed.length);
      if (id === undefined || collection[kind] === 0 || room === 0) continue;
      const found = (await jobStore.findingsOf(id).firstPage(kind)).map((it) => reportedFinding(collection, it));
      listed.push(...found.sort((a, b) => a.key.localeCompare(b.key, 'en', { numeric: true })).slice(0, room));
    }
  }
  return listed;
}
