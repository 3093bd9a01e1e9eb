import type { Work } from '../engine/work.js';
import { addsUp, type Balance, unaccountedFor } from '../job/balance.js';
import { movesData } from '../job/job.js';
import { addTallies } from '../job/stages.js';
import type { CheckResult } from '../lifecycle/events.js';
import { countCheckpointsOf, takeBalance } from './compare/balance.js';
import { fidelityAdvice } from './compare/fidelity.js';
import { queryProblems } from './compare/series-queries.js';
import { afterOwnWrites } from './compare/verified-positions.js';
import { sameInOrder } from './compare/whole-collection.js';
import type { CollectionPair } from './job/collection-pair.js';
import { isBeingStreamed } from './job/context.js';
import type { PairSides, ReplicatedPair } from './job/pair-roles.js';
import type { Details } from './mapping/details.js';
import { hiddenFields } from './modifiers/index.js';
import { existingAdvice } from './ownership/existing.js';
import { exactCount } from './read/exact-count.js';
import { dropIfGone, isAsGoodAsDropped, repairWhole } from './repair/whole-collection.js';
import { keptMissing } from './rollback/forward-records.js';
import { GONE_FROM_SOURCE } from './schema/differences.js';
import { followSchema } from './schema/follow.js';
import { followSearchIndexes } from './schema/search-indexes.js';

const ONLY_AT_SOURCE = 'It has been dropped since the migration. rollback --delete-extra drops it at the source too.';
const SAVED_UNMASKED =
  'The documents that were saved for undo may hold the real values of masked fields. docferry cleanup removes them from the store.';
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
  const read = (pair.tallies.compare ?? pair.tallies.copy)?.read ?? 0;
  const balance = checksData ? await takeBalance(pair, { read, checkpoints: countCheckpointsOf(pair) }) : undefined;
  const problems = balance ? await dataProblems(pair, work, balance) : [];
  if (movesData(pair.job))
    problems.push(...((await pair.provisioner?.check?.(pair.details, pair.task.destination.provisioning)) ?? []));
  const schema = await followSchema(pair, work, live ? 'relaxed' : 'final');
  // What a filter left at the source keeps its collection.
  if (pair.details.sourceGone && (!pair.dedicated || (await isAsGoodAsDropped(pair)))) schema.problems = [];
  else if (schema.isOnlyAtDestination)
    schema.problems.push(pair.details.sourceGone ? ONLY_AT_SOURCE : GONE_FROM_SOURCE);

  const kept = await keptMissing(pair);
  problems.push(...kept.problems);
  const notes = [...kept.notes, ...schema.notes, ...search.notes, ...(await fidelityAdvice(pair))];
  const foreign = pair.tallies.extras?.foreign ?? 0;
  if (foreign > 0 && pair.job.kind === 'rollback') notes.push(`${NEVER_MIGRATED}: ${foreign}.`);
  if (!live) notes.push(...(await existingAdvice(pair)));
  const { modifiers } = pair.task;
  if (
    pair.permit &&
    modifiers &&
    hiddenFields(modifiers).length > 0 &&
    addTallies(...Object.values(pair.tallies)).repaired
  )
    notes.push(SAVED_UNMASKED);
  if (live && !pair.streamed) notes.push('The migration is still streaming, so counts and order were not checked.');
  if (pair.streamed && pair.details.sourceGone && pair.details.uuid === null) {
    notes.push('It was dropped at the source. The collection stays at the destination, with what others gave it.');
  }
  const verifiedAt = pair.permit || pair.permitToDelete ? await afterOwnWrites(pair) : pair.details.verifiedAt;
  const details: Details = { ...pair.details, ...schema.learnt, searchUnknown: search.unknown, verifiedAt };
  return { problems: [...problems, ...schema.problems, ...search.problems], notes, details, balance };
}

async function dataProblems(pair: ReplicatedPair, work: Work, balance: Balance): Promise<string[]> {
  const { job, details } = pair;
  const unseen = unaccountedFor(balance.source);
  const matching = balance.source.held - balance.source.leftOut;
  if (unseen > 0) return [unread(matching - unseen, matching)];
  if (!addsUp(balance) || balance.source.findings + balance.destination.findings > 0) return [];
  const checksOrder =
    pair.ordered && details.ownership !== 'shared' && job.options.samplePercent === null && job.options.verify;
  if (checksOrder && !(await sameInOrder(pair, work)))
    return ['The documents of this capped collection are in a different order.'];
  return details.kind === 'timeseries' ? queryProblems(pair, work) : [];
}

async function scanCoverage(pair: PairSides & Pick<CollectionPair, 'tallies'>): Promise<string[]> {
  if (pair.details.kind === 'view') return [];
  const [read, count] = [pair.tallies.scan?.read ?? 0, await exactCount(pair.source)];
  return read < count ? [unread(read, count)] : [];
}

function unread(read: number, count: number): string {
  return `Only ${read} of the source's ${count} documents were read. Was it written to meanwhile? Live data needs an online migration.`;
}
