import { type EncodableFields, rawDocument } from '../../../bson/build.js';
import { DocferryError } from '../../../messages/errors.js';
import { PROVISIONING_KEYS } from '../../../spec/mongo-spec.js';
import { indexName } from '../../catalog/collections.js';
import { classifyMongoError, explanationOf, unlessRefused } from '../../connection/errors.js';
import type { Namespace } from '../../connection/namespace.js';
import { patiently } from '../../connection/retry.js';
import type { Server } from '../../connection/server.js';
import type { Details } from '../../mapping/details.js';
import type { CreateRequest, Provisioner } from '../../platform/provisioner.js';
import { createIndexes } from '../../schema/requests.js';
import { recordBoost } from './boosts.js';
import { layoutOf, orderFor, provisioningProblems, type ThroughputOrder, uniquesOf } from './layout.js';
import { change, describeOwner, exists, fieldsOf, type ThroughputOwner, titleOf } from './offers.js';

const ID_INDEX = { key: { _id: 1 }, name: '_id_1' };
const KEEP_FOR_EVER = -1;

export function ruProvisioner(server: Server): Provisioner {
  return {
    keys: PROVISIONING_KEYS,
    layoutOf: (namespace, provisioning, exists) => layoutOf(server, namespace, provisioning, exists),
    create: (request) => provision(server, request),
    check: (details, provisioning) => provisioningProblems(server, details, provisioning),
    indexBuildProgress: (namespace) => indexBuildProgress(server, namespace),
  };
}

async function provision(server: Server, request: CreateRequest): Promise<Partial<Details>> {
  const { details, layout, provisioning, uniqueIndexes: uniques } = request;
  const database = { database: details.destination.database, collection: null };
  const [shared, order] = [orderFor(provisioning, database), orderFor(provisioning, details.destination)];
  // A collection with throughput of its own has no use for the database's boost, and so would never lower it.
  if (shared) await createOnce(server, request, database, order ? unboosted(shared) : shared, {});
  const fields = {
    shardKey: provisioning.shardKey ?? undefined,
    // With continuous backup, this is the only way to a unique index.
    indexes: uniques.length > 0 ? [ID_INDEX, ...uniques.map(rawDocument)] : undefined,
    analyticalStorageTtl: provisioning.enableAnalyticalStore ? KEEP_FOR_EVER : undefined,
  };
  const create = (some: EncodableFields): Promise<boolean> =>
    createOnce(server, request, details.destination, order, some);
  // One unique index that is refused must not keep the documents from arriving.
  const created = await create(fields).catch((error: unknown) => {
    if (!fields.indexes || !(error instanceof DocferryError)) throw error;
    return create({ ...fields, indexes: undefined });
  });
  const actual = await layoutOf(server, details.destination, provisioning, true);
  const isNew = details.destinationKind === null;
  if (isNew && actual.shardKey !== provisioning.shardKey) {
    throw mismatch(details.destination, `the shard key ${actual.shardKey ?? 'none'}`, provisioning.shardKey ?? 'none');
  }
  if (created && order && (actual.shared || actual.throughput !== order.copy.throughput)) {
    throw mismatch(details.destination, `${actual.throughput ?? 'no'} RU/s`, String(order.copy.throughput));
  }

  const present = await uniquesOf(server, details.destination);
  const missing = uniques.filter((index) => !present.includes(indexName(index)));
  const refused = (await createIndexes(server, details.destination, missing)).map(({ part }) => part);
  // What was read back is the boost, not what it will be lowered to.
  const throughput = isNew && layout.shared === actual.shared ? layout.throughput : actual.throughput;
  const fixedUniques = [...present, ...missing.filter((index) => !refused.includes(index)).map(indexName)];
  return { destinationKind: 'collection', layout: { ...actual, throughput, fixedUniques } };
}

/** Returns whether this call created it. */
async function createOnce(
  server: Server,
  { jobStore, signal }: Pick<CreateRequest, 'jobStore' | 'signal'>,
  owner: ThroughputOwner,
  order: ThroughputOrder | null,
  fields: EncodableFields,
): Promise<boolean> {
  if (await exists(server, owner)) return false;
  if (order) await recordBoost(server, jobStore, owner, order);
  try {
    await patiently(() => change(server, 'Create', owner, { ...fields, ...fieldsOf(order?.copy ?? null) }), {
      signal,
    });
  } catch (error) {
    const { passing, message } = classifyMongoError(error);
    if (passing || signal.aborted) throw error;
    // The code for "exists already" is not documented, and another collection's step may have come first.
    if (await exists(server, owner)) return false;
    const analytical = fields.analyticalStorageTtl
      ? ' For an analytical store, the account needs Synapse Link; or create the collection in the Azure portal.'
      : '';
    throw new DocferryError(
      'failed',
      `Cosmos DB refused to create ${titleOf(owner)}: ${message}`,
      explanationOf(error)?.remedy ??
        `Check the destination's throughput and shardKey against the account's limits, then run again.${analytical}`,
    );
  }
  if (owner.collection === null) await checkDatabase(server, owner, order?.copy.throughput);
  return true;
}

function unboosted({ copy, asked }: ThroughputOrder): ThroughputOrder {
  return { copy: { ...copy, throughput: asked }, resting: asked, asked };
}

async function checkDatabase(server: Server, owner: ThroughputOwner, wanted: number | undefined): Promise<void> {
  const actual = (await describeOwner(server, owner))?.offer?.throughput;
  if (actual !== wanted) throw mismatch(owner, `${actual ?? 'no'} RU/s`, String(wanted));
}

function mismatch(owner: ThroughputOwner, actual: string, wanted: string): DocferryError {
  return new DocferryError(
    'failed',
    `${titleOf(owner)} has ${actual}, although it was to be created with ${wanted}.`,
    'Drop it while it is empty, or create it in the Azure portal, then run again.',
  );
}

interface Operations {
  inprog?: { progress?: { done?: number; total?: number } }[];
}

/** An index is listed from the moment that it is asked for. Only `currentOp` tells that it cannot be used yet. */
async function indexBuildProgress(server: Server, { database, collection }: Namespace): Promise<number | null> {
  const command = { currentOp: 1, 'command.createIndexes': collection, 'command.$db': database };
  const [build] = (await unlessRefused(server.command<Operations>('admin', command)))?.inprog ?? [];
  if (!build) return null;
  return Math.floor((100 * Number(build.progress?.done ?? 0)) / Number(build.progress?.total || 100));
}
