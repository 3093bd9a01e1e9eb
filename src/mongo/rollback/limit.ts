/** A rollback carries back what its own task has moved, and what has appeared in those databases since. */
import { mapConcurrently } from '../../batching/concurrency.js';
import { problem, type Problem } from '../../engine/assessment.js';
import type { JobRecord } from '../../job/job.js';
import { listOf } from '../../messages/wording.js';
import { firstAddressOf, type TaskSpec } from '../../spec/mongo-spec.js';
import { digestOf } from '../../store/digest.js';
import { listCollections, listDatabases } from '../catalog/collections.js';
import { BUCKETS_PREFIX, nameOf, type Namespace } from '../connection/namespace.js';
import { CATALOG_READS_AT_ONCE, type EngineContext, type JobTopology } from '../job/context.js';
import type { MongoPlan, MongoRecord } from '../mapping/details.js';
import { mappingId, named, type NamespaceMapping, Scope, type ScopeLimit, translate } from '../mapping/scope.js';
import { type JobSpec, type Task, taskAt } from '../mapping/tasks.js';
import { acceptance } from '../modifiers/index.js';
import { migratedCollections } from './forward-records.js';
import { isAskedFor, othersLoss } from './losses.js';

const PREFIX = 'others.';

type Context = JobTopology & Pick<EngineContext, 'kind' | 'migrationStore'>;

/** The collections that one database of the destination held besides the migration's own, when that completed. */
interface OtherCollections {
  server: string;
  database: string;
  collections: { name: string; uuid: string | null }[];
}

/** Once a migration has completed, a new collection may be the application's, so only the first completion counts. */
export async function noteOtherCollections(context: Context, job: JobRecord): Promise<void> {
  if (job.kind !== 'migrate' || job.verdictMoment) return;
  const { spec, servers, migrationStore } = context;
  const records = await migratedCollections(context);
  const own = new Set(records.map(({ details }) => placeOf(spec, details.destinationServer, details.destination)));
  const databases = spec.tasks.flatMap((task, index) => {
    const moved = records.filter((it) => it.task === index).map(({ details }) => details.destination.database);
    const names = task.unit === 'COLLECTION' ? [] : [...named(task.destination, task.source).databases, ...moved];
    return names.map((database) => ({ server: task.destination.server, database }));
  });
  const byId = new Map(databases.map((it) => [PREFIX + digestOf(JSON.stringify(it)), it]));
  const entries = await mapConcurrently([...byId], CATALOG_READS_AT_ONCE, async ([id, { server, database }]) => {
    const collections = (await listCollections(servers.get(server), database))
      // A time series is listed under its own name too, with the UUID of its buckets.
      .filter(({ name }) => !name.startsWith(BUCKETS_PREFIX))
      .filter(({ name }) => !own.has(placeOf(spec, server, { database, collection: name })))
      .map(({ name, uuid }) => ({ name, uuid }));
    return { id, value: { server, database, collections } satisfies OtherCollections };
  });
  if (entries.length > 0) await migrationStore.store.put(migrationStore.partition('marks'), entries);
}

/** A worker outlives a restart of the migration, so whatever lists or follows collections reads the records again. */
export async function limitRollback<Given extends Context>(context: Given): Promise<Given> {
  if (context.kind === 'rollback') context.scope.limit = await RollbackLimit.read(context);
  return context;
}

/** Names what stays behind, and refuses where nothing says whose a collection is. */
export async function limitProblems(context: Context, plans: MongoPlan[]): Promise<Problem[]> {
  const { limit } = context.scope;
  return limit instanceof RollbackLimit ? [...limit.unknowns(plans), ...(await limit.leftBehind())] : [];
}

class RollbackLimit implements ScopeLimit {
  readonly foreignUuids: Set<string>;
  private readonly movedIds: Set<string>;
  /** Collections that are some task's, or were someone else's. */
  private readonly taken: Set<string>;

  private constructor(
    private readonly context: Context,
    private readonly records: MongoRecord[],
    private readonly others: OtherCollections[],
    /** For each `SERVER` task. Null where nothing tells them. */
    private readonly databases: Map<TaskSpec, Set<string> | null>,
  ) {
    const { spec } = context;
    const foreign = others.flatMap(({ server, database, collections }) =>
      collections.map(({ name, uuid }) => ({ server, namespace: { database, collection: name }, uuid })),
    );
    const unwanted = foreign.filter(({ namespace }) => !spec.tasks.some((task) => isAskedFor(task, nameOf(namespace))));
    this.foreignUuids = new Set(unwanted.flatMap(({ uuid }) => uuid ?? []));
    this.movedIds = new Set(records.map(({ id }) => id));
    this.taken = new Set([
      ...records.map(({ details }) => placeOf(spec, details.destinationServer, details.destination)),
      ...unwanted.map(({ server, namespace }) => placeOf(spec, server, namespace)),
    ]);
  }

