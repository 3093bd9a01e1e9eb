import type { Engine } from '../engine/engine.js';
import type { CollectionWork } from '../engine/work.js';
import { jobId, type JobKind, movesData } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { scrub } from '../messages/redaction.js';
import type { Fingerprint, Secrets } from '../spec/config.js';
import type { MongoSpec } from '../spec/mongo-spec.js';
import { JobStore } from '../store/job-store.js';
import { blockedServers } from '../store/stream-status.js';
import { deploymentsOf } from './catalog/deployment.js';
import { beginVerification } from './compare/verified-positions.js';
import { classifyError, Code, codeOf } from './connection/errors.js';
import { waitsOn } from './connection/waits.js';
import { buildIndexes, indexesGoFirst, prepare } from './copy/prepare.js';
import { closingQuestions } from './cutover/closing-questions.js';
import { whileCountingWrites } from './cutover/counted-writes.js';
import { cutoverStep, undoCutover } from './cutover/cutover.js';
import { relaxAgain } from './cutover/relaxing.js';
import { changesSinceVerdict } from './cutover/since-verdict.js';
import { howToLift, liftWriteBlocks } from './cutover/write-block.js';
import { finish } from './finish.js';
import { collectionPair, type CollectionPair } from './job/collection-pair.js';
import type { EngineContext } from './job/context.js';
import type { Details, MongoRecord } from './mapping/details.js';
import { capturedSources, Scope } from './mapping/scope.js';
import { assess } from './plan/assess.js';
import { destinationChanges } from './plan/destination-changes.js';
import { jobScopeOf } from './plan/job-scope.js';
import { preview } from './plan/preview.js';
import { ByteBudget } from './read/byte-budget.js';
import { rehearse } from './rehearsal/rehearse.js';
import { undo } from './repair/undo.js';
import { noteCutoverPositions } from './rollback/forward-records.js';
import { limitRollback, noteOtherCollections } from './rollback/limit.js';
import { reversed } from './rollback/reversed-spec.js';
import { runRange, spansOf, subdivide } from './stages.js';
import { planCollections } from './start.js';
import { connectStore } from './store/open-store.js';
import { Applier } from './stream/applier.js';
import { capture } from './stream/capture.js';
import { captureFeeds } from './stream/collection-feeds.js';
import { recopy } from './stream/recopy.js';

/** Each page is held about three times over on its way through the driver. */
const PAGE_BUDGET_BYTES = 32 * 1024 * 1024;

