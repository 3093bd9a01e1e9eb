import type { Engine } from '../engine/engine.js';
import { jobId, type JobKind } from '../job/job.js';
import { DocferryError } from '../messages/errors.js';
import { scrub } from '../messages/redaction.js';
import { JobStore } from '../store/job-store.js';
import { readRing } from './catalog/ring.js';
import { changesOnResume, changesSinceVerdict, closingQuestions } from './closing-questions.js';
import { chooseVerification } from './compare/method.js';
import { readOccupancy } from './compare/occupancy.js';
import { Cluster } from './connection/cluster.js';
import { classifyError } from './connection/errors.js';
import { finish } from './finish.js';
import type { CassandraConfig, Details, EngineContext } from './job/context.js';
import { deploymentsOf } from './job/identities.js';
import { TrackedRun } from './job/tracking.js';
import { assess } from './plan/assess.js';
import { jobScopeOf } from './plan/job-scope.js';
import { preview } from './plan/preview.js';
import type { TokenSpan } from './read/walk.js';
import { buildIndexes } from './schema/indexes.js';
import { runRange, spansOf, subdivide } from './stages.js';
import { planCollections } from './start.js';
import { storeAt } from './store/open-store.js';
import { choosePlace, settledPlace } from './store/place.js';
import { Converters } from './values/convert.js';

export async function openCassandraEngine(
  config: CassandraConfig,
  kind: JobKind,
): Promise<{ engine: Engine; jobStore: JobStore }> {
  if (kind === 'rollback') {
    throw new DocferryError(
      'usage',
      'rollback is for MongoDB.',
      'Swap origin and target in a copy of the file, and run that.',
    );
  }
  const { spec, secrets } = config;
  const settled = settledPlace(config);
  const converters = await Converters.of(spec);
  const toOrigin = Cluster.connect('origin', spec, secrets);
  // A guardrail needs the target for its store alone.
  const connecting = [
    toOrigin,
    kind === 'guardrail' && settled ? toOrigin : Cluster.connect('target', spec, secrets),
  ] as const;
  const close = async (): Promise<void> =>
    void (await Promise.allSettled(connecting.map(async (cluster) => (await cluster).close())));
  const refuse = (error: unknown): never => {
    if (error instanceof DocferryError) throw error;
    const { message, remedy, passing } = classifyError(error);
    throw new DocferryError(
      'refused',
      `The clusters could not be examined: ${scrub(message, secrets)}`,
      remedy ?? (passing ? 'Check both clusters and the network to them, then give the same command.' : null),
    );
  };
  try {
    const [origin, target] = await Promise.all(connecting);
    const [originRing, targetRing, storePlace] = await Promise.all([
      readRing(origin),
      readRing(target),
      settled ?? choosePlace(config, kind, target),
    ]);
    const jobStore = new JobStore<Details>(storeAt(storePlace, target, spec), jobId({ name: spec.name, kind }));
    const endpoints = { origin: { cluster: origin, ring: originRing }, target: { cluster: target, ring: targetRing } };
    const context: EngineContext = {
      kind,
      spec,
      converters,
      jobStore,
      storePlace,
      ...endpoints,
    };
    const engine: Engine<Details> = {
      assess: ({ options }) => assess(context, options).catch(refuse),
      preview: (rows) => preview(context, rows),
      planCollections: () => planCollections(context),
      deployments: () => deploymentsOf(context),
      scope: () => jobScopeOf(spec, secrets),
      changesOnResume: ({ job }) => changesOnResume(context, job),
      prepare: async (work) => {
        await TrackedRun.of(context, work.collection)?.start();
        return { ...work.collection.details, ...(await readOccupancy(context, work)) };
      },
      beginVerification: async (work) => ({
        ...work.collection.details,
        verification: await chooseVerification(context, work),
      }),
      split: (work, stage, pieces) => spansOf(context, work, stage, pieces),
      subdivide: (work, _stage, span, pieces) => subdivide(context, work, span as TokenSpan, pieces),
      runRange: (work, stage, range) => runRange(context, work, stage, range),
      buildIndexes: (work) => buildIndexes(context, work),
      finish: async (work) => {
        const { details } = work.collection;
        return {
          ...(await finish(context, work)),
          details: { ...details, unreadableTtl: details.unreadableTtl ?? spec.unreadableTtl },
        };
      },
      closingQuestions: (work) => Promise.resolve(closingQuestions(context, work)),
      changesSinceVerdict: (job) => changesSinceVerdict(context, job),
      release: async (collection) => {
        if (collection?.state !== 'working' || collection.stage === 'prepare') return;
        // A run that has not ended is rerun just the same, and what stops the table may stop this write too.
        await TrackedRun.of(context, collection)
          ?.end('blocked')
          .catch(() => undefined);
      },
      waits: () => [...origin.waits(), ...target.waits()],
      classify: classifyError,
      close,
    };
    return { engine, jobStore };
  } catch (error) {
    await close();
    return refuse(error);
  }
}
