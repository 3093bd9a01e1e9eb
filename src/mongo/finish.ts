import type { Conclusion, Work } from '../model/engine.js';
import { movesData } from '../model/job.js';
import { fidelityAdvice } from './cosmos/fidelity.js';
import { mayDeleteExtras } from './data/check-ranges.js';
import { checkCounts } from './data/counts.js';
import { isBeingStreamed } from './data/recheck.js';
import { compareMeasurements } from './data/time-series.js';
import { differences, mirror, recopyCapped, sameInOrder } from './data/whole-collection.js';
import { WriteGuard } from './data/write-guard.js';
import type { Details, Route } from './route.js';
import { followSchema } from './schema/follow.js';

/** A collection's last checks. Offline, TTL is switched on here, after the data has been checked. */
export async function finish(route: Route, work: Work): Promise<Conclusion> {
  if (route.context.kind === 'guardrail') return { problems: await scanCoverage(route), notes: [] };
  const live = route.streamed || (await isBeingStreamed(route));
  const checksData = !live && route.details.kind !== 'view';
  if (checksData) await repairWhole(route, work);
  const problems = checksData ? await dataProblems(route, work) : [];
  const schema = await followSchema(route, live ? 'relaxed' : 'final');

  const notes = [...schema.notes, ...(await fidelityAdvice(route))];
  const foreign = route.record.tallies.extras?.foreign ?? 0;
  if (foreign > 0)
    notes.push(`${foreign} documents at the destination are not from this migration, and were left alone.`);
  if (live && !route.streamed) notes.push('The migration is still streaming, so counts and order were not checked.');
  const details: Details = { ...route.details, schemaDigest: schema.digest, validated: schema.validated };
  return { problems: [...problems, ...schema.problems], notes, details };
}

async function dataProblems(route: Route, work: Work): Promise<string[]> {
  const { job, record, details } = route;
  const counts = await checkCounts(route);
  const clean = !((counts.problem !== null || route.ordered) && (await route.context.ledger.hasFindings(route.id)));
  // Findings explain unequal counts, and are reported themselves.
  const problems = clean && counts.problem ? [counts.problem] : [];
  const sampled = job.options.samplePercent !== null;
  const read = (record.tallies.compare ?? record.tallies.copy)?.read ?? 0;
  if (!sampled && read < counts.source) problems.push(unread(read, counts.source));
  const checksOrder = route.ordered && details.ownership !== 'shared' && clean && !sampled && job.options.verify;
  if (checksOrder && problems.length === 0 && !(await sameInOrder(route, work))) {
    problems.push('The documents of this capped collection stand in another order.');
  }
  return problems;
}

async function scanCoverage(route: Route): Promise<string[]> {
  if (route.details.kind === 'view') return [];
  const [read, count] = [route.record.tallies.scan?.read ?? 0, await route.source.count()];
  return read < count ? [unread(read, count)] : [];
}

function unread(read: number, count: number): string {
  return `Only ${read} of the source's ${count} documents were read. Was it written to meanwhile? Live data needs an online migration.`;
}

/** Capped collections and time series are mended as a whole, which removes extra documents and so needs leave to. */
async function repairWhole(route: Route, work: Work): Promise<void> {
  const { ledger } = route.context;
  const isSeries = route.details.kind === 'timeseries' && route.details.destinationKind === 'timeseries';
  const rollsBack = route.context.kind === 'rollback';
  if (!(route.repairs || rollsBack) || !route.sole || !(route.ordered || isSeries)) return;
  const mayLoseExtras = route.job.options.deleteExtra || (movesData(route.job) && mayDeleteExtras(route));
  if (!mayLoseExtras && (await ledger.hasFindings(route.id, 'extra'))) return;
  if (isSeries ? !(await ledger.hasFindings(route.id)) : await sameInOrder(route, work)) {
    if (!isSeries) await ledger.clearFindings(route.id);
    return;
  }
  await WriteGuard.hold({ ledger, name: `${route.id}.mend`, work, exclusive: true }, async (guard) => {
    if (isSeries) {
      await mirror(route, work, guard);
      await ledger.clearFindings(route.id);
      await compareMeasurements(route, work);
    } else {
      await recopyCapped(route, work, guard);
      for await (const findings of differences(route, work)) await ledger.addFindings(route.id, findings);
    }
  });
}
