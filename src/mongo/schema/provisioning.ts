/** What a platform's provisioner is told of one collection, and the shard key that `mirrorSharding` gives it. */
import { fieldOf } from '../../bson/elements.js';
import type { Work } from '../../engine/work.js';
import { isSmall } from '../../job/collection-record.js';
import { movesData } from '../../job/job.js';
import type { CheckResult } from '../../lifecycle/events.js';
import type { Provisioning, TaskSpec } from '../../spec/mongo-spec.js';
import { type CollectionInfo, type CollectionKind, readInfo, readSchema, type Schema } from '../catalog/collections.js';
import { isOn } from '../catalog/settings.js';
import { readSharding, type ShardKey, shardKeyText } from '../catalog/sharding.js';
import type { Server } from '../connection/server.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import type { Layout } from '../mapping/details.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { isShardedBy, mirroredKey, supportsShardKey } from '../mapping/shard-key.js';
import type { CreateRequest, Provisioner, SourceShape } from '../platform/provisioner.js';
import { sampleSplitPoints } from '../read/split-points.js';
import { fittedIndexes, type IndexForm, inForm } from './indexes.js';
import { lossNamed, reportOf, retryOf } from './losses.js';
import { createIndexes, refusalOf } from './requests.js';

/** Ranges of `_id` are copied in order. Where the key grows with it, one chunk for each shard would use them in turn. */
const CHUNKS_PER_SHARD = 4;

type ProvisionedPair = PairSides & Pick<CollectionPair, 'jobStore' | 'schemaTarget' | 'size' | 'task'>;

export async function sourceShapeOf(
  task: TaskSpec,
  server: Server,
  { source }: NamespaceMapping,
  kind: CollectionKind,
): Promise<SourceShape> {
  if (!task.mirrorSharding) return { kind };
  const key = (await readSharding(server, source, kind))?.key;
  return { kind, mirroredKey: key ? mirroredKey(key, task.modifiers) : null };
}

/** The task's, with the first path of a mirrored key as its `shardKey`. */
export function provisioningOf(task: TaskSpec, mirroredPath: string | null | undefined): Provisioning {
  const { provisioning } = task.destination;
  return task.mirrorSharding ? { ...provisioning, shardKey: mirroredPath ?? null } : provisioning;
}

export function createRequestOf(
  pair: ProvisionedPair,
  source: Schema,
  given: Pick<CreateRequest, 'createCollection' | 'layout' | 'signal'> & Partial<Pick<CreateRequest, 'provisioning'>>,
): CreateRequest {
  const { details, jobStore, task } = pair;
  const { server } = pair.destination;
  return {
    details,
    jobStore,
    provisioning: provisioningOf(task, given.layout.shardKey),
    sourceKind: source.kind,
    uniqueIndexes: fittedIndexes(pair.schemaTarget, source).filter((index) => isOn(fieldOf(index, 'unique'))),
    async buildShardKeyIndex(key) {
      const [index, destination] = [shardKeyIndexOf(pair, source, key), await readSchema(server, details.destination)];
      if (!index || !destination || destination.indexes.some((it) => supportsShardKey(it, key))) return;
      // It cannot be dropped and built again later, so it is unique from the start.
      await createIndexes(server, details.destination, [inForm(index, 'unexpiring', destination)]);
    },
    async splitPoints(shards) {
      const { key, storedPaths = [] } = (await readSharding(pair.source.server, details.source, details.kind)) ?? {};
      const hashedAt = key?.fields.findIndex(({ hashed }) => hashed) ?? -1;
      const ranged = hashedAt < 0 ? storedPaths : storedPaths.slice(0, hashedAt);
      return sampleSplitPoints(pair.source, ranged, shards * (isSmall(pair.size) ? 1 : CHUNKS_PER_SHARD));
    },
    ...given,
  };
}

/** Only a unique index serves a unique key. */
export function shardKeyIndexOf(
  { schemaTarget }: Pick<CollectionPair, 'schemaTarget'>,
  source: Schema,
  key: ShardKey,
): Buffer | undefined {
  return fittedIndexes(schemaTarget, source).find(
    (index) => supportsShardKey(index, key) && (!key.unique || isOn(fieldOf(index, 'unique'))),
  );
}

/**
 * Holds the destination's shard key against the one that `mirrorSharding` asks for now. A collection is created before
 * it is sharded, so while streaming the destination may have to follow.
 */
export async function followShardKey(
  pair: ProvisionedPair & Pick<CollectionPair, 'job' | 'provisioner' | 'streamed'>,
  { signal }: Work,
  source: Schema,
  form: IndexForm,
): Promise<CheckResult & { layout: Layout | null }> {
  const { details, task, provisioner } = pair;
  const shape = await sourceShapeOf(task, pair.source.server, details, source.kind);
  const wanted = shape.mirroredKey;
  if (wanted === null && (await readSharding(pair.source.server, details.source, source.kind))?.key === null) {
    // The privilege can be taken away after the plan has seen it.
    const what = 'The user may not read the shard key at the source, which takes clusterMonitor or read on config.';
    const loss = lossNamed(pair.schemaTarget, 'shardKey', what, 'The destination stays as it is.');
    return { ...reportOf([loss], retryOf(pair)), layout: details.layout };
  }
  if (!wanted || !details.layout || !provisioner) return { problems: [], notes: [], layout: details.layout };
  const isCluster = pair.destination.server.capabilities.topology === 'sharded cluster';
  const provisioning = provisioningOf(task, wanted.fields[0]?.path);
  const present = (): ReturnType<Provisioner['layoutOf']> =>
    provisioner.layoutOf(details.destination, provisioning, true, shape);
  let layout = isCluster ? await present() : details.layout;
  let refusal: string | null = null;
  if (isCluster && !layout?.shardKey && movesData(pair.job) && !details.preparedLayout) {
    // Its index becomes unique only at the cut-over, whose last step this is, since sharding cannot be taken back.
    if (wanted.unique && (form === 'relaxed' || (pair.streamed && form !== 'final')))
      return { problems: [], notes: [], layout: details.layout };
    const planned = (await provisioner.layoutOf(details.destination, provisioning, false, shape)) ?? details.layout;
    const createCollection = (): Promise<CollectionInfo | null> =>
      readInfo(pair.destination.server, details.destination);
    refusal = await refusalOf(
      provisioner.create(createRequestOf(pair, source, { layout: planned, createCollection, signal })),
    );
    layout = await present();
  }
  const losses = isShardedBy(layout, wanted) ? [] : [shardKeyLoss(pair.schemaTarget, wanted, layout, refusal)];
  // A key that someone else has given it is theirs, and makes it a collection that is never dropped.
  return { ...reportOf(losses, retryOf(pair)), layout: losses.length > 0 ? details.layout : layout };
}

export function shardKeyLoss(
  target: CollectionPair['schemaTarget'],
  wanted: ShardKey,
  layout: Layout | null,
  refusal: string | null = null,
): ReturnType<typeof lossNamed> {
  const key = layout?.shardPattern ? shardKeyText(layout.shardPattern) : layout?.shardKey;
  const state = key ? `is sharded by ${key}` : `is not sharded${refusal ? `, and refused to be: ${refusal}` : ''}`;
  const what = `The source is sharded by ${shardKeyText(wanted)}, but the destination ${state}.`;
  return lossNamed(target, 'shardKey', what, 'The destination stays as it is.');
}
