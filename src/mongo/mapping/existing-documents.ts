import type { JobRef } from '../../job/job.js';
import type { Details, ExistingEvidence } from './details.js';
import type { Task } from './tasks.js';

/**
 * - `others`: they are counted and left alone.
 * - `earlier-copy`: those that the source lacks are extra, and consent deletes them.
 * - `undecided`: those that the source lacks are extra, and nothing deletes them.
 */
export type Existing = 'none' | 'others' | 'earlier-copy' | 'undecided';

const MEANINGS: Record<ExistingEvidence, Existing> = {
  unrelated: 'others',
  'own-copy': 'earlier-copy',
  'source-keys': 'undecided',
};

/** The config may be edited between two runs, so this is never stored. */
export function existingOf({ job, task, details }: { job: JobRef; task: Task; details: Details }): Existing {
  const heldDocuments = details.foreignDocuments > 0 || details.ownership === 'adopted';
  if (job.kind === 'rollback') return 'none';
  // Without claims, nothing tells what others have added from what docferry copied and the source has deleted since.
  if (!heldDocuments && task.existingDocuments === 'others')
    return details.ownership === 'shared' ? 'others' : 'undecided';
  if (!heldDocuments) return 'none';
  // Formats 1 and 2 kept no evidence.
  return task.existingDocuments ?? MEANINGS[details.existing ?? 'source-keys'];
}
