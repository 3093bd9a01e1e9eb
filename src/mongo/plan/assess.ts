import { mapConcurrently } from '../../batching/concurrency.js';
import { type Assessment, type PlannedCollection, problem } from '../../engine/assessment.js';
import { isOnline, type JobOptions } from '../../job/job.js';
import { DEFAULT_PARALLEL_COLLECTIONS, type Flow } from '../../spec/common-spec.js';
import { indexName, withIndexes } from '../catalog/collections.js';
import { Privileges } from '../catalog/privileges.js';
import type { Server } from '../connection/server.js';
import { CATALOG_READS_AT_ONCE, CatalogCache, type EngineContext, type JobTopology } from '../job/context.js';
import { isSameDestination } from '../job/destination-identity.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { MongoPlan, MongoRecord } from '../mapping/details.js';
import { wantedIndexes } from '../mapping/indexes.js';
import { taskAt } from '../mapping/tasks.js';
import type { Metering } from '../platform/metering.js';
import { limitRollback } from '../rollback/limit.js';
import { rollbackProblems } from '../rollback/proof.js';
import { fitIndexes, isLeftOut } from '../schema/losses.js';
import { accountProblems } from './account-checks.js';
import { collectionProblems, partitionProblems, privilegeProblems } from './collection-checks.js';
import { scanProblems } from './data-checks.js';
import { describe } from './describe.js';
import { discoverAll } from './discover.js';
import { missedExclusions } from './exclusion-checks.js';
import { feedProblems } from './feed-checks.js';
import { maskProblems } from './mask-checks.js';
import { absentSources, strayEncryptionState } from './namespace-checks.js';
import { deploymentProblems, fitProblems, platformProblems } from './platform-checks.js';
import { rollbackOutlook } from './rollback-checks.js';
import { searchProblems } from './search-checks.js';
import {
  describeServer,
  destinationProblems,
  majorityProblems,
  sourceProblems,
  storeProblems,
} from './server-checks.js';
import { shardingProblems } from './sharding-checks.js';

/** A job's list of collections must fit into one of Temporal's payloads. */
const MAX_COLLECTIONS = 5000;

export interface AssessRequest {
  flows: Flow[];
  options: JobOptions;
  thorough: boolean;
}

export async function assess(context: EngineContext, request: AssessRequest): Promise<Assessment> {
  const { plans, leaks, ...assessment } = await examine(context, request);
  return assessment;
}

