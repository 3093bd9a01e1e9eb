import type { Problem } from '../model/assessment.js';
import { DocferryError } from '../model/errors.js';
import type { Destination, MongoSpec, TaskSpec } from '../model/mongo-spec.js';
import type { Flow } from '../model/spec.js';
import { digestOf } from '../store/ledger.js';
import type { Position } from './connection/position.js';
import type { EngineContext, JobSpec, Task } from './context.js';
import { inverseOf, isLossy, rewritesId } from './modifiers/index.js';
import { problem } from './plan/problems.js';
import { detailsOf } from './route.js';
import { named } from './scope.js';

/** The spec of the way back. It keeps the store where it is, since the forward migration's records are there. */
export function reversed(spec: MongoSpec): JobSpec {
  return { ...spec, tasks: spec.tasks.map((task, index) => reversedTask(spec, task, index)) };
}

function reversedTask(spec: MongoSpec, task: TaskSpec, index: number): Task {
  const { source, modifiers } = task;
  const unprovisioned: Destination['provisioning'] = {
    ...task.destination.provisioning,
    ...{ mongoType: task.sourceType, shardKey: null, throughput: null, migrationThroughput: null },
    ...{
      databaseThroughput: null,
      databaseMigrationThroughput: null,
      enableAnalyticalStore: false,
      maxRuPerSecond: null,
    },
  };
  const target = named(task.rollback ?? { ...source, provisioning: unprovisioned }, source);
  if (!Object.hasOwn(spec.servers, target.server)) {
    throw new DocferryError(
      'usage',
      `tasks[${index}].rollback names the server "${target.server}", which is not in "servers".`,
      'Add that server, or remove the rollback block to roll back to the source.',
    );
  }
  const toSource =
    spec.servers[target.server]?.address === spec.servers[source.server]?.address &&
    JSON.stringify([target.databases, target.collections]) === JSON.stringify([source.databases, source.collections]);
  if (toSource && modifiers && (isLossy(modifiers) || rewritesId(modifiers))) {
    throw new DocferryError(
      'refused',
      `The modifiers of tasks[${index}] delete or randomise fields, or rewrite _id, so a rollback would destroy data at the source.`,
      'Give the task a rollback block that names another server or database.',
    );
  }
  return {
    ...task,
    source: named(task.destination, source),
    sourceType: task.destination.provisioning.mongoType,
    destination: target,
    rollback: null,
    filter: null,
    destinationFilter: toSource ? task.filter : null,
    modifiers: modifiers && inverseOf(modifiers),
    conflictPolicy: 'NOTHING',
    toSource,
  };
}

/** Notes where each destination stands, from which an online rollback can follow it. The first note stands. */
export async function noteCutoverPositions({ spec, servers, ledger }: EngineContext): Promise<void> {
  for (const label of new Set(spec.tasks.map(({ destination }) => destination.server))) {
    const now = await servers.get(label).now();
    if (now) await ledger.update<Position>('marks', positionId(label), (noted) => (noted ? null : now.position));
  }
}

export function cutoverPosition({ migration }: EngineContext, label: string): Promise<Position | null> {
  return migration.read('marks', positionId(label));
}

export async function rollbackProblems(context: EngineContext, flows: Flow[]): Promise<Problem[]> {
  const { spec, migration, scope } = context;
  const [job, records] = await Promise.all([migration.job(), migration.collections()]);
  const problems: Problem[] = [];
  const toSource = spec.tasks.some((task) => task.toSource);
  if (job && job.state !== 'completed' && toSource) {
    const message =
      'The migration never completed, so the destination may be older than the source that it would overwrite.';
    problems.push(
      problem(
        'error',
        spec.name,
        message,
        'The source is untouched and needs no rollback. To copy elsewhere, add a rollback block.',
      ),
    );
  } else if (!job && flows.some((flow) => flow.capture)) {
    const message = 'No cut-over is on record, so it is not known since when to stream.';
    problems.push(problem('error', spec.name, message, 'Roll back offline, without --online.'));
  }
  for (const { destinationServer, destination, ownership, siblings, foreignDocuments } of records.map(detailsOf)) {
    const back = scope.pairsFrom(destinationServer, destination);
    const mixed = ownership === 'shared' && (siblings.length > 0 || foreignDocuments > 0);
    if (!mixed || !back.some(({ task }) => spec.tasks[task]?.toSource)) continue;
    const message = 'It also holds documents of other origin, which a rollback would write over the source.';
    problems.push(
      problem(
        'error',
        `${destination.database}.${destination.collection}`,
        message,
        'Give the task a rollback block that names another server or database.',
      ),
    );
  }
  return problems;
}

function positionId(label: string): string {
  return `position.${digestOf(label)}`;
}
