import { problem, type Problem } from '../../engine/assessment.js';
import type { Loss } from '../../engine/losses.js';
import type { Flow } from '../../spec/common-spec.js';
import { type Destination, PROVISIONING_KEYS, storeLocations } from '../../spec/mongo-spec.js';
import type { Schema } from '../catalog/collections.js';
import type { EngineContext, JobTopology } from '../job/context.js';
import { schemaTargetOf } from '../job/schema-target.js';
import type { MongoPlan } from '../mapping/details.js';
import { howToAccept, isLeftOut, lossesOf, wholeLossOf } from '../schema/losses.js';
import { tidyingNotes } from '../schema/tidying.js';
import type { CheckInput } from './check-input.js';

/**
 * What one collection loses at its destination, and what that platform has to say about it. A job starts despite a
 * loss, and ends by naming it, unless measurements would stay behind or the collection is provisioned and paid for.
 */
export function fitProblems({ context, plan }: CheckInput, source: Schema, thorough: boolean): Problem[] {
  const target = schemaTargetOf(context, plan.details);
  const mustBeAcceptedFirst =
    plan.details.layout !== null || (source.kind === 'timeseries' && wholeLossOf(target, source) !== undefined);
  const losses = thorough || mustBeAcceptedFirst || isLeftOut(target, source) ? lossesOf(target, source) : [];
  const problems = losses.map((loss) => lossProblem(plan.source, loss));
  if (thorough) problems.push(...tidyingNotes(target, source).map((note) => problem('note', plan.source, note)));
  if (isLeftOut(target, source)) return problems;
  const { planChecks } = context.servers.platformOf(plan.details.destinationServer);
  return [...problems, ...(planChecks?.collection?.(plan, target.task.destination.provisioning) ?? [])];
}

export function lossProblem(subject: string, loss: Loss): Problem {
  const worded = loss.accepted
    ? problem('warning', subject, `Accepted loss ${loss.name}. ${loss.what} ${loss.then}`)
    : problem('error', subject, loss.what, howToAccept(loss));
  return { ...worded, loss: loss.name };
}

/** What each destination says to the names of its databases and, if `thorough`, to its sources. */
export async function deploymentProblems(
  { spec, servers }: JobTopology,
  plans: MongoPlan[],
  thorough: boolean,
): Promise<Problem[]> {
  const written = [
    ...storeLocations(spec).filter(({ server }) => servers.has(server)),
    ...plans.map(({ details }) => ({ server: details.destinationServer, database: details.destination.database })),
  ];
  const problems: Problem[] = [];
  // Two labels may stand for one server.
  for (const [address, label] of new Map(written.map(({ server }) => [servers.get(server).address, server]))) {
    const names = written.filter(({ server }) => servers.get(server).address === address).map((it) => it.database);
    problems.push(...((await servers.platformOf(label).planChecks?.databases?.([...new Set(names)])) ?? []));
  }
  const routes = new Map(spec.tasks.map((task) => [`${task.source.server}\0${task.destination.server}`, task]));
  for (const { source, destination } of thorough ? routes.values() : []) {
    const { planChecks } = servers.platformOf(destination.server);
    problems.push(...((await planChecks?.source?.(servers.get(source.server))) ?? []));
  }
  return problems;
}

/** What concerns a task or a destination as a whole. */
export function platformProblems(
  context: JobTopology & Pick<EngineContext, 'kind'>,
  plans: MongoPlan[],
  flows: Flow[],
): Problem[] {
  const problems = context.spec.tasks.flatMap(({ destination }, index) =>
    taskProblems(context, destination, flows[index]),
  );
  const distinct = [...new Map(plans.map((plan) => [plan.destination, plan])).values()];
  for (const label of new Set(plans.map(({ details }) => details.destinationServer))) {
    const own = distinct.filter(({ details }) => details.destinationServer === label);
    problems.push(...(context.servers.platformOf(label).planChecks?.server?.(own) ?? []));
  }
  for (const location of storeLocations(context.spec)) {
    if (context.spec.servers[location.server]?.type !== 'MONGODB') continue;
    const beside = distinct.filter(({ details }) => details.destinationServer === location.server);
    problems.push(...(context.servers.platformOf(location.server).planChecks?.store?.(location, beside) ?? []));
  }
  return problems;
}

function taskProblems(
  { servers, kind }: Pick<EngineContext, 'kind' | 'servers'>,
  { server, provisioning }: Destination,
  flow: Flow | undefined,
): Problem[] {
  const { provisioner, feeds, planChecks } = servers.platformOf(server);
  const problems: Problem[] = [];
  const idle = PROVISIONING_KEYS.filter((key) => provisioning[key] && !provisioner?.keys.includes(key));
  if (idle.length > 0) {
    const { product } = servers.get(server).capabilities;
    problems.push(problem('note', server, `It is ${product}, where ${idle.join(', ')} have no effect.`));
  }
  if (flow?.capture && feeds?.reportsDeletes === false && kind === 'migrate') {
    const message =
      'Its change streams carry no deletes. An online rollback finds them only at its cut-over, by comparing both sides, which takes time by their size, and follows them only with --delete-extra.';
    problems.push(problem('warning', server, message));
  }
  return [...problems, ...(planChecks?.task?.(provisioning) ?? [])];
}
