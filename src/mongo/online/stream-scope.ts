import type { EncodableFields } from '../../bson/build.js';
import type { TaskSpec } from '../../model/mongo-spec.js';
import type { Flow } from '../../model/spec.js';
import type { EngineContext } from '../context.js';
import { SYSTEM_DATABASES } from '../scope.js';

export function capturedSources({ spec }: EngineContext, flows: Flow[]): string[] {
  return [...new Set(spec.tasks.filter((_, index) => flows[index]?.capture).map(({ source }) => source.server))];
}

/** The one database that a source's stream must watch, which takes fewer rights; null for the whole deployment. */
export function watchedDatabase(context: EngineContext, source: string, flows: Flow[]): string | null {
  const tasks = capturedTasks(context, source, flows);
  const databases = new Set(tasks.flatMap((task) => task.source.databases));
  return databases.size === 1 && tasks.every(({ unit }) => unit !== 'SERVER') ? ([...databases][0] ?? null) : null;
}

/** Lets the server drop most events that are out of scope. Exclusions are applied by the reader. */
export function eventFilter(context: EngineContext, source: string, flows: Flow[]): EncodableFields {
  const clauses = capturedTasks(context, source, flows).flatMap(({ unit, source: { databases, collections } }) =>
    ['ns', 'to'].map((field) => ({
      [`${field}.db`]: unit === 'SERVER' ? { $exists: true, $nin: SYSTEM_DATABASES } : { $in: databases },
      [`${field}.coll`]: unit === 'COLLECTION' ? { $in: collections } : undefined,
    })),
  );
  return { $or: [...clauses, { operationType: 'invalidate' }] };
}

function capturedTasks({ spec }: EngineContext, source: string, flows: Flow[]): TaskSpec[] {
  return spec.tasks.filter((task, index) => flows[index]?.capture && task.source.server === source);
}
