/** The counters of Cassandra Data Migrator, by its names and in its order. */
import type { JobKind } from './job.js';
import type { RangedStage, Tally } from './stages.js';

export interface CdmCounter {
  name: string;
  /** Counts rows, not token ranges. */
  ofRecords: boolean;
  count: number;
}

const RECORD_COUNTERS: Record<'copy' | 'compare' | 'scan', Record<string, string>> = {
  copy: { Read: 'read', Write: 'written', Skipped: 'skipped', Error: 'error' },
  compare: {
    Read: 'read',
    Mismatch: 'mismatch',
    'Corrected Mismatch': 'correctedMismatch',
    Missing: 'missing',
    'Corrected Missing': 'correctedMissing',
    Valid: 'valid',
    Skipped: 'skipped',
    Error: 'error',
  },
  scan: { Read: 'read', Valid: 'valid', Skipped: 'skipped', Large: 'large' },
};

/** The stage that is the job in CDM's sense. */
export function cdmStage(kind: JobKind): keyof typeof RECORD_COUNTERS {
  return kind === 'compare' ? 'compare' : kind === 'guardrail' ? 'scan' : 'copy';
}

/** `rejected` rows and `blocked` tables are as of now: a later run may have fixed what the tallies counted. */
export function cdmCounters(
  kind: JobKind,
  tallies: Partial<Record<RangedStage, Tally>>,
  { rejected, blocked }: { rejected: number; blocked: number },
): CdmCounter[] {
  const stage = cdmStage(kind);
  const tally: Tally = { ...tallies[stage], error: rejected };
  const { partsPassed = 0, partsFailed = 0 } = tally;
  const failed = rejected > 0 ? partsFailed : 0;
  return [
    ...Object.entries(RECORD_COUNTERS[stage]).map(([name, key]) => ({ name, ofRecords: true, count: tally[key] ?? 0 })),
    { name: 'Partitions Passed', ofRecords: false, count: partsPassed + partsFailed - failed },
    { name: 'Partitions Failed', ofRecords: false, count: failed + blocked },
  ];
}

const RUN_NOTE = 'This run is tracked in cdm_run_info under the id ';

export function runIdNote(runId: string): string {
  return `${RUN_NOTE}${runId}.`;
}

export function runIdIn(notes: string[]): string | null {
  return notes.find((note) => note.startsWith(RUN_NOTE))?.slice(RUN_NOTE.length, -1) ?? null;
}
