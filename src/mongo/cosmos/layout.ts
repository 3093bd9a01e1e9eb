import { fieldOf } from '../../bson/elements.js';
import type { Provisioning } from '../../model/mongo-spec.js';
import type { Server } from '../connection/server.js';
import { Collection } from '../data/collection.js';
import type { Namespace } from '../namespace.js';
import { indexName, listIndexes } from '../schema/catalog.js';
import { isOn } from '../schema/settings.js';
import type { Holder, Offer } from './offers.js';
import { describeHolder, floorOf, PARTITION_RU } from './offers.js';

/** What an RU account gives a collection that is created without a figure. */
const DEFAULT_THROUGHPUT = 400;

/** How a collection stands, or will stand, in Cosmos DB. It is kept in the record, since catalog reads are rationed. */
export type Layout = {
  shardKey: string | null;
  maxDocumentBytes: number;
  /** The unique indexes that it has, once it can take no more; null while it can. */
  fixedUniques: string[] | null;
  /** RU/s after the copy and during it; null where none are provisioned. */
  throughput: number | null;
  copyThroughput: number | null;
  autoscale: boolean;
  /** The throughput is the database's. */
  shared: boolean;
};

/** The config's figures for a new collection or database. `resting` is what it can be lowered to after `copy`. */
export type Order = { copy: Offer; resting: number; asked: number };

export function orderFor(provisioning: Provisioning, { collection }: Holder): Order | null {
  const [asked, boost, scaling] =
    collection === null
      ? [provisioning.databaseThroughput, provisioning.databaseMigrationThroughput, provisioning.databaseScaling]
      : [provisioning.throughput, provisioning.migrationThroughput, provisioning.scaling];
  if (asked === null && boost === null) return null;
  const autoscale = scaling === 'AUTOSCALE';
  const wanted = asked ?? floorOf(autoscale);
  const throughput = Math.max(wanted, boost ?? 0);
  const resting = Math.min(throughput, Math.max(wanted, floorOf(autoscale, throughput)));
  return { copy: { throughput, autoscale }, resting, asked: wanted };
}

export function boostAskedFor(provisioning: Provisioning, { collection }: Holder): number {
  return (collection === null ? provisioning.databaseMigrationThroughput : provisioning.migrationThroughput) ?? 0;
}

/** More would split partitions, which takes hours, during which the throughput cannot be lowered again. */
export function instantLimit(highest: number): number {
  return Math.ceil(highest / PARTITION_RU) * PARTITION_RU;
}

/** Null for a server that is not Cosmos DB. */
export async function layoutOf(
  server: Server,
  namespace: Namespace,
  provisioning: Provisioning,
  exists: boolean,
): Promise<Layout | null> {
  const { shardKeys, requestUnits, maxDocumentBytes } = server.dialect;
  if (!shardKeys) return null;
  const unmetered = { throughput: null, copyThroughput: null, autoscale: false, shared: false };
  const planned: Layout = { shardKey: provisioning.shardKey, maxDocumentBytes, fixedUniques: null, ...unmetered };
  if (!requestUnits) return planned;

  const actual = exists ? await describeHolder(server, namespace) : null;
  const own = actual
    ? actual.offer && asItStands(actual.offer, provisioning, namespace)
    : asOrdered(provisioning, namespace);
  const fallback = actual ? {} : { throughput: DEFAULT_THROUGHPUT, copyThroughput: DEFAULT_THROUGHPUT };
  const rates = own ?? (await sharedRates(server, namespace, provisioning)) ?? fallback;
  if (!actual) return { ...planned, ...rates };
  return {
    ...planned,
    ...rates,
    shardKey: actual.shardKey,
    maxDocumentBytes: actual.maxDocumentBytes ?? maxDocumentBytes,
    fixedUniques: (await new Collection(server, namespace).isEmpty()) ? null : await uniquesOf(server, namespace),
  };
}

export async function uniquesOf(server: Server, namespace: Namespace): Promise<string[]> {
  const indexes = (await listIndexes(server, namespace)) ?? [];
  return indexes.filter((index) => isOn(fieldOf(index, 'unique'))).map(indexName);
}

type Rates = Pick<Layout, 'throughput' | 'copyThroughput' | 'autoscale' | 'shared'>;

function asOrdered(provisioning: Provisioning, holder: Holder): Rates | null {
  const order = orderFor(provisioning, holder);
  if (!order) return null;
  const { throughput: copyThroughput, autoscale } = order.copy;
  return { throughput: order.resting, copyThroughput, autoscale, shared: holder.collection === null };
}

function asItStands({ throughput, autoscale }: Offer, provisioning: Provisioning, holder: Holder): Rates {
  const copyThroughput = Math.max(throughput, Math.min(boostAskedFor(provisioning, holder), instantLimit(throughput)));
  return { throughput, copyThroughput, autoscale, shared: holder.collection === null };
}

const DATABASE_REMEMBERED_MS = 2000;
const databases = new WeakMap<Server, Map<string, { at: number; described: ReturnType<typeof describeHolder> }>>();

async function sharedRates(server: Server, { database }: Namespace, provisioning: Provisioning): Promise<Rates | null> {
  const holder = { database, collection: null };
  const known = databases.get(server) ?? new Map<string, never>();
  let seen = known.get(database);
  if (!seen || performance.now() - seen.at > DATABASE_REMEMBERED_MS) {
    seen = { at: performance.now(), described: describeHolder(server, holder) };
    databases.set(server, new Map([...known, [database, seen]]));
  }
  const actual = await seen.described;
  return actual ? actual.offer && asItStands(actual.offer, provisioning, holder) : asOrdered(provisioning, holder);
}