export async function openMongoEngine(
  { spec: forward, secrets, fingerprint }: { spec: MongoSpec; secrets: Secrets; fingerprint: Fingerprint },
  kind: JobKind,
  forWork: boolean,
): Promise<{ engine: Engine; jobStore: JobStore }> {
  const spec = kind === 'rollback' ? reversed(forward) : forward;
  const labels = spec.tasks.flatMap(({ source, destination }) => [source.server, destination.server]);
  const { store, servers, mirror, close } = await connectStore(spec, secrets, labels, forWork);
  const jobStore = new JobStore<Details>(store, jobId({ name: spec.name, kind }));
  const migrationStore = new JobStore<Details>(store, jobId({ name: spec.name, kind: 'migrate' }));
  const context: EngineContext = {
    kind,
    spec,
    fingerprint,
    scope: new Scope(spec),
    servers,
    jobStore,
    migrationStore,
    budget: new ByteBudget(PAGE_BUDGET_BYTES),
  };
  /** For every step that lists or follows collections. */
  const current = (): Promise<EngineContext> => limitRollback(context);
  const pairOf = ({ job, collection }: CollectionWork<Details>): CollectionPair =>
    collectionPair(context, job, collection);

  const lowerThroughput = async (record: MongoRecord): Promise<void> =>
    servers.platformOf(record.details.destinationServer).metering?.lowerThroughput(record, jobStore);
  const lowerAllThroughput = async (): Promise<string[]> => {
    const metered = servers.all().flatMap(({ label }) => servers.platformOf(label).metering ?? []);
    return (await Promise.all(metered.map((metering) => metering.lowerAllThroughput(jobStore)))).flat();
  };

  const engine: Engine<Details> = {
    assess: (request) => assess(context, request).catch((error: unknown) => Promise.reject(refusal(error, secrets))),
    preview: (documents) => preview(context, documents),
    rehearse: (request) =>
      rehearse(context, request).catch((error: unknown) => Promise.reject(refusal(error, secrets))),
    planCollections: (work) => planCollections(context, work),
    deployments: () => deploymentsOf(servers.all()),
    scope: () => jobScopeOf(spec, secrets),
    changesOnResume: ({ job }) => destinationChanges(context, job),
    prepare: (work) => prepare(pairOf(work), work),
    beginVerification: (work) => beginVerification(pairOf(work)),
    split: (work, stage, pieces) => spansOf(pairOf(work), work, stage, pieces),
    subdivide: (work, stage, span, pieces, documents) => subdivide(pairOf(work), stage, span, pieces, documents),
    runRange: async (work, stage, range) => {
      const pair = pairOf(work);
      const { metering } = servers.platformOf(pair.details.destinationServer);
      const metered = { ...pair, provisioning: pair.task.destination.provisioning };
      if (stage === 'copy') await metering?.raiseThroughput(metered, jobStore, work.signal);
      return runRange(pair, metering?.paced(metered, work, stage) ?? work, stage, range);
    },
    buildIndexes: async (work) => {
      const pair = pairOf(work);
      const learnt = movesData(work.job) && !indexesGoFirst(pair) && (await buildIndexes(pair, work));
      // Only now, since a build spends request units too.
      await lowerThroughput(work.collection);
      return { ...pair.details, ...learnt };
    },
    finish: (work) => finish(pairOf(work), work),
    closingQuestions: async (work) => closingQuestions(await current(), work),
    changesSinceVerdict: async (job, signal) => changesSinceVerdict(await current(), job, signal),
    undo: (work, undoId) => undo(context, work, undoId),
    conclude: async ({ job }) => {
      if (movesData(job)) await Promise.all([noteCutoverPositions(context), noteOtherCollections(context, job)]);
      const notes = [
        ...(await blockedServers(jobStore)).map((label) => howToLift(servers.get(label))),
        ...(await lowerAllThroughput()),
      ];
      if (notes.length > 0) await jobStore.updateJob((it) => ({ ...it, notes: [...new Set([...it.notes, ...notes])] }));
    },
    publish: (job, status) => mirror.publish(jobStore, job, status),
    release: async (collection) => {
      if (collection) return lowerThroughput(collection);
      const [stuck] = await Promise.all([lowerAllThroughput(), liftWriteBlocks(context, jobStore)]);
      if (stuck.length > 0) throw new DocferryError('failed', stuck.join(' '), 'Then run docferry cleanup.');
    },
    waits: () => servers.all().flatMap(waitsOn),
    classify: classifyError,
    live: {
      sources: (flows) => capturedSources(context.spec, flows),
      capture: async (work, source) => {
        await current();
        const { feeds } = servers.platformOf(source);
        if (feeds) return captureFeeds(context, work, source, feeds);
        return whileCountingWrites(context, work, source, () => capture(context, work, source));
      },
      apply: async (work, source) => {
        // A refused cut-over may have been unable to lift its block, or to relax its indexes.
        if ((await blockedServers(jobStore)).length > 0) {
          await liftWriteBlocks(context, jobStore, work.signal);
          const note = `The write block of an unfinished cut-over was lifted at ${new Date().toISOString()}.`;
          await jobStore.updateJob((job) => ({ ...job, notes: [...job.notes, note] }));
        }
        await relaxAgain(context, work, source);
        return Applier.hold(await current(), work, source, (applier) => applier.run());
      },
      cutoverStep: async (work, request) => cutoverStep(await current(), work, request),
      undoCutover: (work, request) => undoCutover(context, work, request),
      recopy: async (work, request) => recopy(await current(), work, request),
    },
    close,
  };
  return { engine, jobStore };
}

function refusal(error: unknown, secrets: Secrets): DocferryError {
  if (error instanceof DocferryError) return error;
  const message = scrub(classifyError(error).message, secrets);
  return codeOf(error) === Code.unauthorized
    ? new DocferryError(
        'refused',
        `A privilege is missing: ${message}`,
        'Put a user and password in the URL, and grant read at the source, and readWrite and dbAdmin at the destination.',
      )
    : new DocferryError('refused', `The servers could not be examined: ${message}`, 'Fix the cause, and try again.');
}
