/** Which of a source's users and roles a task moves, and the names that they take. It asks no server. */
import type { TaskSpec } from '../../spec/mongo-spec.js';
import { type Account, idOf, type Resource, roleNamed } from '../catalog/accounts.js';
import type { Scope } from '../mapping/scope.js';

/** Users of every application are commonly defined in these. */
const SHARED_DATABASES = ['admin', '$external'];

/** An account that concerns a task. */
export interface SourceAccount {
  /** As the source has it. */
  original: Account;
  task: TaskSpec;
}

export interface WantedAccount extends SourceAccount {
  /** The form that it should have at the destination. */
  account: Account;
  /** The databases outside the migration on which it has rights itself, or through a built-in role. */
  reachesBeyond: string[];
}

export interface Selection {
  /** Each role comes before whatever inherits it. */
  wanted: WantedAccount[];
  /** Users that have rights on the task's databases, and stay because they have others besides. */
  passedOver: SourceAccount[];
}

/** `tasks` are all of the config's. Those between the same two servers decide names and reach together. */
export function selectAccounts(task: TaskSpec, tasks: TaskSpec[], scope: Scope, accounts: Account[]): Selection {
  const isAlongside = ({ source, destination }: TaskSpec): boolean =>
    source.server === task.source.server && destination.server === task.destination.server;
  const route = [task, ...tasks.filter(isAlongside)];
  const covers = (it: TaskSpec, database: string): boolean =>
    it.unit === 'SERVER'
      ? SHARED_DATABASES.includes(database) || database === '' || !scope.excludesDatabase(it, database)
      : it.source.databases.includes(database);
  const byId = new Map(accounts.map((account) => [idOf(account), account]));
  /** With the custom roles that it inherits, each before its heirs. */
  const lineageOf = (account: Account, found = new Set<Account>(), entered = new Set<Account>()): Set<Account> => {
    if (entered.has(account)) return found;
    entered.add(account);
    for (const parent of account.roles.flatMap((role) => byId.get(idOf(roleNamed(role))) ?? []))
      lineageOf(parent, found, entered);
    return found.add(account);
  };
  // A right on the cluster counts as one on admin, and one on every database has an empty name.
  const ownReachOf = ({ roles, privileges }: Account): string[] => [
    ...roles.filter((role) => !byId.has(idOf(roleNamed(role)))).map(({ db }) => db),
    ...privileges.map(({ resource }) => resource.db ?? 'admin'),
  ];

  const chosen = new Set<Account>();
  const passedOver: Account[] = [];
  for (const account of accounts) {
    const reach = [...lineageOf(account)].flatMap(ownReachOf);
    const isGuest = account.kind === 'user' && reach.some((database) => covers(task, database));
    const staysWithin = reach.every((database) => route.some((it) => it.users && covers(it, database)));
    if (covers(task, account.database) || (isGuest && staysWithin && SHARED_DATABASES.includes(account.database)))
      lineageOf(account, chosen);
    else if (isGuest || (account.kind === 'user' && reachesEveryDatabase(lineageOf(account)))) passedOver.push(account);
  }

  const renamed = (database: string): string => {
    const { source, destination } = route.find((it) => covers(it, database)) ?? task;
    return destination.databases[source.databases.indexOf(database)] ?? database;
  };
  const movedResource = (resource: Resource): Resource => {
    const { db, collection, system_buckets } = resource;
    if (!db) return resource;
    const name = collection || system_buckets || '';
    const mover = route.find(({ source }) => source.databases.includes(db) && source.collections.includes(name));
    if (!mover) return { ...resource, db: renamed(db) };
    const moved = mover.destination.collections[mover.source.collections.indexOf(name)] ?? name;
    return { db: mover.destination.databases[0] ?? db, [collection ? 'collection' : 'system_buckets']: moved };
  };
  const wanted = [...chosen].map((original): WantedAccount => {
    const account = {
      ...original,
      database: renamed(original.database),
      roles: original.roles.map(({ role, db }) => ({ role, db: renamed(db) })),
      privileges: original.privileges.map(({ resource, actions }) => ({ resource: movedResource(resource), actions })),
    };
    const beyond = ownReachOf(original).filter((database) => !route.some((it) => covers(it, database)));
    return { account, original, task, reachesBeyond: [...new Set(beyond)] };
  });
  return { wanted, passedOver: passedOver.map((original) => ({ original, task })) };
}

function reachesEveryDatabase(lineage: Set<Account>): boolean {
  return [...lineage].some(
    ({ roles, privileges }) =>
      roles.some(({ role, db }) => db === 'admin' && /^(root|read(Write)?AnyDatabase)$/.test(role)) ||
      privileges.some(({ resource }) => resource.db === '' || resource.anyResource),
  );
}