  static async read(context: Context): Promise<RollbackLimit> {
    const { spec, servers, migrationStore } = context;
    const [records, others] = await Promise.all([
      migratedCollections(context),
      migrationStore.all<OtherCollections>('marks', PREFIX),
    ]);
    const databases = new Map<TaskSpec, Set<string> | null>();
    for (const [index, task] of spec.tasks.entries()) {
      if (task.unit !== 'SERVER') continue;
      const moved = records.filter((it) => it.task === index).map(({ details }) => details.destination.database);
      // Without records, what the old source has is all that can have come from there.
      const guessed =
        records.length === 0 && task.toSource ? await listDatabases(servers.get(task.destination.server)) : null;
      databases.set(task, records.length > 0 ? new Set(moved) : guessed && new Set(guessed));
    }
    return new RollbackLimit(context, records, others, databases);
  }

  covers(mapping: NamespaceMapping): boolean {
    return this.wasMoved(mapping) || !this.taken.has(placeOf(this.context.spec, mapping.sourceServer, mapping.source));
  }

  coversDatabase(task: TaskSpec, database: string): boolean {
    return Boolean(this.databases.get(task)?.has(database)) || isAskedFor(task, `${database}.*`);
  }

  unknowns(plans: MongoPlan[]): Problem[] {
    const { spec } = this.context;
    const blind = spec.tasks.flatMap((task, index) => (this.databases.get(task) === null ? `tasks[${index}]` : []));
    // A migration that never completed, or that an earlier release completed, has not listed the other collections.
    const isUnlisted = ({ sourceServer, source }: NamespaceMapping): boolean =>
      !this.others.some(({ server, database }) => server === sourceServer && database === source.database);
    const doubtful = plans.filter(({ details, source }) => {
      const task = taskAt(spec, details.task);
      const isNew = this.records.length > 0 && task.unit !== 'COLLECTION' && !this.wasMoved(details);
      // What the old source has too was the migration's to move, had it gone on.
      return isNew && isUnlisted(details) && details.destinationKind === null && !isAskedFor(task, source);
    });
    return [
      ...blind.map((subject) =>
        problem(
          'error',
          subject,
          'No migration is on record, so it is not known which databases of the destination this SERVER task has moved.',
          'List them in a DATABASE task.',
        ),
      ),
      ...doubtful.map(({ source, task }) => {
        const what =
          "The migration did not move it, and its records do not say whether it is the application's or someone else's.";
        const loss = othersLoss(taskAt(spec, task), source, what);
        const remedy = `To leave it behind, add it to "excludedCollections" and give --overwrite-source. Carrying it back needs your consent. ${acceptance(loss)}`;
        return { ...problem('error', source, what, remedy), loss: loss.name };
      }),
    ];
  }

  async leftBehind(): Promise<Problem[]> {
    const { spec, servers, scope } = this.context;
    const unlimited = new Scope(spec);
    const names = this.others.flatMap(({ server, database, collections }) =>
      collections
        .map(({ name }) => ({ database, collection: name }))
        .filter((it) => unlimited.mappingsFrom(server, it).length > 0 && scope.mappingsFrom(server, it).length === 0)
        .map(nameOf),
    );
    const covered = new Set(this.records.map(({ details }) => details.destination.database));
    for (const task of this.databases.keys()) {
      for (const database of await listDatabases(servers.get(task.source.server))) {
        const isLeft = !unlimited.excludesDatabase(task, database) && !this.coversDatabase(task, database);
        if (isLeft && !covered.has(database)) names.push(`${database}.*`);
      }
    }
    const [first] = names;
    if (first === undefined) return [];
    const message = `Not carried back, because this migration did not move them: ${listOf([...new Set(names)])}.`;
    const { name } = othersLoss({ acceptLoss: [] }, first, message);
    return [
      problem('warning', spec.name, message, `To carry one back, name it in the task's "acceptLoss", as in "${name}".`),
    ];
  }

  private wasMoved({ task: index, sourceServer, source, destination }: NamespaceMapping): boolean {
    const task: Task = taskAt(this.context.spec, index);
    const origin = task.forward?.source ?? task.destination;
    return translate(task.destination, origin, destination).some((namespace) =>
      this.movedIds.has(mappingId(origin.server, namespace, sourceServer, source)),
    );
  }
}

/** Two labels may name one server. */
function placeOf({ servers }: JobSpec, label: string, namespace: Namespace): string {
  return `${firstAddressOf(servers[label])}/${nameOf(namespace)}`;
}
