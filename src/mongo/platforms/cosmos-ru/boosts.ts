/** Raised throughput costs money. Each boost is recorded before it is set, so that any later process can lower it. */
import { mapConcurrently } from '../../../batching/concurrency.js';
import { DocferryError } from '../../../messages/errors.js';
import { digestOf } from '../../../store/digest.js';
import type { JobPartitions } from '../../../store/job-partitions.js';
import type { JobStore } from '../../../store/job-store.js';
import { classifyError, textOfError } from '../../connection/errors.js';
import { patiently } from '../../connection/retry.js';
import type { Server } from '../../connection/server.js';
import type { Details, MongoRecord } from '../../mapping/details.js';
import type { MeteredCollection } from '../../platform/metering.js';
import { boostAskedFor, instantLimit, type ThroughputOrder } from './layout.js';
import { change, describeOwner, fieldsOf, floorOf, type ThroughputOwner, titleOf } from './offers.js';

/** Not among the partitions that a restart clears. */
const PARTITION = 'boosts';
/** An account allows 25 changes of throughput in five minutes. */
const LOWERING_PATIENCE_MS = 6 * 60_000;
const LOWERINGS_AT_ONCE = 4;

type Boost = ThroughputOwner & {
  server: string;
  autoscale: boolean;
  boosted: number;
  resting: number;
  state: 'raising' | 'raised' | 'lowered';
  /** Of a database's collections, those that need it no longer. */
  done: string[];
};

/** For a collection or database that is about to be created with its boost. */
export async function recordBoost(
  server: Server,
  jobStore: JobPartitions,
  owner: ThroughputOwner,
  order: ThroughputOrder,
): Promise<void> {
  const { copy, resting } = order;
  if (copy.throughput <= resting) return;
  const figures = { autoscale: copy.autoscale, boosted: copy.throughput, resting };
  const boost: Boost = { ...owner, server: server.label, ...figures, state: 'raised', done: [] };
  await jobStore.write(PARTITION, idOf(server.label, owner), boost);
}

/** Called before each range of a copy: it raises what existed before, and what a block has lowered. */
export async function raiseBoost(
  server: Server,
  jobStore: JobPartitions,
  { record, provisioning }: MeteredCollection,
  signal: AbortSignal,
): Promise<void> {
  const owner = ownerOf(record);
  const asked = owner ? boostAskedFor(provisioning, owner) : 0;
  if (!owner || asked === 0) return;
  const id = idOf(server.label, owner);
  let boost = await jobStore.update<Boost>(PARTITION, id, (now) =>
    now?.done.includes(record.id) ? { ...now, done: now.done.filter((other) => other !== record.id) } : null,
  );
  if (!boost || boost.state === 'lowered') {
    if (!boost && asked <= (record.details.layout?.throughput ?? 0)) return;
    const offer = (await describeOwner(server, owner))?.offer;
    const boosted = offer ? Math.min(asked, instantLimit(Math.max(offer.throughput, boost?.boosted ?? 0))) : 0;
    if (!offer || boosted <= offer.throughput) return;
    const figures = { autoscale: offer.autoscale, boosted, resting: offer.throughput };
    const raising: Boost = { ...owner, server: server.label, ...figures, state: 'raising', done: [] };
    boost = await jobStore.update<Boost>(PARTITION, id, (now) => (now && now.state !== 'lowered' ? null : raising));
  }
  if (boost?.state !== 'raising') return;
  await setThroughput(server, boost, boost.boosted, { signal });
  await jobStore.update<Boost>(PARTITION, id, (now) => now && { ...now, state: 'raised' });
}

/** Lowers a collection's boost; its database's, once no other collection needs it. `lowerAllBoosts` reports failures. */
export async function lowerBoost(server: Server, jobStore: JobStore<Details>, record: MongoRecord): Promise<void> {
  const owner = ownerOf(record);
  if (!owner) return;
  const id = idOf(record.details.destinationServer, owner);
  const boost = await jobStore.update<Boost>(PARTITION, id, (now) =>
    now && now.collection === null && !now.done.includes(record.id) ? { ...now, done: [...now.done, record.id] } : null,
  );
  if (!boost || boost.state === 'lowered') return;
  const needsIt = (other: MongoRecord): boolean => {
    const [theirs, { destinationServer }] = [ownerOf(other), other.details];
    const copies =
      ['pending', 'working'].includes(other.state) && ['prepare', 'copy', 'retry', 'indexes'].includes(other.stage);
    return copies && !boost.done.includes(other.id) && theirs !== null && idOf(destinationServer, theirs) === id;
  };
  if (owner.collection === null && (await jobStore.collections()).some(needsIt)) return;
  await lower(server, jobStore, boost).catch((error: unknown) => {
    if (classifyError(error).passing) throw error;
  });
}

/** Returns a sentence for each boost that the account would not lower. */
export async function lowerAllBoosts(server: Server, jobStore: JobPartitions): Promise<string[]> {
  const boosts = await jobStore.all<Boost>(PARTITION);
  const open = boosts.filter((boost) => boost.server === server.label && boost.state !== 'lowered');
  const failures = await mapConcurrently(open, LOWERINGS_AT_ONCE, (boost) =>
    lower(server, jobStore, boost).then(
      () => [],
      (error: unknown) => {
        const { passing, message } = classifyError(error);
        if (passing) throw error;
        return [
          `${titleOf(boost)} is still at ${boost.boosted} RU/s, which costs money: ${message}. Lower it to ${boost.resting} in the Azure portal.`,
        ];
      },
    ),
  );
  return failures.flat();
}

async function lower(server: Server, jobStore: JobPartitions, boost: Boost): Promise<void> {
  const patience = { patienceMs: LOWERING_PATIENCE_MS };
  const described = await patiently(() => describeOwner(server, boost), patience);
  // Its creation may still be under way.
  if (!described) return;
  // Any other figure is an operator's, and stays.
  if (described.offer?.throughput === boost.boosted) {
    const lowest = Math.max(boost.resting, floorOf(boost.autoscale, boost.boosted));
    await setThroughput(server, boost, lowest, patience).catch((error: unknown) => {
      // Stored data, or an earlier boost, can hold the floor higher still. The refusal names it.
      const floor = Number(/throughput values between (\d+)/.exec(textOfError(error))?.[1] ?? 0);
      if (floor <= lowest) throw error;
      return setThroughput(server, boost, floor, patience);
    });
  }
  await jobStore.update<Boost>(PARTITION, idOf(boost.server, boost), (now) =>
    now?.state === boost.state ? { ...now, state: 'lowered' } : null,
  );
}

async function setThroughput(
  server: Server,
  boost: Boost,
  throughput: number,
  patience: Parameters<typeof patiently>[1],
): Promise<void> {
  await patiently(
    () => change(server, 'Update', boost, fieldsOf({ throughput, autoscale: boost.autoscale })),
    patience,
  );
  const actual = (await patiently(() => describeOwner(server, boost), patience))?.offer?.throughput;
  if (actual === throughput) return;
  throw new DocferryError(
    'failed',
    `${titleOf(boost)} was set to ${throughput} RU/s, but the account reports ${actual ?? 'none'}`,
    'Check its throughput in the Azure portal, then run docferry retry.',
  );
}

function ownerOf(record: MongoRecord): ThroughputOwner | null {
  const { layout, destination } = record.details;
  if (!layout || layout.throughput === null) return null;
  return layout.shared ? { database: destination.database, collection: null } : destination;
}

function idOf(server: string, { database, collection }: ThroughputOwner): string {
  return digestOf(JSON.stringify([server, database, collection]));
}
