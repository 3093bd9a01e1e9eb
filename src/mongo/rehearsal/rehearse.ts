import { unlessAborted } from '../../batching/time-limit.js';
import type { Problem } from '../../engine/assessment.js';
import { problem } from '../../engine/assessment.js';
import type { RehearsalRequest, RehearsedAssessment } from '../../engine/rehearsal.js';
import { DEFAULT_JOB_OPTIONS } from '../../job/job.js';
import { classifyError } from '../connection/errors.js';
import type { EngineContext } from '../job/context.js';
import type { MongoPlan } from '../mapping/details.js';
import { scratchDatabaseOf } from '../mapping/scratch-names.js';
import { examine } from '../plan/assess.js';
import type { Trial } from './collection.js';
import { rehearseCollection } from './collection.js';
import { costOfRehearsal } from './cost.js';
import { problemsOf, rateOf, rehearsedCollection } from './outcome.js';
import { rightsProblems } from './rights.js';
import { ScratchDatabase } from './scratch-database.js';
import { rehearsalWork } from './stand-in.js';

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
  request.say(`Rehearsing in ${scratch.name} on ${scratch.server.label}.`);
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
