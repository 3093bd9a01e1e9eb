/** An undo changes documents behind the back of every job that has compared them. */
import { mapConcurrently } from '../../batching/concurrency.js';
import type { JobRecord } from '../../job/job.js';
import { isStreamed, movesData, verdictMomentOf } from '../../job/job.js';
import { ChangeLog } from '../../store/change-log.js';
import type { JobStore } from '../../store/job-store.js';
import { segmentsOf } from '../job/segments.js';
import type { Details, MongoRecord, Side } from '../mapping/details.js';

const RECORDS_AT_ONCE = 8;
const WITHDRAWN =
  'docferry undo has put back earlier documents since the last comparison, so its verdict is withdrawn.';
const SIDES: Side[] = ['source', 'destination'];

/**
 * Runs `restore`, which writes to the destinations of `written`. The verdicts go first, so that a kill leaves none
 * behind, and again afterwards, since a running job may have given one in between.
 */
export async function withVerdictsWithdrawn<Result>(
  jobStore: JobStore<Details>,
  name: string,
  written: MongoRecord[],
  restore: () => Promise<Result>,
): Promise<Result> {
  const places = new Set(written.map((record) => placeOf(record, 'destination')));
  const withdraw = async (isOver: boolean): Promise<void> => {
    for (const job of Object.values(await jobStore.jobsOf(name))) {
      if (job.kind === 'guardrail') continue;
      const own = jobStore.sibling(job);
      const affected = (await own.collections()).filter(
        (record) => record.state !== 'dropped' && SIDES.some((side) => places.has(placeOf(record, side))),
      );
      await withdrawFrom(own, job, affected);
      if (isOver && job.state === 'running') await compareAgain(own, job, affected);
    }
  };
  await withdraw(false);
  try {
    return await restore();
  } finally {
    await withdraw(true);
  }
}

async function withdrawFrom(jobStore: JobStore<Details>, job: JobRecord, affected: MongoRecord[]): Promise<void> {
  await mapConcurrently(affected, RECORDS_AT_ONCE, ({ id }) =>
    jobStore.updateCollection(id, (record) =>
      record.verdict === null
        ? null
        : {
            ...record,
            verdict: 'differences',
            balance: null,
            problems: [...new Set([...record.problems, WITHDRAWN])],
            // Counts would not show a document that has been replaced.
            repair: record.repair || (movesData(job) && !job.options.verify),
          },
    ),
  );
  // A collection that was dropped and is now back has no record to carry the news.
  if (affected.length > 0 || job.state !== 'completed') return;
  await jobStore.updateJob((stored) => {
    const moment = verdictMomentOf(stored);
    return { ...stored, verdictMoment: { ...moment, problems: [...new Set([...(moment.problems ?? []), WITHDRAWN])] } };
  });
}

/** The audit finds these writes only where the destination has a change stream. */
async function compareAgain(jobStore: JobStore<Details>, job: JobRecord, affected: MongoRecord[]): Promise<void> {
  const streamed = affected.filter((record) => isStreamed(job, record));
  await new ChangeLog(jobStore).append(streamed.flatMap(({ details }) => segmentsOf(details, 'verify', [])));
}

function placeOf(record: MongoRecord, side: Side): string {
  return `${record.details[`${side}Server`]}/${record[side]}`;
}
