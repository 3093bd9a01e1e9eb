import type { CheckResult } from '../engine/engine.js';
import type { Work } from '../engine/work.js';
import { movesData } from '../job/job.js';
import { checkCounts, countCheckpointsOf } from './compare/counts.js';
import { fidelityAdvice } from './compare/fidelity.js';
import { queryProblems } from './compare/series-queries.js';
import { sameInOrder } from './compare/whole-collection.js';
import type { CollectionPair } from './job/collection-pair.js';
import { isBeingStreamed } from './job/context.js';
import type { PairSides, ReplicatedPair } from './job/pair-roles.js';
import { afterOwnWrites } from './job/write-marks.js';
import type { Details } from './mapping/details.js';
import { exactCount } from './read/exact-count.js';
import { dropIfGone, isAsGoodAsDropped, repairWhole } from './repair/whole-collection.js';
import { GONE_FROM_SOURCE } from './schema/differences.js';
import { followSchema } from './schema/follow.js';
import { followSearchIndexes } from './schema/search-indexes.js';

const ONLY_AT_SOURCE = 'It has been dropped since the migration. rollback --delete-extra drops it at the source too.';
const OF_OTHER_ORIGIN = 'Documents at the destination that are not from this migration, and were left alone';
const NEVER_MIGRATED =
  'Documents that only the old source has, and that were left alone because the migration reported them as rejected or missing';

/** A collection's last checks. Offline, TTL is switched on here, after the data has been checked. */
export async function finish(pair: CollectionPair, work: Work): Promise<CheckResult & { details: Details }> {
  if (pair.job.kind === 'guardrail') return { problems: await scanCoverage(pair), notes: [], details: pair.details };
  const live = pair.streamed || (await isBeingStreamed(pair.job.kind, pair.migrationStore));
  const checksData = !live && pair.details.kind !== 'view';
  if (!live) await dropIfGone(pair, work);
  if (checksData) await repairWhole(pair, work);
  // Before the counts, which a wait for its builds would otherwise repeat.
  const search = await followSearchIndexes(pair, work);
  const problems = checksData ? await dataProblems(pair, work) : [];
  if (movesData(pair.job))
    problems.push(...((await pair.provisioner?.check?.(pair.details, pair.task.destination.provisioning)) ?? []));
  const schema = await followSchema(pair, work, live ? 'relaxed' : 'final');
  // What a filter left at the source keeps its collection.
  if (pair.details.sourceGone)
    schema.problems =
      pair.dedicated && !(await isAsGoodAsDropped(pair))
        ? schema.problems.map((it) => (it === GONE_FROM_SOURCE ? ONLY_AT_SOURCE : it))
        : [];

  const notes = [...schema.notes, ...search.notes, ...(await fidelityAdvice(pair))];
  const foreign = pair.tallies.extras?.foreign ?? 0;
  if (foreign > 0) notes.push(`${pair.job.kind === 'rollback' ? NEVER_MIGRATED : OF_OTHER_ORIGIN}: ${foreign}.`);
  if (live && !pair.streamed) notes.push('The migration is still streaming, so counts and order were not checked.');
  if (pair.streamed && pair.details.sourceGone && pair.details.uuid === null) {
    notes.push('It was dropped at the source. The collection stays at the destination, with what others gave it.');
  }
  const verifiedAt = pair.permit || pair.permitToDelete ? await afterOwnWrites(pair) : pair.details.verifiedAt;
  const details: Details = { ...pair.details, ...schema.learnt, searchUnknown: search.unknown, verifiedAt };
  return { problems: [...problems, ...schema.problems, ...search.problems], notes, details };
}

async function dataProblems(
  pair: ReplicatedPair & Pick<CollectionPair, 'jobStore' | 'record' | 'tallies'>,
  work: Work,
): Promise<string[]> {
  const { job, tallies, details } = pair;
  const counts = await checkCounts(pair, 0, countCheckpointsOf(pair));
  const clean = !((counts.problem !== null || pair.ordered) && (await pair.findings.exist()));
  // Findings explain unequal counts, and are reported themselves.
  const problems = clean && counts.problem ? [counts.problem] : [];
  const sampled = job.options.samplePercent !== null;
  const read = (tallies.compare ?? tallies.copy)?.read ?? 0;
  if (!sampled && read < counts.source) problems.push(unread(read, counts.source));
  const checksOrder = pair.ordered && details.ownership !== 'shared' && clean && !sampled && job.options.verify;
  if (checksOrder && problems.length === 0 && !(await sameInOrder(pair, work))) {
    problems.push('The documents of this capped collection stand in another order.');
  }
  if (details.kind === 'timeseries' && problems.length === 0 && !(await pair.findings.exist()))
    problems.push(...(await queryProblems(pair, work)));
  return problems;
}

async function scanCoverage(pair: PairSides & Pick<CollectionPair, 'tallies'>): Promise<string[]> {
  if (pair.details.kind === 'view') return [];
  const [read, count] = [pair.tallies.scan?.read ?? 0, await exactCount(pair.source)];
  return read < count ? [unread(read, count)] : [];
}

function unread(read: number, count: number): string {
  return `Only ${read} of the source's ${count} documents were read. Was it written to meanwhile? Live data needs an online migration.`;
}
