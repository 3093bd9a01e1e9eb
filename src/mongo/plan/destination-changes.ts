import { mapConcurrently } from '../../batching/concurrency.js';
import type { Change } from '../../engine/engine.js';
import { type JobRecord, movesData } from '../../job/job.js';
import type { CollectionEvent } from '../../lifecycle/events.js';
import type { CollectionInfo } from '../catalog/collections.js';
import { collectionPair, type CollectionPair } from '../job/collection-pair.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext } from '../job/context.js';
import { isAnotherDestination } from '../job/destination-identity.js';
import type { SchemaPair } from '../job/pair-roles.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { Details, MongoRecord } from '../mapping/details.js';
import { FollowedSchema } from '../schema/followed.js';
import { isLeftOut } from '../schema/losses.js';
import { describe } from './describe.js';

/** Holds each record against the destination as it is now. One that was dropped or recreated begins again. */
export async function destinationChanges(context: EngineContext, job: JobRecord): Promise<Change<Details>[]> {
  // The records are read first, so that each collection that they know of is older than the listing.
  const catalogs = new CatalogCache(context);
  const records = (await context.jobStore.collections()).filter(({ state }) => state !== 'dropped');
  const changes = await mapConcurrently(
    records,
    CATALOG_READS_AT_ONCE,
    async (record): Promise<Change<Details> | null> => {
      const { id, details } = record;
      const destination = await catalogs.find(details.destinationServer, details.destination);
      const source = (): Promise<CollectionInfo | null> => catalogs.find(details.sourceServer, details.source);
      // The applier may have dropped and copied it again meanwhile, and then knows better.
      const provided = (stored: MongoRecord | null): boolean =>
        stored !== null && stored.state !== 'dropped' && stored.details.destinationUuid === details.destinationUuid;
      if (isAnotherDestination(details, destination)) {
        const sentence = `${record.destination} has been dropped or recreated at the destination.`;
        const event = async (): Promise<CollectionEvent<Details>> =>
          afterLoss(context, job, record, await source(), destination);
        return { id, kind: 'destination-replaced', sentence, event, provided };
      }
      // A time series that was blocked for want of `acceptLoss` leaves the job once the config has its name.
      const blocked = record.state === 'blocked' && !destination ? await source() : null;
      if (blocked && isLeftOut(schemaTargetOf(context, details), blocked))
        return { id, kind: 'noted', sentence: '', event: () => ({ type: 'dropped' }) };
      if (details.destinationUuid !== undefined) return null;
      return {
        id,
        kind: 'noted',
        sentence: '',
        event: () => adoption(collectionPair(context, job, record), destination),
        provided,
      };
    },
  );
  return changes.filter((it) => it !== null);
}

/** Claims, receipts and findings were about documents that are gone. */
export async function forgetDocuments(pair: SchemaPair & Pick<CollectionPair, 'findings' | 'receipts'>): Promise<void> {
  await pair.findings.clear();
  if (!movesData(pair.job)) return;
  await Promise.all([pair.claims.clear(), pair.receipts.clear(), new FollowedSchema(pair).clear()]);
}

async function afterLoss(
  context: EngineContext,
  job: JobRecord,
  record: MongoRecord,
  source: CollectionInfo | null,
  destination: CollectionInfo | null,
): Promise<CollectionEvent<Details>> {
  const { id, task, sourceServer, destinationServer, source: from, destination: to, notBefore } = record.details;
  const mapping = { id, task, sourceServer, destinationServer, source: from, destination: to };
  await forgetDocuments(collectionPair(context, job, record));
  if (!source) return { type: 'dropped' };
  const now = notBefore && ((await context.servers.get(sourceServer).now())?.position ?? null);
  // It is copied whatever the flags say, and what it holds is nobody's earlier copy.
  const flows = job.flows.map((flow) => ({ ...flow, copy: true }));
  const plan = await describe(context, { mapping, source, destination }, { flows, earlier: null, notBefore: now });
  return { type: 'listed', plan, details: { appeared: true } };
}

/** A record of format 1 names no destination, and takes the one that it finds. */
async function adoption(pair: CollectionPair, destination: CollectionInfo | null): Promise<CollectionEvent<Details>> {
  if (pair.streamed && destination) await new FollowedSchema(pair).adopt();
  // Who provisioned a collection was not recorded, so it is never dropped.
  const preparedLayout = pair.details.layout !== null;
  return { type: 'learned', details: { destinationUuid: destination?.uuid ?? null, preparedLayout } };
}
