/** Raised throughput costs money. Each boost is recorded before it is set, so that any later process can lower it. */
import type { CollectionRecord } from '../../model/collection.js';
import { mapConcurrently } from '../../model/concurrency.js';
import { DocferryError } from '../../model/errors.js';
import { digestOf } from '../../store/ledger.js';
import { classifyError } from '../classify.js';
import { textOfError } from '../connection/errors.js';
import type { Server } from '../connection/server.js';
import { patiently } from '../connection/throttling.js';
import type { EngineContext } from '../context.js';
import type { Route } from '../route.js';
import { detailsOf } from '../route.js';
import type { Order } from './layout.js';
import { boostAskedFor, instantLimit } from './layout.js';
import type { Holder } from './offers.js';
import { change, describeHolder, fieldsOf, floorOf, titleOf } from './offers.js';

/** Not among the shelves that a restart clears. */
const SHELF = 'boosts';
/** An account allows 25 changes of throughput in five minutes. */
const LOWERING_PATIENCE_MS = 6 * 60_000;
const LOWERINGS_AT_ONCE = 4;

type Boost = Holder & {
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
  { ledger }: EngineContext,
  server: Server,
  holder: Holder,
  order: Order,
): Promise<void> {
  const { copy, resting } = order;
  if (copy.throughput <= resting) return;
  const figures = { autoscale: copy.autoscale, boosted: copy.throughput, resting };
  const boost: Boost = { ...holder, server: server.label, ...figures, state: 'raised', done: [] };
  await ledger.write(SHELF, idOf(server.label, holder), boost);
}

/** Called before each range of a copy: it raises what existed before, and what a block has lowered. */
export async function raiseBoost(route: Route, signal: AbortSignal): Promise<void> {
  const { ledger } = route.context;
  const { server } = route.destination;
  const holder = holderOf(route.record);
  const asked = holder ? boostAskedFor(route.task.destination.provisioning, holder) : 0;
  if (!holder || asked === 0) return;
  const id = idOf(server.label, holder);
  let boost = await ledger.update<Boost>(SHELF, id, (now) =>
    now?.done.includes(route.id) ? { ...now, done: now.done.filter((other) => other !== route.id) } : null,
  );
  if (!boost || boost.state === 'lowered') {
    if (!boost && asked <= (route.details.layout?.throughput ?? 0)) return;
    const offer = (await describeHolder(server, holder))?.offer;
    const boosted = offer ? Math.min(asked, instantLimit(Math.max(offer.throughput, boost?.boosted ?? 0))) : 0;
    if (!offer || boosted <= offer.throughput) return;
    const figures = { autoscale: offer.autoscale, boosted, resting: offer.throughput };
    const raising: Boost = { ...holder, server: server.label, ...figures, state: 'raising', done: [] };
    boost = await ledger.update<Boost>(SHELF, id, (now) => (now && now.state !== 'lowered' ? null : raising));
  }
  if (boost?.state !== 'raising') return;
  await setThroughput(server, boost, boost.boosted, { signal });
  await ledger.update<Boost>(SHELF, id, (now) => now && { ...now, state: 'raised' });
}

/** Lowers a collection's boost; its database's, once no other collection needs it. `lowerAllBoosts` reports failures. */
export async function lowerBoost(context: EngineContext, record: CollectionRecord): Promise<void> {
  const { ledger } = context;
  const holder = holderOf(record);
  if (!holder) return;
  const id = idOf(detailsOf(record).destinationServer, holder);
  const boost = await ledger.update<Boost>(SHELF, id, (now) =>
    now && now.collection === null && !now.done.includes(record.id) ? { ...now, done: [...now.done, record.id] } : null,
  );
  if (!boost || boost.state === 'lowered') return;
  const needsIt = (other: CollectionRecord): boolean => {
    const [theirs, { destinationServer }] = [holderOf(other), detailsOf(other)];
    const copies = ['pending', 'working'].includes(other.state) && ['prepare', 'copy', 'retry'].includes(other.stage);
    return copies && !boost.done.includes(other.id) && theirs !== null && idOf(destinationServer, theirs) === id;
  };
  if (holder.collection === null && (await ledger.collections()).some(needsIt)) return;
  await lower(context, boost).catch((error: unknown) => {
    if (classifyError(error).passing) throw error;
  });
}

/** Returns a sentence for each boost that the account would not lower. */
export async function lowerAllBoosts(context: EngineContext): Promise<string[]> {
  const { spec, servers, ledger } = context;
  if (!spec.tasks.some(({ destination }) => servers.get(destination.server).dialect.requestUnits)) return [];
  const open = (await ledger.all<Boost>(SHELF)).filter(({ state }) => state !== 'lowered');
  const failures = await mapConcurrently(open, LOWERINGS_AT_ONCE, (boost) =>
    lower(context, boost).then(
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

async function lower({ servers, ledger }: EngineContext, boost: Boost): Promise<void> {
  const server = servers.get(boost.server);
  const patience = { patienceMs: LOWERING_PATIENCE_MS };
  const described = await patiently(() => describeHolder(server, boost), patience);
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
  await ledger.update<Boost>(SHELF, idOf(boost.server, boost), (now) =>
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
  const actual = (await patiently(() => describeHolder(server, boost), patience))?.offer?.throughput;
  if (actual === throughput) return;
  throw new DocferryError(
    'failed',
    `${titleOf(boost)} was set to ${throughput} RU/s, but the account reports ${actual ?? 'none'}`,
    'Check its throughput in the Azure portal, then run docferry retry.',
  );
}

function holderOf(record: CollectionRecord): Holder | null {
  const { layout, destination } = detailsOf(record);
  if (!layout || layout.throughput === null) return null;
  return layout.shared ? { database: destination.database, collection: null } : destination;
}

function idOf(server: string, { database, collection }: Holder): string {
  return digestOf(JSON.stringify([server, database, collection]));
}
