import { mapConcurrently } from '../../batching/concurrency.js';
import type { ClosingResult } from '../../engine/engine.js';
import type { Work } from '../../engine/work.js';
import { imbalanceOf } from '../../job/balance.js';
import { takeBalance } from '../compare/balance.js';
import { balanceCollections } from '../compare/collections.js';
import { CATALOG_READS_AT_ONCE } from '../job/catalog-cache.js';
import { collectionPair } from '../job/collection-pair.js';
import type { EngineContext } from '../job/context.js';
import { isBeingStreamed } from '../job/context.js';
import type { MongoRecord } from '../mapping/details.js';

/** Completes the figures of a closing check that has passed. */
export async function withBalance(context: EngineContext, work: Work, result: ClosingResult): Promise<ClosingResult> {
  if (result.outcome !== 'accepted' || context.kind === 'guardrail') return result;
  // Beside a running migration both sides move.
  if (await isBeingStreamed(context.kind, context.migrationStore)) return result;
  const outdated = (await context.jobStore.collections()).filter(hasOutdatedBalance);
  await mapConcurrently(outdated, CATALOG_READS_AT_ONCE, (record) => balanceAgain(context, work, record));
  const { problems: leftOver, ...names } = await balanceCollections(context);
  const problems = [...(result.moment.problems ?? []), ...leftOver];
  return { ...result, moment: { ...result.moment, ...names, ...(problems.length > 0 && { problems }) } };
}

/** The closing check may have added findings, and other sources were still filling a merged destination. */
function hasOutdatedBalance({ state, details, balance, findings, verdict }: MongoRecord): boolean {
  if (state !== 'completed' || details.kind === 'view' || details.sourceGone) return false;
  const hasFindings = findings.missing + findings.different + findings.extra > 0;
  return !balance || details.siblings.length > 0 || (verdict === 'differences' && hasFindings);
}

async function balanceAgain(context: EngineContext, { job }: Work, record: MongoRecord): Promise<void> {
  const pair = collectionPair(context, job, record);
  const read = job.options.samplePercent === null ? undefined : record.tallies.compare?.read;
  const balance = await takeBalance(pair, { read });
  const problems = record.verdict === 'differences' ? [] : imbalanceOf(balance);
  await context.jobStore.updateCollection(record.id, (stored) => ({
    ...stored,
    balance,
    ...(problems.length > 0 && { verdict: 'differences', problems }),
  }));
}