/** Reads both sides and says what would move, and what is in the way. With `leaks`, not even a sample may move. */
export async function examine(
  context: EngineContext,
  request: AssessRequest,
): Promise<Assessment & { plans: MongoPlan[]; leaks?: boolean }> {
  const { spec, servers } = await limitRollback(context);
  const flows = context.kind === 'migrate' || context.kind === 'rollback' ? request.flows : [];
  const privileges = new Map<Server, Promise<Privileges>>();
  const rightsOn = (server: Server): Promise<Privileges> => {
    if (!privileges.has(server)) privileges.set(server, Privileges.of(server));
    return privileges.get(server) ?? Privileges.of(server);
  };
  const serversOf = (side: 'source' | 'destination'): Server[] =>
    [...new Set(spec.tasks.map((task) => task[side].server))].map((label) => servers.get(label));
  const [sources, destinations] = [serversOf('source'), serversOf('destination')];

  const catalogs = new CatalogCache(context);
  const listing = Promise.all([discoverAll(context, catalogs), earlierRecords(context), context.jobStore.job()]);
  // It runs beside the servers' checks, which explain its failure better.
  listing.catch(() => undefined);
  const [storeTrouble, planned, perSource, perDestination] = await Promise.all([
    storeProblems(context, rightsOn),
    Promise.all([
      ...sources.map((it) => describeServer(it, 'source')),
      ...destinations.map((it) => describeServer(it, 'destination')),
    ]),
    Promise.all(sources.map(async (server) => sourceProblems(context, server, await rightsOn(server), flows))),
    Promise.all(destinations.map(destinationProblems)),
  ]);
  const problems = [...perSource.flat(), ...perDestination.flat(), ...storeTrouble];
  const plans: MongoPlan[] = [];
  const assessment = { name: spec.name, online: isOnline(flows), servers: planned, problems, estimate: null, plans };
  if (storeTrouble.length > 0) return { ...assessment, collections: [] };

  const [found, earlier, job] = await listing;
  if (found.length > MAX_COLLECTIONS) {
    const message = `The tasks cover ${found.length} collections, and one migration takes at most ${MAX_COLLECTIONS}.`;
    problems.push(problem('error', spec.name, message, 'Divide them among several migrations.'));
    return { ...assessment, collections: [] };
  }
  const streaming = job !== null && job.state !== 'planning' && job.state !== 'failed' && isOnline(job.flows);
  if (!streaming && flows.some((flow) => flow.apply && !flow.capture)) {
    const message = 'startStreamToDestination is set alone, but no changes have been captured under this name.';
    problems.push(problem('error', spec.name, message, 'Set startStreamToIntermediate too, or use "mode": "online".'));
  }
  // An online job that is under way follows what its sources have dropped since.
  if (!streaming && context.kind !== 'rollback') problems.push(...(await absentSources(context, catalogs)));
  if (!streaming && context.kind === 'migrate') problems.push(...(await missedExclusions(context, catalogs, found)));
  if (flows.length > 0) problems.push(...(await strayEncryptionState(catalogs, found)));
  for (const server of sources) problems.push(...(await majorityProblems(context, server, flows)));

  const readable: MongoPlan[] = [];
  const listed = await mapConcurrently(found, CATALOG_READS_AT_ONCE, async (it): Promise<PlannedCollection | null> => {
    const known = earlier.get(it.mapping.id);
    const plan = await describe(context, it, {
      flows,
      catalogs,
      earlier: known ? known.details : null,
      notBefore: null,
    });
    const isKnown = isSameDestination(known ? known.details : null, it.destination);
    const subject = { ...it, context, plan, isKnown, flow: flows[plan.task], options: request.options };
    const [source, destination] = [servers.get(it.mapping.sourceServer), servers.get(it.mapping.destinationServer)];
    const rights = { source: await rightsOn(source), destination: await rightsOn(destination) };
    const denied = privilegeProblems(subject, rights);
    problems.push(...denied, ...(denied.length > 0 ? [] : await collectionProblems(subject)));
    const target = schemaTargetOf(context, plan.details);
    const writes = flows.length > 0;
    const readsSchema =
      request.thorough || (writes && (plan.details.layout !== null || target.task.partitionField !== '_id'));
    const schema =
      readsSchema && denied.length === 0 ? await withIndexes(source, it.mapping.source.database, it.source) : null;
    if (writes && denied.length === 0) {
      problems.push(...fitProblems(subject, schema ?? { ...it.source, indexes: [], unfinished: [] }, request.thorough));
    }
    if (schema && writes) problems.push(...partitionProblems(subject, schema));
    if (isLeftOut(target, it.source)) return null;
    if (denied.length === 0) problems.push(...(await shardingProblems(subject, rights)));
    if (schema && writes && request.thorough)
      problems.push(...(await scanProblems(subject)), ...(await searchProblems(subject)));
    plans.push(plan);
    if (denied.length === 0) readable.push(plan);
    return {
      source: plan.source,
      destination: plan.destination,
      kind: it.source.kind,
      estimatedDocuments: plan.estimatedDocuments,
      estimatedBytes: plan.estimatedBytes,
      indexes: schema ? fitIndexes(target, wantedIndexes(target.task, schema)).indexes.map(indexName) : [],
      ownership: plan.details.ownership === 'owned' ? 'owned' : 'shared',
    };
  });
  const unmasked = flows.length > 0 || request.options.repair ? await maskProblems(context, readable, flows) : [];
  problems.push(...unmasked);
  if (context.kind === 'rollback') problems.push(...(await rollbackProblems(context, request, { plans, catalogs })));
  if (context.kind === 'migrate' && request.thorough)
    problems.push(...(await rollbackOutlook(context, plans, rightsOn)));
  problems.push(...(await feedProblems(context, plans, flows)));
  const isUnderWay = job !== null && job.state === 'running';
  problems.push(...(await accountProblems(context, rightsOn, { thorough: request.thorough, isUnderWay })));
  if (found.length === 0) problems.push(problem('warning', spec.name, 'The tasks cover no collection.'));
  if (flows.length > 0) problems.push(...platformProblems(context, plans, flows));
  if (flows.length > 0) problems.push(...(await deploymentProblems(context, plans, request.thorough)));
  return {
    ...assessment,
    leaks: unmasked.some(({ severity }) => severity === 'error'),
    // What concerns a database is found through each of its collections.
    problems: [...new Map(problems.map((it) => [JSON.stringify(it), it])).values()],
    collections: listed.filter((it) => it !== null),
    estimate: estimateOf(context, plans, flows, request.options.verify),
  };
}

/** The records that say whose each destination is: the job's own, and for a check the migration's. */
async function earlierRecords({
  kind,
  jobStore,
  migrationStore,
}: Pick<EngineContext, 'jobStore' | 'kind' | 'migrationStore'>): Promise<Map<string, MongoRecord>> {
  const records = await (kind === 'rollback' ? jobStore : migrationStore).collections();
  return new Map(records.filter(({ state }) => state !== 'dropped').map((record) => [record.id, record]));
}

/** The cost of the copy and its verification; null if no destination charges for them. */
function estimateOf(
  { spec, servers }: JobTopology,
  plans: MongoPlan[],
  flows: Flow[],
  verify: boolean,
): Assessment['estimate'] {
  const parallel = spec.parallelCollections ?? DEFAULT_PARALLEL_COLLECTIONS;
  const total = { requestUnits: 0, seconds: 0 };
  const busySeconds = new Map<string, number>();
  const used = new Set<Metering>();
  for (const plan of plans.filter(({ task }) => flows[task]?.copy)) {
    const { metering } = servers.platformOf(plan.details.destinationServer);
    if (!metering) continue;
    const cost = metering.costOf(plan, taskAt(spec, plan.task).destination.provisioning, verify);
    for (const [budget, seconds] of Object.entries(cost.budgetSeconds)) {
      busySeconds.set(budget, (busySeconds.get(budget) ?? 0) + seconds);
    }
    total.requestUnits += cost.requestUnits;
    total.seconds += cost.seconds;
    used.add(metering);
  }
  if (used.size === 0) return null;
  return {
    requestUnits: Math.ceil(total.requestUnits),
    seconds: Math.ceil(Math.max(total.seconds / parallel, ...busySeconds.values())),
    assumptions: [...new Set([...used].flatMap((metering) => metering.costAssumptions(verify, parallel)))],
  };
}
