import { isStreamed, type JobRecord } from '../../job/job.js';
import { consentOf, type Permit } from '../../job/permit.js';
import type { MongoRecord } from '../mapping/details.js';

/** What the pass that a record describes may overwrite, and what it may delete. */
export function permitsOf(
  job: JobRecord,
  record: MongoRecord,
  { sparesExtras = false } = {},
): Record<'permit' | 'permitToDelete', Permit | null> {
  const given = record.permit ?? (job.options.repair ? consentOf(job) : null);
  if (sparesExtras && given?.reason === 'consent')
    return {
      permit: record.details.extraMeasurements ? null : { ...given, deletesExtra: false },
      permitToDelete: null,
    };
  const permit = record.details.extraMeasurements && !given?.deletesExtra ? null : given;
  if (permit?.deletesExtra) return { permit, permitToDelete: permit };
  return { permit, permitToDelete: job.options.deleteExtra && !isStreamed(job, record) ? consentOf(job) : null };
}
