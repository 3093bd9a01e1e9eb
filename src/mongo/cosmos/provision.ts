import type { EncodableFields } from '../../bson/build.js';
import { rawDocument } from '../../bson/build.js';
import { fieldOf } from '../../bson/elements.js';
import { DocferryError } from '../../model/errors.js';
import { classifyMongoError } from '../connection/errors.js';
import type { Server } from '../connection/server.js';
import { patiently } from '../connection/throttling.js';
import type { Details, Route } from '../route.js';
import { indexName, readSchema } from '../schema/catalog.js';
import { fittedIndexes } from '../schema/indexes.js';
import { createDestination } from '../schema/options.js';
import { isOn } from '../schema/settings.js';
import { recordBoost } from './boosts.js';
import type { Layout, Order } from './layout.js';
import { layoutOf, orderFor, uniquesOf } from './layout.js';
import { fittingOf } from './losses.js';
import type { Holder } from './offers.js';
import { change, describeHolder, exists, fieldsOf, titleOf } from './offers.js';
import { assertLossesAccepted } from './schema-fit.js';

const ID_INDEX = { key: { _id: 1 }, name: '_id_1' };
const KEEP_FOR_EVER = -1;

/** Creates a destination in Cosmos DB, and reads back how it stands. Returns what the record must learn. */
export async function provision(route: Route, layout: Layout, signal: AbortSignal): Promise<Partial<Details>> {
  const { details, task } = route;
  const { server } = route.destination;
  const source = await readSchema(route.source.server, details.source);
  if (!source) return {};
  assertLossesAccepted(fittingOf(route), source);
  if (!server.dialect.requestUnits) {
    const { destination } = await createDestination(route);
    if (details.destinationKind === null && layout.shardKey && source.kind !== 'view')
      await shard(route, layout.shardKey);
    return { destinationKind: destination?.kind === 'view' ? 'view' : 'collection' };
  }

  const { provisioning } = task.destination;
  const uniques = fittedIndexes(route, source).filter((index) => isOn(fieldOf(index, 'unique')));
  const database = { database: details.destination.database, collection: null };
  const [shared, order] = [orderFor(provisioning, database), orderFor(provisioning, details.destination)];
  // A collection with throughput of its own has no use for the database's boost, and so would never lower it.
  if (shared) await createOnce(route, database, order ? unboosted(shared) : shared, {}, signal);
  const fields = {
    shardKey: provisioning.shardKey ?? undefined,
    // With continuous backup, this is the only way to a unique index.
    indexes: uniques.length > 0 ? [ID_INDEX, ...uniques.map(rawDocument)] : undefined,
    analyticalStorageTtl: provisioning.enableAnalyticalStore ? KEEP_FOR_EVER : undefined,
  };
  const created = await createOnce(route, details.destination, order, fields, signal);
  const actual = (await layoutOf(server, details.destination, provisioning, true)) ?? layout;
  const isNew = details.destinationKind === null;
  if (isNew && actual.shardKey !== provisioning.shardKey) {
    throw mismatch(details.destination, `the shard key ${actual.shardKey ?? 'none'}`, provisioning.shardKey ?? 'none');
  }
  if (created && order && (actual.shared || actual.throughput !== order.copy.throughput)) {
    throw mismatch(details.destination, `${actual.throughput ?? 'no'} RU/s`, String(order.copy.throughput));
  }

  const present = await uniquesOf(server, details.destination);
  const missing = uniques.filter((index) => !present.includes(indexName(index)));
  if (missing.length > 0) {
    const { database, collection } = details.destination;
    await server.change(database, { createIndexes: collection, indexes: missing.map(rawDocument) });
  }
  // What was read back is the boost, not what it will be lowered to.
  const throughput = isNew && layout.shared === actual.shared ? layout.throughput : actual.throughput;
  const fixedUniques = [...present, ...missing.map(indexName)];
  return { destinationKind: 'collection', layout: { ...actual, throughput, fixedUniques } };
}

/** Returns whether this call created it. */
async function createOnce(
  route: Route,
  holder: Holder,
  order: Order | null,
  fields: EncodableFields,
  signal: AbortSignal,
): Promise<boolean> {
  const { server } = route.destination;
  if (await exists(server, holder)) return false;
  if (order) await recordBoost(route.context, server, holder, order);
  try {
    await patiently(() => change(server, 'Create', holder, { ...fields, ...fieldsOf(order?.copy ?? null) }), {
      signal,
    });
  } catch (error) {
    const { passing, message } = classifyMongoError(error);
    if (passing || signal.aborted) throw error;
    // The code for "exists already" is not documented, and another collection's step may have come first.
    if (await exists(server, holder)) return false;
    const analytical = fields.analyticalStorageTtl
      ? ' For an analytical store, the account needs Synapse Link; or create the collection in the Azure portal.'
      : '';
    throw new DocferryError(
      'failed',
      `Cosmos DB refused to create ${titleOf(holder)}: ${message}`,
      `Check the destination's throughput and shardKey against the account's limits, then run again.${analytical}`,
    );
  }
  if (holder.collection === null) await checkDatabase(server, holder, order?.copy.throughput);
  return true;
}

function unboosted({ copy, asked }: Order): Order {
  return { copy: { ...copy, throughput: asked }, resting: asked, asked };
}

async function checkDatabase(server: Server, holder: Holder, wanted: number | undefined): Promise<void> {
  const actual = (await describeHolder(server, holder))?.offer?.throughput;
  if (actual !== wanted) throw mismatch(holder, `${actual ?? 'no'} RU/s`, String(wanted));
}

/** Repeating it with the same key is harmless. */
async function shard({ destination, record }: Route, shardKey: string): Promise<void> {
  await destination.server.command('admin', { shardCollection: record.destination, key: { [shardKey]: 'hashed' } });
}

function mismatch(holder: Holder, actual: string, wanted: string): DocferryError {
  return new DocferryError(
    'failed',
    `${titleOf(holder)} has ${actual}, although it was to be created with ${wanted}.`,
    'Drop it while it is empty, or create it in the Azure portal, then run again.',
  );
}
