import { serialize } from 'bson';
import { describe, expect, test } from 'vitest';
import { Page } from '../../../../src/bson/page.js';
import { decideAccounts, type DestinationAccounts } from '../../../../src/mongo/accounts/decision.js';
import { selectAccounts } from '../../../../src/mongo/accounts/selection.js';
import { surveyAccounts } from '../../../../src/mongo/accounts/survey.js';
import type { Account } from '../../../../src/mongo/catalog/accounts.js';
import {
  accountDigest,
  accountOf,
  differingParts,
  idOf,
  roleNamed,
  titleOf,
} from '../../../../src/mongo/catalog/accounts.js';
import { hostedService } from '../../../../src/mongo/catalog/deployment.js';
import { Scope } from '../../../../src/mongo/mapping/scope.js';

/** Names are written `name@database`. */
const named = (name: string) => ({ role: name.split('@')[0], db: name.split('@')[1] });
const stored = (fields: object) => Buffer.from(serialize(fields));
const user = (name: string, roles: string[], salt = 'salt') =>
  accountOf(
    'user',
    stored({ user: named(name).role, db: named(name).db, credentials: { SCRAM: { salt } }, roles: roles.map(named) }),
  );
const role = (name: string, roles: string[], privileges: object[] = []) =>
  accountOf('role', stored({ ...named(name), privileges, roles: roles.map(named) }));
const find = (resource: object) => ({ resource, actions: ['find'] });

const taskOf = (from: string[], to: string[] = [], more: object = {}): any => ({
  unit: 'DATABASE',
  users: true,
  acceptLoss: [],
  source: { server: 'old', databases: from, collections: [] },
  destination: { server: 'new', databases: to, collections: [] },
  ...more,
});
const select = (tasks: any[], accounts: Account[]) =>
  selectAccounts(tasks[0], tasks, new Scope({ tasks } as never), accounts);

describe('which accounts a task moves', () => {
  const accounts = [
    user('both@admin', ['read@shop', 'read@blog']),
    user('any@admin', ['readWriteAnyDatabase@admin']),
    user('watcher@admin', ['watch@admin']),
    role('watch@admin', ['read@shop'], [{ resource: { cluster: true }, actions: ['inprog'] }]),
    user('nobody@admin', []),
    user('neighbour@blog', ['read@shop']),
  ];

  test('a user of admin stays if it has rights beyond the tasks, and is named', () => {
    const { wanted, passedOver } = select([taskOf(['shop'])], accounts);
    expect(wanted).toEqual([]);
    expect(passedOver.map(({ original }) => original.name)).toEqual(['both', 'any', 'watcher', 'neighbour']);
  });

  test("tasks between the same servers count together, and rights follow each one's names", () => {
    const { wanted } = select([taskOf(['shop'], ['store']), taskOf(['blog'], ['news'])], accounts);
    expect(wanted.map(({ account }) => [account.name, account.roles])).toEqual([
      ['both', ['read@store', 'read@news'].map(named)],
    ]);
  });

  test('a role comes before its heirs, and rights outside the migration are pointed out', () => {
    const { wanted } = select([taskOf(['shop'])], [user('app@shop', ['watch@admin', 'read@blog']), ...accounts]);
    expect(wanted.map((it) => [it.account.name, it.reachesBeyond])).toEqual([
      ['watch', ['admin']],
      ['app', ['blog']],
    ]);
  });

  test('a privilege follows its renamed collection', () => {
    const task = taskOf(['shop'], ['store'], { unit: 'COLLECTION' });
    [task.source.collections, task.destination.collections] = [['orders'], ['sales']];
    const resources = [{ collection: 'orders' }, { system_buckets: 'orders' }, { collection: '' }];
    const [{ account }] = select(
      [task],
      [
        role(
          'r@shop',
          [],
          resources.map((it) => find({ db: 'shop', ...it })),
        ),
      ],
    ).wanted;
    expect(account.privileges.map(({ resource }) => resource)).toEqual(
      [{ collection: 'sales' }, { system_buckets: 'sales' }, { collection: '' }].map((it) => ({ db: 'store', ...it })),
    );
  });
});

