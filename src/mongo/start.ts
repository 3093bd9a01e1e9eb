import { mapConcurrently } from '../batching/concurrency.js';
import type { Work } from '../engine/work.js';
import { isStreamed, type JobRecord, movesData } from '../job/job.js';
import { consentOf } from '../job/permit.js';
import { DocferryError } from '../messages/errors.js';
import { followAccounts } from './accounts/follow.js';
import type { Position } from './connection/position.js';
import { liftWriteBlocks } from './cutover/write-block.js';
import { collectionPair } from './job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext, type JobTopology } from './job/context.js';
import { isSameDestination } from './job/destination-identity.js';
import type { MongoPlan } from './mapping/details.js';
import { capturedSources } from './mapping/scope.js';
import { spreadEvidence } from './ownership/existing.js';
import { examine } from './plan/assess.js';
import { describe } from './plan/describe.js';
import { forgetDocuments } from './plan/destination-changes.js';
import { hasNoMajorityReads } from './plan/server-checks.js';
import { cutoverPosition, vanishedCollections } from './rollback/forward-records.js';
import { startCapture } from './stream/capture.js';

const MAX_NOTES = 50;

/** Notes each source's position, and only then lists what is to be copied. */
export async function planCollections(
  context: EngineContext,
  work: Work,
): Promise<{ plans: MongoPlan[]; notes: string[]; accountNotes: string[] }> {
  const { job } = work;
  const flows = movesData(job) ? job.flows : [];
  const captured = capturedSources(context.spec, flows);
  const positions = new Map<string, Position | null>();
  for (const label of new Set(context.spec.tasks.map(({ source }) => source.server))) {
    const server = context.servers.get(label);
    // Without a position, every read goes to the primary.
    const needed =
      captured.includes(label) ||
      (context.spec.readPreference === 'secondaryPreferred' && !(await hasNoMajorityReads(context, server)));
    const now = needed ? ((await server.now())?.position ?? null) : null;
    positions.set(label, now);
    const position = (context.kind === 'rollback' && (await cutoverPosition(context, label))) || now;
    if (!captured.includes(label) || !position) continue;
    await startCapture(context, work, label, position);
  }

  // A workflow can be started without the command line, so its checks are made here too.
  const { problems, plans } = await examine(context, { flows: job.flows, options: job.options, thorough: false });
  const error = problems.find(({ severity }) => severity === 'error');
  if (error) throw new DocferryError('refused', `${error.subject}: ${error.message}`, error.remedy);
  if (context.kind === 'rollback') {
    plans.push(...(await vanishedPlans(context, job)));
    for (const plan of plans) plan.permit = consentOf(job);
    await liftWriteBlocks(context, context.migrationStore);
  }
  await forgetLostDestinations(context, job, plans);
  spreadEvidence(plans);
  for (const { details } of plans) details.notBefore = positions.get(details.sourceServer) ?? null;
  // Now, so that logins can be tried before the window. The closing check has the last word on them.
  const unmoved = context.kind === 'migrate' ? (await followAccounts(context, work)).problems : [];
  const notesOf = (isAboutAccounts: boolean): string[] =>
    problems
      .filter(({ code }) => (code === 'accounts-left-behind') === isAboutAccounts)
      .map(({ subject, message }) => `${subject}: ${message}`);
  return { plans, notes: summarized(notesOf(false)), accountNotes: summarized([...notesOf(true), ...unmoved]) };
}

async function vanishedPlans(
  context: JobTopology & Pick<EngineContext, 'kind' | 'migrationStore'>,
  job: JobRecord,
): Promise<MongoPlan[]> {
  const catalogs = new CatalogCache(context);
  return mapConcurrently(await vanishedCollections(context, catalogs), CATALOG_READS_AT_ONCE, async (found) => {
    const plan = await describe(context, found, { flows: job.flows, catalogs, earlier: null, notBefore: null });
    // While it has its UUID, it waits for the event of its drop.
    const uuid = isStreamed(job, plan) ? plan.details.uuid : null;
    return { ...plan, details: { ...plan.details, uuid, sourceGone: true } };
  });
}

/** A restart keeps the claims, but not those to a collection that has been recreated since. */
async function forgetLostDestinations(context: EngineContext, job: JobRecord, plans: MongoPlan[]): Promise<void> {
  const now = new Map(plans.map(({ id, details }) => [id, details]));
  for (const record of movesData(job) ? await context.jobStore.replacedCollections() : []) {
    const details = now.get(record.id);
    const destination = details?.destinationKind ? { uuid: details.destinationUuid ?? null } : null;
    if (details && !isSameDestination(record.details, destination))
      await forgetDocuments(collectionPair(context, job, record));
  }
}

function summarized(notes: string[]): string[] {
  return notes.length > MAX_NOTES
    ? [...notes.slice(0, MAX_NOTES), `docferry plan lists ${notes.length - MAX_NOTES} more notes.`]
    : notes;
}
