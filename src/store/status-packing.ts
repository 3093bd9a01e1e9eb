import { gunzipSync, gzipSync } from 'node:zlib';
import { type CollectionStatus, type JobStatus, MAX_LISTED_COLLECTIONS, type PackedStatus } from '../job/status.js';

/** Keeps a status of thousands of collections within Temporal's payload limit. Those that need attention stay listed. */
export function packStatus(status: JobStatus): PackedStatus {
  const collectionsOmitted = status.collections.length - MAX_LISTED_COLLECTIONS;
  if (collectionsOmitted <= 0) return { ...status, collectionsOmitted: 0 };
  return {
    ...status,
    collections: status.collections.toSorted((a, b) => urgency(b) - urgency(a)).slice(0, MAX_LISTED_COLLECTIONS),
    collectionsOmitted,
    packedCollections: gzipSync(JSON.stringify(status.collections), { level: 1 }).toString('base64'),
  };
}

export function unpackStatus(carried: PackedStatus): JobStatus {
  const { packedCollections, collectionsOmitted, ...status } = carried;
  if (packedCollections === undefined) return status;
  const json = gunzipSync(Buffer.from(packedCollections, 'base64')).toString();
  return { ...status, collections: JSON.parse(json) as CollectionStatus[] };
}

function urgency({ phase, verdict }: CollectionStatus): number {
  if (phase === 'blocked' || verdict === 'differences') return 2;
  return phase === 'copying' || phase === 'verifying' ? 1 : 0;
}
