import { unlessAborted } from '../../batching/time-limit.js';
import { problem, type Problem } from '../../engine/assessment.js';
import type { RehearsalRequest, RehearsedAssessment } from '../../engine/rehearsal.js';
import { DEFAULT_JOB_OPTIONS } from '../../job/job.js';
import { Privileges } from '../catalog/privileges.js';
import { classifyError } from '../connection/errors.js';
import { bucketsOf } from '../connection/namespace.js';
import type { EngineContext } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import { scratchDatabaseOf } from '../mapping/scratch-names.js';
import { examine } from '../plan/assess.js';
import { rehearseCollection, type Trial } from './collection.js';
import { problemsOf, rateOf, rehearsedCollection } from './outcome.js';
import { SMALL_SAMPLE } from './sample.js';
import { ScratchDatabase } from './scratch-database.js';
import { leastProvisioning, rehearsalWork } from './stand-in.js';

const PROGRESS_EVERY_MS = 10_000;

/** A destination, and what goes there. */
interface Venue {
  scratch: ScratchDatabase;
  plans: MongoPlan[];
}

/** Asks each destination what `plan` can only predict, and adds the answers to the assessment. */
export async function rehearse(context: EngineContext, request: RehearsalRequest): Promise<RehearsedAssessment> {
  const examined = examine(context, { flows: request.flows, options: DEFAULT_JOB_OPTIONS, thorough: true });
  const { plans, leaks, ...assessment } = await unlessAborted(request.signal, examined);
  const database = scratchDatabaseOf(context.spec.name);
  const sorted = plans.toSorted((a, b) => (a.source < b.source ? -1 : 1));
  const venues = [...new Set(sorted.map(({ details }) => details.destinationServer))].map((label) => ({
    scratch: new ScratchDatabase(context.servers.get(label), database),
    plans: sorted.filter(({ details }) => details.destinationServer === label),
  }));
  const problems = [...assessment.problems];
  for (const venue of venues) problems.push(...(await rightsProblems(venue.scratch, venue.plans)));
  // A loss keeps nothing else from being tried, unless the samples would leak. Any other error would only come back in worse words.
  if (leaks || problems.some(({ severity, loss }) => severity === 'error' && loss === undefined)) {
    return { ...assessment, problems, rehearsal: null };
  }

  let requestUnits: number | null = null;
  for (const venue of venues) {
    const cost = await costOfRehearsal(context, venue.scratch, venue.plans);
    if (!cost) continue;
    request.say(cost.statement);
    requestUnits = (requestUnits ?? 0) + cost.requestUnits;
  }
  const trials: Trial[] = [];
  for (const venue of venues) {
    try {
      trials.push(...(await rehearseAt(context, request, venue)));
    } finally {
      problems.push(...(await clearAway(venue.scratch, request)));
    }
  }
  return {
    ...assessment,
    problems: [...problems, ...trials.flatMap(problemsOf)],
    rehearsal: { database, collections: trials.map(rehearsedCollection), rate: rateOf(trials), requestUnits },
  };
}

/** One collection at a time, which bounds the memory, the load and the throughput that is paid for. */
async function rehearseAt(
  context: EngineContext,
  request: RehearsalRequest,
  { scratch, plans }: Venue,
): Promise<Trial[]> {
  const work = rehearsalWork(context, request);
  await work.confirm();
  request.say(`Rehearsing in ${scratch.name} on ${scratch.server.title}.`);
  if (await scratch.enter()) request.say('Removed what an earlier rehearsal had left there.');
  const trials: Trial[] = [];
  let saidAt = performance.now();
  for (const plan of plans) {
    await work.confirm();
    if (performance.now() - saidAt > PROGRESS_EVERY_MS) {
      request.say(`Rehearsed ${trials.length} of ${plans.length} collections.`);
      saidAt = performance.now();
    }
    trials.push(await rehearseCollection(context, work, plan, scratch));
  }
  return trials;
}

/** A failure is also said at once, since the rehearsal may be ending with an error of its own. */
async function clearAway(scratch: ScratchDatabase, request: RehearsalRequest): Promise<Problem[]> {
  try {
    await scratch.leave();
    return [];
  } catch (error) {
    const message = `The scratch database ${scratch.name} could not be removed: ${classifyError(error).message}`;
    const remedy = 'Rehearse again, which removes it, or drop it yourself.';
    request.say(`${message}\n${remedy}`);
    return [problem('error', scratch.server.label, message, remedy)];
  }
}

/** What rehearsing these collections costs at most, by the planning prices. Null where writes are not charged for. */
async function costOfRehearsal(
  context: Pick<EngineContext, 'servers' | 'spec'>,
  scratch: ScratchDatabase,
  plans: MongoPlan[],
): Promise<{ requestUnits: number; statement: string } | null> {
  const { label } = scratch.server;
  const { metering, provisioner } = context.servers.platformOf(label);
  const [first] = plans;
  if (!metering || !first) return null;
  const { largest, others } = SMALL_SAMPLE;
  const costs = plans.map((plan) => {
    const sample = {
      estimatedDocuments: Math.min(plan.estimatedDocuments, largest.documents + others.documents),
      estimatedBytes: Math.min(plan.estimatedBytes, largest.bytes + others.bytes),
    };
    return metering.costOf({ ...plan, ...sample }, leastProvisioning(context, plan), true).requestUnits;
  });
  const requestUnits = Math.ceil(costs.reduce((all, one) => all + one, 0));
  const layout = await provisioner?.layoutOf(scratch.namespaceFor(''), leastProvisioning(context, first), false);
  const statement = [
    `The rehearsal spends up to about ${requestUnits} RU on ${label}.`,
    `It creates ${plans.length + 1} collections${layout?.throughput ? ` of ${layout.throughput} RU/s` : ''}, at most two at a time.`,
    'The account may bill each of them for a full hour.',
  ].join('\n');
  return { requestUnits, statement };
}

const ON_DATA = ['find', 'insert', 'update'];
const ON_SCHEMA = [
  ...['listCollections', 'listIndexes', 'createCollection', 'createIndex', 'collMod', 'bypassDocumentValidation'],
  ...['dropCollection', 'dropDatabase'],
];

/** Asked before anything is made, since a login that may create but not drop would leave it all behind. */
async function rightsProblems(scratch: ScratchDatabase, plans: MongoPlan[]): Promise<Problem[]> {
  const { server, name: db } = scratch;
  const [rights, namespace] = [await Privileges.of(server), scratch.namespaceFor('')];
  const problems: Problem[] = [];
  const lacking = rights.lacking(namespace, [...ON_DATA, ...ON_SCHEMA]);
  if (lacking.length > 0) {
    const message = `The user lacks the privileges ${lacking.join(', ')} on ${db}, where the rehearsal works.`;
    const roles = JSON.stringify(['readWrite', 'dbAdmin'].map((role) => ({ role, db })));
    const remedy = `Grant readWrite and dbAdmin on ${db}: db.grantRolesToUser(USER, ${roles})`;
    problems.push(problem('error', server.label, message, remedy));
  }
  const hasSeries = plans.some(({ details }) => details.kind === 'timeseries');
  if (hasSeries && rights.lacking(bucketsOf(namespace), ON_DATA).length > 0) {
    const message = `The user may not write the buckets of a time series in ${db}, where the rehearsal works.`;
    const privilege = JSON.stringify({ resource: { db, system_buckets: '' }, actions: ON_DATA });
    problems.push(
      problem('error', server.label, message, `Grant readWriteAnyDatabase, or a role with the privilege ${privilege}.`),
    );
  }
  return problems;
}
