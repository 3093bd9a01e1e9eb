/** What a rollback learns from the records of the migration that it undoes. */
import { identityOf } from '../../bson/keys.js';
import type { Finding } from '../../job/findings.js';
import { isStreamed } from '../../job/job.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { FOREIGN } from '../../store/claims.js';
import { digestOf } from '../../store/digest.js';
import { indexName } from '../catalog/collections.js';
import type { Position } from '../connection/position.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { CatalogCache, EngineContext, JobTopology } from '../job/context.js';
import { keysOf } from '../job/mapped-document.js';
import type { PairSides } from '../job/pair-roles.js';
import type { Details, MongoRecord } from '../mapping/details.js';
import { type ListedMapping, mappingId, type NamespaceMapping } from '../mapping/scope.js';
import { type Task, taskAt } from '../mapping/tasks.js';
import { acceptance } from '../modifiers/index.js';
import { keptMissingLoss } from './losses.js';

type ReturningPair = Pick<CollectionPair, 'job' | 'migrationStore' | 'names'>;

/** Notes each destination's position, from which an online rollback can follow it. The first note is kept. */
export async function noteCutoverPositions({
  spec,
  servers,
  jobStore,
}: JobTopology & Pick<EngineContext, 'jobStore'>): Promise<void> {
  for (const label of new Set(spec.tasks.map(({ destination }) => destination.server))) {
    const now = await servers.get(label).now();
    if (now) await jobStore.update<Position>('marks', positionId(label), (noted) => (noted ? null : now.position));
  }
}

export function cutoverPosition(
  { migrationStore }: Pick<EngineContext, 'migrationStore'>,
  label: string,
): Promise<Position | null> {
  return migrationStore.read('marks', positionId(label));
}

/** The migration's record of this mapping of the way back. Null unless a rollback leads to the old source. */
export async function forwardDetailsOf(
  context: Pick<EngineContext, 'kind' | 'migrationStore' | 'spec'>,
  back: NamespaceMapping,
): Promise<Details | null> {
  if (context.kind !== 'rollback' || !taskAt(context.spec, back.task).toSource) return null;
  const id = mappingId(back.destinationServer, back.destination, back.sourceServer, back.source);
  return (await context.migrationStore.collection(id))?.details ?? null;
}

/** The names of the indexes that the migration had moved. */
export function movedIndexesOf({ indexCreation }: Task, forward: Details | null, atOldSource: Buffer[]): string[] {
  // Format 1 did not record them.
  const all = indexCreation === 'ALL_INDEXES' ? atOldSource.map(indexName) : [];
  return forward ? (forward.movedIndexes ?? all) : [];
}

/** The collections that were migrated and have been dropped or renamed since, while the old source still has them. */
export async function vanishedCollections(
  context: JobTopology & Pick<EngineContext, 'migrationStore'>,
  catalogs: CatalogCache,
): Promise<ListedMapping[]> {
  const vanished = new Map<string, ListedMapping>();
  for (const { details } of await migratedCollections(context)) {
    const { destinationServer, destination, destinationUuid, destinationKind } = details;
    // A view that the destination refused was never there.
    if (destinationKind === null || (await catalogs.find(destinationServer, destination))) continue;
    for (const mapping of context.scope.mappingsFrom(destinationServer, destination)) {
      const old = taskAt(context.spec, mapping.task).toSource
        ? await catalogs.find(mapping.destinationServer, mapping.destination)
        : null;
      if (old)
        vanished.set(mapping.id, {
          mapping,
          source: { ...old, name: destination.collection, uuid: destinationUuid ?? 'unknown' },
          destination: old,
        });
    }
  }
  return [...vanished.values()];
}

export async function migratedCollections({
  migrationStore,
}: Pick<EngineContext, 'migrationStore'>): Promise<MongoRecord[]> {
  return (await migrationStore.collections()).filter(({ state }) => state !== 'dropped');
}

function positionId(label: string): string {
  return `position.${digestOf(label)}`;
}

/** A rollback takes what its source lacks for deleted. Documents that may never have got there are not its to delete. */
export async function spareUnmigrated(pair: ReturningPair & Pick<CollectionPair, 'claims'>): Promise<void> {
  for await (const findings of unmigratedFindings(pair))
    await pair.claims.stake(keysOf(findings).map(identityOf), FOREIGN);
}

/** A document that the migration found missing may have been deleted by the application, so keeping it is no proof. */
export async function keptMissing(
  pair: ReturningPair & PairSides & Pick<CollectionPair, 'task'>,
): Promise<CheckResult> {
  let count = 0;
  for await (const findings of unmigratedFindings(pair)) {
    const keys = keysOf(findings.filter(({ kind }) => kind === 'missing'));
    const [old, live] = await Promise.all([pair.destination.existing(keys), pair.source.existing(keys)]);
    count += [...old].filter((identity) => !live.has(identity)).length;
  }
  const loss = keptMissingLoss(pair.task, pair.names.destination, count);
  if (count === 0) return { problems: [], notes: [] };
  return loss.accepted
    ? { problems: [], notes: [`Accepted loss ${loss.name}. ${loss.then}`] }
    : { problems: [`${loss.what} ${acceptance(loss)}`], notes: [] };
}

async function* unmigratedFindings({ migrationStore, job, names }: ReturningPair): AsyncGenerator<Finding[]> {
  if (job.kind !== 'rollback') return;
  const [migration, records] = await Promise.all([migrationStore.job(), migrationStore.collections()]);
  for (const record of records.filter((it) => it.source === names.destination && it.destination === names.source)) {
    // A cut-over passes over a missing document only when it is told that the application has deleted it.
    const isDeleted = migration?.state === 'completed' && isStreamed(migration, record);
    for await (const page of migrationStore.findingsOf(record.id).pages()) {
      yield page
        .map(({ value }) => value)
        .filter(({ kind }) => kind === 'rejected' || (kind === 'missing' && !isDeleted));
    }
  }
}
