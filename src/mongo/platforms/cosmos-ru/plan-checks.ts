import { problem, type Problem } from '../../../engine/assessment.js';
import type { Provisioning, StoreLocation } from '../../../spec/mongo-spec.js';
import type { Server } from '../../connection/server.js';
import type { Details, Layout, MongoPlan } from '../../mapping/details.js';
import type { PlanChecks } from '../../platform/platform.js';
import { COSMOS_CAPABILITIES, countProblems } from '../cosmos-common/rules.js';
import { boostAskedFor, orderFor } from './layout.js';
import { floorOf, PARTITION_RU, stepOf, storeOffer, type ThroughputOwner, titleOf } from './offers.js';

const MAX_THROUGHPUT = 1_000_000;
const MOST_DATABASES_AND_COLLECTIONS = 500;
const MOST_SHARING = 25;
const CHANGES_IN_FIVE_MINUTES = 25;

export function ruPlanChecks(server: Server): PlanChecks {
  return {
    task: ({ enableAnalyticalStore }) => {
      const message = 'The analytical store is asked for when a collection is created, but cannot be read back.';
      return enableAnalyticalStore ? [problem('warning', server.label, message, 'Check it in the Azure portal.')] : [];
    },
    collection: collectionProblems,
    store: (location, plans) => [storeNote(location, plans)],
    server: (plans) =>
      accountProblems(
        server,
        plans.map(({ details }) => details),
      ),
  };
}

function collectionProblems(plan: MongoPlan, provisioning: Provisioning): Problem[] {
  const { layout, destination, destinationKind } = plan.details;
  if (!layout) return [];
  const database = { database: destination.database, collection: null };
  const owner = layout.shared ? database : destination;
  const exists = destinationKind !== null;
  return [
    ...nameProblems(plan),
    ...shardingProblems(plan, layout, provisioning),
    ...(exists ? remainingProblems(owner, layout, provisioning) : []),
    ...(exists ? [] : [database, destination].flatMap((it) => orderProblems(it, provisioning))),
    ...(exists ? [] : unsharedProblems(plan, layout, provisioning)),
    ...floorProblems(owner, layout, exists ? null : provisioning),
  ];
}

function storeNote(location: StoreLocation, plans: MongoPlan[]): Problem {
  const { throughput, autoscale } = storeOffer(location.throughput);
  const offers = new Map(
    plans
      .filter(({ details }) => details.kind !== 'view')
      .map(({ destination, details }) => [
        details.layout?.shared ? details.destination.database : destination,
        details.layout?.copyThroughput ?? 0,
      ]),
  );
  const total = [...offers.values()].reduce((sum, it) => sum + it, throughput);
  const message = `docferry's records get ${autoscale ? 'up to ' : ''}${throughput} RU/s of their own, which cost money until docferry cleanup. With them the migration provisions up to ${total} RU/s, which the account's total limit must allow.`;
  return problem('note', titleOf(location), message);
}

function accountProblems(server: Server, collections: Details[]): Problem[] {
  const databases = new Set(collections.map(({ destination }) => destination.database));
  const count = collections.length + databases.size;
  const problems = countProblems(server, 'databases and collections', count, MOST_DATABASES_AND_COLLECTIONS);
  for (const database of databases) {
    const sharing = collections.filter(
      ({ destination, layout }) => destination.database === database && layout?.shared,
    );
    if (sharing.length <= MOST_SHARING) continue;
    const message = `${sharing.length} collections would share its throughput. Past ${MOST_SHARING}, an account refuses them or raises the floor for each.`;
    problems.push(problem('warning', database, message, 'Give some of them a task with "throughput".'));
  }
  const boosts = collections.filter(
    ({ layout }) => layout && !layout.shared && layout.copyThroughput !== layout.throughput,
  );
  if (boosts.length > CHANGES_IN_FIVE_MINUTES) {
    const minutes = 5 * Math.floor((boosts.length - 1) / CHANGES_IN_FIVE_MINUTES);
    const message = `An account allows ${CHANGES_IN_FIVE_MINUTES} changes of throughput in five minutes, so lowering ${boosts.length} boosts takes at least ${minutes} minutes.`;
    const remedy = 'Set migrationThroughput only in a task for the large collections.';
    problems.push(problem('warning', server.label, message, remedy));
  }
  return problems;
}

