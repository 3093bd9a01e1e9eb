import type { Work } from '../../engine/work.js';
import { isSmall } from '../../job/collection-record.js';
import { movesData } from '../../job/job.js';
import { DocferryError } from '../../messages/errors.js';
import { type CollectionInfo, readInfo, readSchema, withIndexes } from '../catalog/collections.js';
import { collationOf } from '../catalog/options.js';
import { hasExtraMeasurements } from '../compare/time-series.js';
import { noteSourcePosition } from '../compare/verified-positions.js';
import { hasDifferences } from '../compare/whole-collection.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { assertSameDestination } from '../job/destination-identity.js';
import type { ComparedPair, OwnershipPair, PairSides, SchemaPair } from '../job/pair-roles.js';
import type { SchemaTarget } from '../job/schema-target.js';
import type { Details, Layout } from '../mapping/details.js';
import { wouldPushOutOthers } from '../ownership/other-users.js';
import type { Provisioner } from '../platform/provisioner.js';
import { spareUnmigrated } from '../rollback/forward-records.js';
import { OTHER_BUCKETING } from '../schema/differences.js';
import { followSchema, noteFollowed } from '../schema/follow.js';
import { FollowedSchema } from '../schema/followed.js';
import { followIndexes, type IndexForm } from '../schema/indexes.js';
import { howToAccept, wholeLossOf } from '../schema/losses.js';
import { createDestination, wantedOptions } from '../schema/options.js';
import { createRequestOf, shardKeyIndexOf } from '../schema/provisioning.js';
import { optionPart, Refusals } from '../schema/refusals.js';

/** Creates the destination, and returns what is known of it then. */
export async function prepare(pair: CollectionPair, work: Work): Promise<Details> {
  const { details, job, provisioner } = pair;
  if (!movesData(job) && !pair.repairs) return details;
  if (movesData(job) && details.foreignOptions.includes('timeseries')) {
    throw new DocferryError('failed', OTHER_BUCKETING, 'Drop it there, then run docferry retry.');
  }
  // `plan` refuses those that it sees. The modifiers would pass over a bucket, and the filter would match none.
  if (details.kind === 'timeseries' && (pair.task.modifiers || pair.task.filter)) {
    throw new DocferryError(
      'failed',
      `${pair.names.source} is a time series, which moves as whole buckets and so cannot be filtered or modified.`,
      'Exclude it or give it a task of its own, then begin again with --restart.',
    );
  }
  await assertSameDestination(pair);
  // `plan` has said so for the collections that it saw, but one may appear at any time.
  if (await wouldPushOutOthers(pair)) {
    throw new DocferryError(
      'failed',
      `${pair.names.destination} is capped, and copying into it could push out the documents that it holds.`,
      'Drop or rename it there, then run docferry retry.',
    );
  }
  await spareUnmigrated(pair);
  if (movesData(job) && details.ownership === 'adopted' && !pair.finishedBefore) {
    await new FollowedSchema(pair).adopt();
  }
  // Without a comparison, the copy is the one read of the source.
  const verifiedAt = job.options.verify ? null : { source: await noteSourcePosition(pair), destination: null };
  const extraMeasurements = await wouldDeleteMeasurements(pair, work);
  const learnt = await (provisioner && details.layout
    ? provisioned(pair, provisioner, details.layout, work)
    : created(pair, work));
  return { ...details, verifiedAt, extraMeasurements, ...learnt };
}

/** A time series that cannot be created has nowhere to go, so it alone is blocked. */
function assertSeriesHeld(target: SchemaTarget, source: CollectionInfo, refusals: Refusals): void {
  if (source.kind !== 'timeseries') return;
  const known = wholeLossOf(target, source);
  if (known) throw new DocferryError('failed', known.what, `${howToAccept(known)} Then start the same command again.`);
  const refused = refusals.lossOf(optionPart('timeseries', wantedOptions(target, source)));
  if (refused) throw new DocferryError('failed', refused.what, 'Fix that and run docferry retry, or exclude it.');
}

