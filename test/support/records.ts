/** Records of a job and its collections, for unit tests. */
import type { CollectionRecord } from '../../src/job/collection-record.js';
import type { Finding, FindingKind } from '../../src/job/findings.js';
import { DEFAULT_JOB_OPTIONS, type JobRecord } from '../../src/job/job.js';
import { firstRecord } from '../../src/lifecycle/next.js';
import { JobStore } from '../../src/store/job-store.js';
import { MemoryStore } from './memory-store.js';

export const ONLINE_FLOWS = [{ copy: true, capture: true, apply: true }];

export function jobRecord(fields: Partial<JobRecord> = {}): JobRecord {
  return {
    ...{ name: 'shop', kind: 'migrate', generation: 'first', fingerprint: {}, options: DEFAULT_JOB_OPTIONS },
    ...{ flows: [{ copy: true, capture: false, apply: false }], state: 'running' },
    ...{ startedAt: 0, finishedAt: null, fault: null, notes: [] },
    ...fields,
  };
}

export function collectionRecord(id: string, fields: Partial<CollectionRecord<any>> = {}): CollectionRecord<any> {
  const plan = { id, source: `shop.${id}`, destination: `shop.${id}`, task: 0, details: {} };
  return { ...firstRecord(jobRecord(), { ...plan, estimatedDocuments: 10, estimatedBytes: 1000 }), ...fields };
}

export function finding(kind: FindingKind, key: string, fields: Partial<Finding> = {}): Finding {
  return { kind, key, rawKey: key, ...fields };
}

export function emptyJobStore(): JobStore {
  return new JobStore(new MemoryStore(), 'shop');
}
