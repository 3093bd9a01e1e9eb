import { fieldOf } from '../../../bson/elements.js';
import type { Provisioning } from '../../../spec/mongo-spec.js';
import { indexName, listIndexes } from '../../catalog/collections.js';
import { isOn } from '../../catalog/settings.js';
import type { Namespace } from '../../connection/namespace.js';
import type { Server } from '../../connection/server.js';
import type { Details, Layout } from '../../mapping/details.js';
import { CollectionReader } from '../../read/collection-reader.js';
import { plannedLayout } from '../cosmos-common/rules.js';
import { describeOwner, floorOf, type Offer, PARTITION_RU, type ThroughputOwner } from './offers.js';

/** What an RU account gives a collection that is created without a figure. */
const DEFAULT_THROUGHPUT = 400;

/** The config's figures for a new collection or database. `resting` is what it can be lowered to after `copy`. */
export type ThroughputOrder = { copy: Offer; resting: number; asked: number };

export function orderFor(provisioning: Provisioning, { collection }: ThroughputOwner): ThroughputOrder | null {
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

export function boostAskedFor(provisioning: Provisioning, { collection }: ThroughputOwner): number {
  return (collection === null ? provisioning.databaseMigrationThroughput : provisioning.migrationThroughput) ?? 0;
}

/** More would split partitions, which takes hours, during which the throughput cannot be lowered again. */
export function instantLimit(highest: number): number {
  return Math.ceil(highest / PARTITION_RU) * PARTITION_RU;
}

export async function layoutOf(
  server: Server,
  namespace: Namespace,
  provisioning: Provisioning,
  exists: boolean,
): Promise<Layout> {
  const planned = plannedLayout(server, provisioning);

  const actual = exists ? await describeOwner(server, namespace) : null;
  const own = actual
    ? actual.offer && asItIs(actual.offer, provisioning, namespace)
    : asOrdered(provisioning, namespace);
  const fallback = actual ? {} : { throughput: DEFAULT_THROUGHPUT, copyThroughput: DEFAULT_THROUGHPUT };
  const rates = own ?? (await sharedRates(server, namespace, provisioning)) ?? fallback;
  if (!actual) return { ...planned, ...rates };
  return {
    ...planned,
    ...rates,
    shardKey: actual.shardKey,
    maxDocumentBytes: actual.maxDocumentBytes ?? planned.maxDocumentBytes,
    fixedUniques: (await new CollectionReader(server, namespace).isEmpty()) ? null : await uniquesOf(server, namespace),
  };
}

/** Any other throughput than the default may be an operator's choice, and is left alone. */
export async function provisioningProblems(
  server: Server,
  { destination, layout, preparedLayout }: Details,
  provisioning: Provisioning,
): Promise<string[]> {
  const actual = layout && (await describeOwner(server, destination));
  if (!actual) return [];
  const asked = preparedLayout ? null : orderFor(provisioning, destination);
  const isDefault =
    actual.offer === null || (actual.offer.throughput === DEFAULT_THROUGHPUT && !actual.offer.autoscale);
  const lacks = [
    ...(actual.shardKey !== layout.shardKey && layout.shardKey ? [`the shard key ${layout.shardKey}`] : []),
    ...(asked && asked.resting !== DEFAULT_THROUGHPUT && isDefault ? [`${asked.resting} RU/s`] : []),
  ];
  const remedy = 'It may have been dropped, and recreated by a write. Drop it there, and run again.';
  return lacks.length > 0 ? [`The destination was to have ${lacks.join(' and ')}, and has not. ${remedy}`] : [];
}

export async function uniquesOf(server: Server, namespace: Namespace): Promise<string[]> {
  const indexes = (await listIndexes(server, namespace)) ?? [];
  return indexes.filter((index) => isOn(fieldOf(index, 'unique'))).map(indexName);
}

type Rates = Pick<Layout, 'throughput' | 'copyThroughput' | 'autoscale' | 'shared'>;

function asOrdered(provisioning: Provisioning, owner: ThroughputOwner): Rates | null {
  const order = orderFor(provisioning, owner);
  if (!order) return null;
  const { throughput: copyThroughput, autoscale } = order.copy;
  return { throughput: order.resting, copyThroughput, autoscale, shared: owner.collection === null };
}

function asItIs({ throughput, autoscale }: Offer, provisioning: Provisioning, owner: ThroughputOwner): Rates {
  const copyThroughput = Math.max(throughput, Math.min(boostAskedFor(provisioning, owner), instantLimit(throughput)));
  return { throughput, copyThroughput, autoscale, shared: owner.collection === null };
}

const DATABASE_REMEMBERED_MS = 2000;
const databases = new WeakMap<Server, Map<string, { at: number; described: ReturnType<typeof describeOwner> }>>();

async function sharedRates(server: Server, { database }: Namespace, provisioning: Provisioning): Promise<Rates | null> {
  const owner = { database, collection: null };
  const known = databases.get(server) ?? new Map<string, never>();
  let seen = known.get(database);
  if (!seen || performance.now() - seen.at > DATABASE_REMEMBERED_MS) {
    seen = { at: performance.now(), described: describeOwner(server, owner) };
    databases.set(server, new Map([...known, [database, seen]]));
  }
  const actual = await seen.described;
  return actual ? actual.offer && asItIs(actual.offer, provisioning, owner) : asOrdered(provisioning, owner);
}