/** An index on an empty collection needs no build, whose fixed cost would exceed a small collection's copy. */
export function indexesGoFirst({ job, size, details }: Pick<CollectionPair, 'details' | 'job' | 'size'>): boolean {
  return movesData(job) && isSmall(size) && details.ownership === 'owned' && !details.layout;
}

export async function buildIndexes(
  pair: SchemaPair & Pick<CollectionPair, 'meteredSender' | 'ordered' | 'size'>,
  work: Work,
): Promise<Pick<Details, 'refusals'>> {
  const { refusals } = (await followSchema(pair, work, earlyForm(pair.streamed))).learnt;
  return { refusals };
}

async function wouldDeleteMeasurements(
  pair: ComparedPair & Pick<CollectionPair, 'findings' | 'record'>,
  work: Work,
): Promise<boolean> {
  const { record, details } = pair;
  const mayOverwrite = record.permit && !record.permit.deletesExtra && details.destinationKind === 'timeseries';
  return Boolean(mayOverwrite) && (await hasDifferences(pair, work, 'different')) && hasExtraMeasurements(pair, work);
}

async function provisioned(
  pair: OwnershipPair & Pick<CollectionPair, 'jobStore' | 'schemaTarget' | 'size'>,
  provisioner: Provisioner,
  layout: Layout,
  { signal }: Work,
): Promise<Partial<Details>> {
  const { details, destination, schemaTarget } = pair;
  const source = await readSchema(pair.source.server, details.source);
  const refusals = new Refusals(schemaTarget);
  if (source) assertSeriesHeld(schemaTarget, source, refusals);
  if (source && wholeLossOf(schemaTarget, source)) return {};
  const shardKeyIndex = source && layout.shardPattern && shardKeyIndexOf(pair, source, layout.shardPattern);
  // It is built without its TTL, which is switched on only in an index that is on record as ours.
  if (shardKeyIndex && !details.preparedLayout) await new FollowedSchema(pair).add([shardKeyIndex], new Map());
  const createCollection = async (): Promise<CollectionInfo | null> =>
    (await createDestination(pair, refusals)).destination;
  const learnt =
    source && (await provisioner.create(createRequestOf(pair, source, { layout, createCollection, signal })));
  const { server } = destination;
  const info = server.capabilities.rationedCatalog ? null : await readInfo(server, details.destination);
  if (source && !info) assertSeriesHeld(schemaTarget, source, refusals);
  const collations = { ...details.collations, destination: collationOf(info) };
  return { ...learnt, collations, destinationUuid: info?.uuid ?? null, refusals: refusals.all() };
}

async function created(
  given: PairSides & Pick<CollectionPair, 'id' | 'jobStore' | 'schemaTarget' | 'withDetails'>,
  work: Work,
): Promise<Partial<Details>> {
  const refusals = new Refusals(given.schemaTarget);
  const { source, destination, created: isNew } = await createDestination(given, refusals);
  if (source && !destination) assertSeriesHeld(given.schemaTarget, source, refusals);
  const learnt = {
    collations: { source: collationOf(source), destination: collationOf(destination) },
    destinationKind: destination?.kind ?? null,
    destinationUuid: destination?.uuid ?? null,
  };
  const pair = given.withDetails({ ...learnt, refusals: refusals.all() });
  if (source && destination && isNew && (pair.streamed || indexesGoFirst(pair))) {
    // A collection that was just created has no indexes to read back.
    const schema = await withIndexes(pair.source.server, pair.details.source.database, source);
    const bare = { ...destination, indexes: [], unfinished: [] };
    await noteFollowed(pair, { source: schema, destination: bare });
    if (indexesGoFirst(pair))
      await followIndexes(pair, schema, bare, { form: earlyForm(pair.streamed), alteration: null, refusals });
  } else if (indexesGoFirst(pair)) {
    return { ...learnt, ...(await buildIndexes(pair, work)) };
  }
  return { ...learnt, refusals: refusals.all() };
}

/** TTL waits until the data is verified, and while streaming uniqueness waits for the cut-over. */
function earlyForm(streamed: boolean): IndexForm {
  return streamed ? 'relaxed' : 'unexpiring';
}
