/** The status and error documents of the Spark utility, field for field, so that its users' queries work. */
import type { Finding } from '../../job/findings.js';
import { type JobRecord, movesData } from '../../job/job.js';
import type { CollectionStatus, JobStatus } from '../../job/status.js';
import { digestOf } from '../digest.js';
import type { ItemKey } from './session-container.js';

interface SparkDocument extends ItemKey {
  sourceName: string;
  database: string;
  collection: string;
  timestamp: string;
}

export interface StatusDocument extends SparkDocument {
  migrationType: 'BULK_COPY' | 'COPY_MISSING_DOCUMENT';
  parentId: null;
  /** Spark's checkpoint folders, which have no counterpart here. */
  streamingToIntermediateCheckpoint: null;
  streamingToDestinationCheckpoint: null;
  sourceDocumentCount: number;
  destinationDocumentCountAfterBulkCopy: number;
  destinationDocumentCountAtEnd: number;
  finalDocumentCount: number;
  status: 'RUNNING' | 'SUCCESSFUL' | 'PARTIAL' | 'FAILED';
}

export interface ErrorDocument extends SparkDocument {
  error: string;
  documentKeys: string[];
  containsDocumentId: boolean;
}

/** One collection of one job. */
export interface Subject {
  job: JobRecord;
  collection: CollectionStatus;
  sourceName: string;
}

const NOT_MEASURED = -1;

/** The utility records only jobs that write. */
export function isMirrored(job: JobRecord): boolean {
  return movesData(job) || (job.kind === 'compare' && job.options.repair);
}

/** The same parts give the same UUID, of version 8. */
function stableUuid(...parts: string[]): string {
  return digestOf(JSON.stringify(parts)).replace(/^(.{8})(.{4}).(.{3}).(.{3})/, '$1-$2-8$3-a$4-');
}

/** Java's `EEE MMM dd HH:mm:ss zzz yyyy`. */
function javaDateOf(milliseconds: number): string {
  const [weekday, day, month, year, time] = new Date(milliseconds).toUTCString().split(/,? /);
  return [weekday, month, day, time, 'UTC', year].join(' ');
}

function commonFields({ job, collection, sourceName }: Subject, at: number, key = ''): SparkDocument {
  const [database = '', ...name] = collection.source.split('.');
  return {
    id: stableUuid(job.generation, collection.source, collection.destination, key),
    sessionId: job.generation,
    sourceName,
    database,
    collection: name.join('.'),
    timestamp: javaDateOf(at),
  };
}

function outcomeOf({ job, collection }: Subject, jobStatus: JobStatus): StatusDocument['status'] {
  if (collection.phase === 'completed') return collection.verdict === 'differences' ? 'PARTIAL' : 'SUCCESSFUL';
  const stopped = job.state === 'failed' || jobStatus.phase === 'aborted';
  return stopped || collection.phase === 'blocked' || collection.phase === 'aborted' ? 'FAILED' : 'RUNNING';
}

/** Counts are those of the copy and its check; what streaming changes afterwards is not in them. */
export function statusDocument(subject: Subject, jobStatus: JobStatus): StatusDocument {
  const { job, collection } = subject;
  const { stage, copied, checked, rejected, missing } = collection;
  const status = outcomeOf(subject, jobStatus);
  const finished = collection.phase === 'completed';
  const copies = movesData(job);
  const afterCopy = copies && (finished || !['prepare', 'copy', 'retry'].includes(stage));
  const atSource = copies ? copied + rejected : checked;
  // A rejected document may be found missing as well.
  const arrived = Math.max(0, atSource - Math.max(rejected, missing));
  return {
    ...commonFields(subject, job.startedAt),
    migrationType: copies ? 'BULK_COPY' : 'COPY_MISSING_DOCUMENT',
    parentId: null,
    streamingToIntermediateCheckpoint: null,
    streamingToDestinationCheckpoint: null,
    sourceDocumentCount: finished || afterCopy ? atSource : collection.estimatedDocuments,
    destinationDocumentCountAfterBulkCopy: afterCopy ? copied : NOT_MEASURED,
    destinationDocumentCountAtEnd: finished ? arrived : NOT_MEASURED,
    finalDocumentCount: finished ? arrived : 0,
    status,
  };
}

export function errorDocument(subject: Subject, finding: Finding, at: number): ErrorDocument {
  return {
    ...commonFields(subject, at, finding.rawKey),
    error: finding.reason ?? 'The destination rejected the document.',
    documentKeys: [finding.key],
    containsDocumentId: true,
  };
}
