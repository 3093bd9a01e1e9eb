import type { MongoSpec, TaskSpec } from '../../spec/mongo-spec.js';

export interface Task extends TaskSpec {
  /** In a rollback: the migration's task, which this one reverses. */
  forward?: TaskSpec;
  /** A rollback that writes to where the data came from. */
  toSource?: boolean;
  /** In a rollback to the source: the part of it that was migrated. The rest is none of the rollback's business. */
  destinationFilter?: string | null;
  /** In a rollback: the migration has moved users and roles, which do not come back. */
  leavesUsers?: boolean;
}

export interface JobSpec extends MongoSpec {
  tasks: Task[];
}

export function taskAt(spec: JobSpec, index: number): Task {
  const task = spec.tasks[index];
  if (!task) throw new Error(`The config has no task ${index}.`);
  return task;
}