describe('what is done at the destination', () => {
  function decide(
    task: any,
    source: Account[],
    { ours = [], ...given }: Partial<DestinationAccounts> & { ours?: Account[] } = {},
  ) {
    const { steps, losses } = decideAccounts(select([task], source), {
      atDestination: ours,
      builtInRoles: ['read@shop', 'read@all'].map((name) => roleNamed(named(name))),
      login: [],
      written: new Map(ours.map((it) => [idOf(it), [accountDigest(it)]])),
      refusals: new Map(),
      ...given,
    });
    const lines = steps.map(
      (step) => `${step.action} ${titleOf('wanted' in step ? step.wanted.account : step.atDestination)}`,
    );
    return [...lines, ...losses.map(({ name }) => `loss ${name}`)];
  }
  const shop = taskOf(['shop']);

  test('nobody inherits a clashing role until that is accepted, since it may grant anything', () => {
    const source = [role('a@shop', []), role('b@shop', ['a@shop']), user('app@shop', ['b@shop'])];
    const atDestination = [role('a@shop', ['dbOwner@shop'])];
    expect(decide(shop, source, { atDestination })).toEqual(['loss shop:role:a']);
    expect(decide({ ...shop, acceptLoss: ['shop:role:a'] }, source, { atDestination })).toEqual([
      'create role b@shop',
      'create user app@shop',
      'loss shop:role:a',
    ]);
  });

  test('an account that docferry made is left alone once docferry logs in with it', () => {
    const ours = [user('app@shop', ['read@shop'])];
    const changed = [user('app@shop', ['read@shop'], 'other salt')];
    expect(decide(shop, changed, { ours })).toEqual(['replace user app@shop']);
    expect(decide(shop, changed, { ours, login: ours })).toEqual(['loss shop:user:app']);
    expect(decide(shop, [], { ours })).toEqual(['remove user app@shop']);
    expect(decide(shop, [], { ours, login: ours })).toEqual([]);
  });

  test('a user of admin that gains rights elsewhere keeps its role, and one that loses all its rights here goes', () => {
    const ours = [role('r@admin', ['read@shop']), user('app@admin', ['r@admin'])];
    expect(decide(shop, [ours[0], user('app@admin', ['r@admin', 'read@blog'])], { ours })).toEqual([
      'loss admin:user:app',
    ]);
    expect(decide(shop, [ours[0], user('app@admin', ['read@blog'])], { ours })).toEqual([
      'remove user app@admin',
      'remove role r@admin',
    ]);
  });

  test('namesakes from merged databases clash, and so does a role that is not built in there', () => {
    const source = [user('app@a', ['read@a']), user('app@b', ['read@b'], 'other salt'), user('new@a', ['future@a'])];
    expect(decide(taskOf(['a', 'b'], ['all', 'all']), source)).toEqual([
      'create user app@all',
      'loss b:user:app',
      'loss a:user:new',
    ]);
  });

  test('the order and grouping of actions is no difference', () => {
    const resource = { db: 'shop', collection: 'c' };
    const joined = role('r@shop', [], [{ resource, actions: ['insert', 'find'] }]);
    const apart = [find({ collection: 'c', db: 'shop' }), { resource, actions: ['insert'] }];
    expect(differingParts(joined, role('r@shop', [], apart))).toEqual([]);
    expect(differingParts(joined, role('r@shop', [], [find(resource)]))).toEqual(['privileges']);
  });
});

describe('hosted services', () => {
  const serverAt = (label: string, address: string, topology = 'replica set'): any => ({
    label,
    address,
    capabilities: { topology, brand: 'Cosmos DB' },
    cursor: (_: string, command: () => { find: string }) => {
      const { stored } = user('app@shop', ['read@shop']);
      const pages = command().find === 'system.users' ? [new Page(stored, 1, 0)] : [];
      return { next: async () => pages.shift() ?? null, close: async () => undefined };
    },
  });
  const lossesBetween = async (...servers: any[]) => {
    const spec = { tasks: [taskOf(['shop'])] };
    const context = {
      kind: 'migrate',
      spec,
      scope: new Scope(spec as never),
      servers: new Map(servers.map((it) => [it.label, it])),
    };
    const [{ wanted, losses }] = await surveyAccounts(context as never);
    expect(wanted).toEqual([]);
    return losses.map(({ name, then }) => `${name} ${then}`);
  };

  test('each account that cannot move is a loss that says what to create', async () => {
    for (const destination of [serverAt('new', 'c0.ab1cd.mongodb.net'), serverAt('new', 'x:10255', 'managed service')])
      expect(await lossesBetween(serverAt('old', 'db1:27017'), destination)).toEqual([
        'shop:user:app Create it by hand, with the roles read@shop.',
      ]);
    expect(
      await lossesBetween(serverAt('old', 'a.mongodb.net:27017,b.mongodb.net:27017'), serverAt('new', 'db2')),
    ).toEqual([expect.stringMatching(/^old:users /)]);
  });

  test('a host that only contains the name is not Atlas', () => {
    expect(hostedService(serverAt('old', 'db.mongodb.net.example.com:27017'))).toBeNull();
  });
});
