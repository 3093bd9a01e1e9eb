import { movesData } from '../../job/job.js';
import type { Flow } from '../../spec/common-spec.js';
import { indexName, withIndexes } from '../catalog/collections.js';
import { differingOptions, isModifiable, optionsOf } from '../catalog/options.js';
import { unlessRefused } from '../connection/errors.js';
import { sourceOf } from '../job/collection-pair.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { isSameDestination } from '../job/destination-identity.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { transformOf } from '../job/transform.js';
import type { Details, Ownership } from '../mapping/details.js';
import type { ListedMapping } from '../mapping/scope.js';
import { taskAt } from '../mapping/tasks.js';
import { rewritesId } from '../modifiers/index.js';
import { holdsSourceKeys } from '../ownership/existing.js';
import { CollectionReader } from '../read/collection-reader.js';
import { forwardDetailsOf, movedIndexesOf } from '../rollback/forward-records.js';
import { wantedOptions } from '../schema/options.js';
import { optionPart } from '../schema/refusals.js';

type Occupancy = Pick<
  Details,
  | 'ownership'
  | 'foreignOptions'
  | 'foreignIndexes'
  | 'foreignDocuments'
  | 'existing'
  | 'preparedOptions'
  | 'lesserSource'
>;

type Context = JobTopology & Pick<EngineContext, 'kind' | 'migrationStore'>;

export async function occupancyOf(context: Context, found: ListedMapping, flows: Flow[]): Promise<Occupancy> {
  const { mapping, source, destination } = found;
  const vacant: Occupancy = { ownership: 'owned', foreignOptions: [], foreignIndexes: [], foreignDocuments: 0 };
  // Others may write there at any time, so docferry claims what it writes from the start.
  const { existingDocuments } = taskAt(context.spec, mapping.task);
  const expectsOthers = context.kind === 'migrate' && existingDocuments === 'others' && source.kind === 'collection';
  if (!destination || context.kind === 'guardrail') return expectsOthers ? { ...vacant, ownership: 'shared' } : vacant;
  const server = context.servers.get(mapping.destinationServer);
  const documents = new CollectionReader(server, mapping.destination, { kind: destination.kind });
  if (!movesData(context)) {
    // Another tool's work is expected to have the source's schema, and nothing shows whose its other documents are.
    if (destination.kind === 'view') return vacant;
    return { ...vacant, existing: 'source-keys', foreignDocuments: Math.max(1, await documents.estimatedCount()) };
  }
  const empty = destination.kind === 'view' || (await documents.isEmpty());
  const copies = Boolean(flows[mapping.task]?.copy);
  const held = empty || context.kind === 'rollback' ? {} : await heldDocuments(context, found, documents, copies);
  const updates = context.kind === 'rollback' || !copies || existingDocuments === 'earlier-copy';
  const ownership: Ownership = empty && !expectsOthers ? 'owned' : updates && !empty ? 'adopted' : 'shared';
  const differing = differingOptions(wantedOptions(schemaTargetOf(context, mapping), source), destination);
  if (ownership === 'adopted') {
    // The destination is an earlier copy, so its schema follows the source's. What it has besides is left alone.
    const sourceIndexes = (
      await withIndexes(context.servers.get(mapping.sourceServer), mapping.source.database, source)
    ).indexes;
    const { indexes } = await withIndexes(server, mapping.destination.database, destination);
    // This source may have held only part of this schema, so it is no model for it.
    if (!context.servers.get(mapping.sourceServer).capabilities.holdsAnySchema) {
      return { ...vacant, ...held, ownership, foreignOptions: differing, foreignIndexes: indexes.map(indexName) };
    }
    const forward = await forwardDetailsOf(context, mapping);
    // What the migration lost, or found prepared at its destination, never came from here and says nothing against it.
    const lost = [...(forward?.lostParts ?? []), ...(forward?.foreignIndexes ?? []).map((name) => `index:${name}`)];
    const isLost = (option: string): boolean =>
      lost.includes(optionPart(option, optionsOf(destination)).part) ||
      Boolean(forward?.foreignOptions.includes(option));
    // An online rollback also drops the indexes that have been dropped since the cut-over.
    const moved = flows[mapping.task]?.capture
      ? movedIndexesOf(taskAt(context.spec, mapping.task), forward, indexes)
      : [];
    const followed = new Set([...sourceIndexes.map(indexName), ...moved]);
    return {
      ...vacant,
      ...held,
      ownership,
      foreignOptions: differing.filter((name) => !isModifiable(name) || isLost(name)),
      foreignIndexes: indexes.map(indexName).filter((name) => !followed.has(name) || lost.includes(`index:${name}`)),
      lesserSource: lost.length > 0,
    };
  }
  // An empty collection is given the options that it lacks, where the server can add them.
  const own = optionsOf(destination);
  const canAdd = (name: string): boolean =>
    empty && !own.has(name) && isModifiable(name) && name !== 'size' && name !== 'max' && name !== 'timeseries';
  return {
    ownership,
    preparedOptions: [...own.keys()],
    foreignOptions: differing.filter((name) => !canAdd(name)),
    foreignIndexes: (await withIndexes(server, mapping.destination.database, destination)).indexes.map(indexName),
    foreignDocuments: 0,
    ...held,
  };
}

async function heldDocuments(
  context: Context,
  { mapping, source, destination }: ListedMapping,
  documents: CollectionReader,
  copies: boolean,
): Promise<Pick<Details, 'existing' | 'foreignDocuments'>> {
  const foreignDocuments = Math.max(1, await documents.estimatedCount());
  const earlier = (await context.migrationStore.replacedCollection(mapping.id))?.details;
  if (earlier && isSameDestination(earlier, destination)) {
    const wasEmpty = earlier.foreignDocuments === 0 && earlier.ownership !== 'adopted';
    if (wasEmpty) return { foreignDocuments, existing: 'own-copy' };
    // Its claims still tell its documents from the others, whose number is all that can where keys are rewritten.
    if (earlier.existing) return { foreignDocuments: earlier.foreignDocuments, existing: earlier.existing };
  }
  // Without a copy the destination is expected to be one. Measurements have no keys to go by.
  if (!copies || source.kind === 'timeseries') return { foreignDocuments, existing: 'source-keys' };
  const { modifiers } = taskAt(context.spec, mapping.task);
  const rewriteKeys = modifiers && rewritesId(modifiers) ? transformOf(context.spec, mapping) : null;
  // The checks that follow name a missing privilege.
  const overlaps = await unlessRefused(holdsSourceKeys(sourceOf(context, mapping), documents, rewriteKeys));
  return { foreignDocuments, existing: overlaps ? 'source-keys' : 'unrelated' };
}