function nameProblems({ destination, details }: MongoPlan): Problem[] {
  const names = Object.values(details.destination);
  const rename = 'Give it another name in the task\'s "destination", or exclude it.';
  if (names.some((name) => name.length > 255 || /[/\\#?]| $/.test(name))) {
    const message = 'Cosmos DB allows no name with / \\ # or ?, a space at its end, or more than 255 characters.';
    return [problem('error', destination, message, rename)];
  }
  const spaced = details.destinationKind === null && names.some((name) => /\s/.test(name));
  return spaced ? [problem('warning', destination, 'Cosmos DB may refuse a name with spaces.', rename)] : [];
}

function shardingProblems(plan: MongoPlan, layout: Layout, { shardKey }: Provisioning): Problem[] {
  const isNew = plan.details.destinationKind === null;
  const remedy = isNew ? 'Set "shardKey" in the destination.' : 'Drop it, and set "shardKey" in the destination.';
  const problems: Problem[] = [];
  const add = (severity: Problem['severity'], message: string): void =>
    void problems.push(problem(severity, plan.destination, message, remedy));
  if (shardKey !== null && layout.shardKey !== shardKey) {
    const message = `It exists already with ${layout.shardKey ? `the shard key ${layout.shardKey}` : 'no shard key'}, which cannot be changed.`;
    problems.push(
      problem('warning', plan.destination, message, `Drop it first if it should be sharded by ${shardKey}.`),
    );
  }
  if (layout.shardKey !== null) return problems;
  if (isNew && layout.shared)
    add('warning', "An account may refuse a collection that shares its database's throughput without a shard key.");
  if (isNew && !layout.shared && (layout.copyThroughput ?? 0) > PARTITION_RU) {
    add('error', `Without a shard key it can have at most ${PARTITION_RU} RU/s, not ${layout.copyThroughput}.`);
  }
  if (plan.estimatedBytes > COSMOS_CAPABILITIES.maxBytesPerShardKeyValue) {
    const size = Math.ceil(plan.estimatedBytes / 1024 ** 3);
    add('error', `Without a shard key it can hold at most 20 GB, and ${plan.source} has ${size} GB.`);
  }
  return problems;
}

function orderProblems(owner: ThroughputOwner, provisioning: Provisioning): Problem[] {
  const order = orderFor(provisioning, owner);
  if (!order) return [];
  const { autoscale } = order.copy;
  const [least, step] = [floorOf(autoscale), stepOf(autoscale)];
  const invalid = [order.asked, order.copy.throughput].find(
    (it) => it < least || it > MAX_THROUGHPUT || it % step !== 0,
  );
  if (invalid === undefined) return [];
  const remedy = `Choose from ${least} to ${MAX_THROUGHPUT} in steps of ${step}${autoscale ? ', or set the scaling to MANUAL' : ''}.`;
  return [
    problem(
      'error',
      titleOf(owner),
      `${invalid} RU/s is no valid ${autoscale ? 'autoscale' : 'manual'} throughput.`,
      remedy,
    ),
  ];
}

function unsharedProblems({ details }: MongoPlan, layout: Layout, provisioning: Provisioning): Problem[] {
  const { database } = details.destination;
  if (
    layout.shared ||
    orderFor(provisioning, details.destination) ||
    !orderFor(provisioning, { database, collection: null })
  )
    return [];
  const message = `It exists without shared throughput, which cannot be added, so each new collection gets ${layout.throughput} RU/s.`;
  return [
    problem('warning', database, message, 'Drop it first, or set "throughput" in place of "databaseThroughput".'),
  ];
}

function remainingProblems(owner: ThroughputOwner, { copyThroughput }: Layout, provisioning: Provisioning): Problem[] {
  const asked = boostAskedFor(provisioning, owner);
  if (copyThroughput === null || asked <= copyThroughput) return [];
  const message = `It exists already, so it is raised to ${copyThroughput} RU/s and not to ${asked}: more would take hours to take effect.`;
  return [problem('warning', titleOf(owner), message, 'Raise it in the Azure portal beforehand, or drop it.')];
}

/** `ordered` is null for what exists, and so goes back to the throughput that it has. */
function floorProblems(owner: ThroughputOwner, layout: Layout, ordered: Provisioning | null): Problem[] {
  const after = (ordered && orderFor(ordered, owner)?.asked) ?? layout.throughput ?? 0;
  const [floor, before] = [floorOf(layout.autoscale, layout.copyThroughput ?? 0), floorOf(layout.autoscale, after)];
  if (floor <= before) return [];
  const harmless = before * (layout.autoscale ? 10 : 100);
  const stays = floor > after ? `, so it will stay at ${floor} and not return to ${after}` : '';
  const message = `The boost to ${layout.copyThroughput} RU/s raises its lowest possible throughput to ${floor} RU/s for good${stays}.`;
  return [problem('warning', titleOf(owner), message, `A boost of up to ${harmless} RU/s leaves the floor as it is.`)];
}
