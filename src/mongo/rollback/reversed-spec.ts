import { DocferryError } from '../../messages/errors.js';
import { type Destination, firstAddressOf, type MongoSpec, type TaskSpec } from '../../spec/mongo-spec.js';
import { named } from '../mapping/scope.js';
import type { JobSpec, Task } from '../mapping/tasks.js';
import { inverseOf, isLossy, rewritesId } from '../modifiers/index.js';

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
  const [from, to] = [spec.servers[source.server], spec.servers[target.server]];
  const toSource =
    (to?.address === from?.address || firstAddressOf(to) === firstAddressOf(from)) &&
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
    // The old source keeps its own shard keys and users.
    mirrorSharding: false,
    users: false,
    leavesUsers: task.users,
    toSource,
    forward: task,
  };
}
