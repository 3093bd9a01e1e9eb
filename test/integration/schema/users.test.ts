import type { Db } from 'mongodb';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ACCOUNT_ROLES, asUser, everywhere, hashesOn, roleNames, userNames } from '../../support/accounts.js';
import { ROOT, RUNBOOK_ROLES, runbookLogins } from '../../support/logins.js';
import { exitedWith, type Scene, type Stage, useStage } from '../../support/migration.js';
import { losingReplies } from '../../support/proxy.js';
import { refusal, stream } from '../../support/safety.js';

const USERS = { users: true };
const LOCAL = [{ clientSource: ['127.0.0.1'] }];

async function createAccounts(db: Db): Promise<void> {
  const resource = (collection: string) => ({ db: db.databaseName, collection });
  await db.collection('orders').insertOne({});
  await db.collection('secrets').insertOne({});
  await db.command({
    createRole: 'viewer',
    privileges: [{ resource: resource('orders'), actions: ['find'] }],
    roles: [],
  });
  const privileges = [{ resource: resource('orders'), actions: ['update', 'insert'] }];
  await db.command({ createRole: 'clerk', privileges, roles: ['viewer'], authenticationRestrictions: LOCAL });
  await db.command({ createUser: 'app', pwd: 'old password', roles: ['clerk'], customData: { team: 'shop' } });
}

const app = (authSource: string, password = 'old password') => ({ username: 'app', password, authSource });

/** Reads the orders of `database` with the login. */
const countAs = (
  { destination }: Stage,
  login: Parameters<typeof asUser>[1],
  database: string,
  collection = 'orders',
) => asUser(destination, login, (client) => client.db(database).collection(collection).countDocuments());

async function planOf(scene: Scene, code: number): Promise<string> {
  const { problems } = (await scene.expectExit(code, 'plan')) as any;
  return problems.map((it: any) => `${it.severity}: ${it.message} ${it.remedy}`).join('\n');
}

/** Looks through Temporal's histories, the store, the report and what the commands printed. */
async function expectNoHashes(stage: Stage, scene: Scene, printed: string): Promise<void> {
  const store = await stage.destination.client.db('_docferry').collection('state').find().toArray();
  const report = await scene.workspace.run(['report', 'migration.json', '--json']);
  const texts = [printed, report.stdout, JSON.stringify(store)];
  for await (const { workflowId, runId } of stage.temporal.client.workflow.list()) {
    const history = await stage.temporal.client.workflow.getHandle(workflowId, runId).fetchHistory();
    const payloads = JSON.stringify(history).matchAll(/"data":"([^"]+)"/g);
    texts.push(...[...payloads].map(([, data]) => Buffer.from(data, 'base64').toString()));
  }
  expect(texts.slice(3).join()).toContain(scene.name);
  const hashes = [...(await hashesOn(stage.source)), ...(await hashesOn(stage.destination))];
  expect(hashes.length).toBeGreaterThan(0);
  expect(hashes.filter((hash) => texts.some((text) => text.includes(hash)))).toEqual([]);
}

describe.each(['4.4', '6.0'] as const)('from %s to 6.0', (version) => {
  const stage = useStage({ source: { version, auth: ROOT }, destination: { auth: ROOT } });

  test('the application logs in with its old password and has its old rights, under a new database name', async () => {
    const scene = await stage.scene();
    const { source, name } = scene;
    const [admin, renamed] = [stage.source.client.db('admin'), `${name}_new`];
    await createAccounts(source);
    await source.command({
      createUser: 'fenced',
      pwd: 'p',
      roles: ['read'],
      authenticationRestrictions: [{ clientSource: ['192.0.2.0/24'] }],
    });
    await admin.command({ createRole: 'reporting', privileges: [], roles: [{ role: 'viewer', db: name }] });
    await admin.command({ createUser: 'reporter', pwd: 'p', roles: ['reporting'], mechanisms: ['SCRAM-SHA-1'] });
    await admin.command({ createUser: 'operator', pwd: 'p', roles: [{ role: 'read', db: name }, 'clusterAdmin'] });
    await stage.source.client.db('$external').command({ createUser: 'CN=batch', roles: [{ role: 'read', db: name }] });
    await stage.source.client.db('other').command({ createUser: 'stranger', pwd: 'p', roles: ['read'] });
    const task = { ...USERS, destination: { serverName: 'new', databases: [renamed] } };
    const loginsWith = async (more: typeof ACCOUNT_ROLES) =>
      runbookLogins(stage, scene, {
        ...more,
        destination: [...more.destination, ...RUNBOOK_ROLES.destination(renamed)],
      });

    scene.configure(task, await loginsWith({ source: everywhere('clusterMonitor'), destination: [] }));
    expect(await planOf(scene, 3)).toMatch(
      /Grant userAdminAnyDatabase or backup[^]*Grant userAdminAnyDatabase and restore/,
    );
    scene.configure(task, await loginsWith(ACCOUNT_ROLES));
    const plan = await planOf(scene, 0);
    expect(plan).toContain(
      `The user app@${name} moves to ${renamed}, with the roles clerk@${renamed}. Set authSource=${renamed}`,
    );
    expect(plan).toMatch(/do not move: user operator@admin/);

    const outcome = await scene.start('run').exited;
    expect(exitedWith(0, outcome).notes.join()).toMatch(
      /Verified accounts on the destination \(.*\): users 4, roles 3\./,
    );
    for (const authMechanism of ['SCRAM-SHA-1', 'SCRAM-SHA-256'] as const)
      expect(await countAs(stage, { ...app(renamed), authMechanism }, renamed)).toBe(1);
    await expect(countAs(stage, app(renamed), renamed, 'secrets')).rejects.toThrow(/not authorized/);
    await expect(countAs(stage, app(renamed), name)).rejects.toThrow(/not authorized/);
    expect(await countAs(stage, { username: 'reporter', password: 'p', authSource: 'admin' }, renamed)).toBe(1);
    await expect(countAs(stage, { username: 'fenced', password: 'p', authSource: renamed }, renamed)).rejects.toThrow(
      /Authentication failed/,
    );
    const moved = stage.destination.client.db(renamed);
    expect((await moved.command({ usersInfo: 'app' })).users[0].customData).toEqual({ team: 'shop' });
    const [clerk] = (await moved.command({ rolesInfo: 'clerk', showAuthenticationRestrictions: true })).roles;
    expect(clerk.authenticationRestrictions).toEqual([LOCAL]);
    expect(await userNames(stage.destination.client.db('$external'))).toEqual(['CN=batch']);
    expect(await userNames(stage.destination.client.db('admin'))).not.toContain('operator');
    expect(await userNames(stage.destination.client.db('other'))).toEqual([]);
    await expectNoHashes(stage, scene, plan + outcome.stdout + outcome.stderr);

    // After the verdict nothing is overwritten, and neither a second run nor a comparison passes over the change.
    await scene.expectExit(0, 'compare');
    await source.command({ updateUser: 'app', pwd: 'new password' });
    for (const command of ['run', 'compare']) {
      const again = await scene.start(command).exited;
      expect(exitedWith(4, again)).toMatchObject({
        verdict: 'differences',
        problems: [expect.stringContaining(`The user app@${renamed} is out of date`)],
      });
    }
    expect(await countAs(stage, app(renamed), renamed)).toBe(1);
  });

  test('the cut-over brings them up to date, and drops only what docferry made', async () => {
    const scene = await stage.scene();
    const { source, destination, name } = scene;
    await createAccounts(source);
    for (const role of ['unused', 'lent']) await source.command({ createRole: role, privileges: [], roles: ['read'] });
    for (const user of ['leaver', 'taken']) await source.command({ createUser: user, pwd: 'p', roles: ['unused'] });
    const run = await stream(scene, USERS, await runbookLogins(stage, scene, ACCOUNT_ROLES));
    expect(await countAs(stage, app(name), name)).toBe(1);

    await destination.command({ updateUser: 'taken', roles: ['lent'] });
    await source.command({ updateUser: 'app', pwd: 'new password' });
    await source.command({
      grantPrivilegesToRole: 'viewer',
      privileges: [{ resource: { db: name, collection: 'secrets' }, actions: ['find'] }],
    });
    await source.command({ createUser: 'joiner', pwd: 'p', roles: ['viewer'] });
    for (const dropUser of ['leaver', 'taken']) await source.command({ dropUser });
    for (const dropRole of ['unused', 'lent']) await source.command({ dropRole });

    await scene.expectExit(0, 'cutover');
    const outcome = await run.exited;
    expect(exitedWith(0, outcome).verdict).toBe('verified');
    expect(await countAs(stage, app(name, 'new password'), name, 'secrets')).toBe(1);
    await expect(countAs(stage, app(name), name)).rejects.toThrow(/Authentication failed/);
    expect(await userNames(destination)).toEqual(['app', 'joiner', 'taken']);
    expect(await roleNames(destination)).toEqual(['clerk', 'lent', 'viewer']);
    await expectNoHashes(stage, scene, outcome.stdout + outcome.stderr);
  });
});

describe('from 6.0 to 4.4', () => {
  const stage = useStage({ source: { auth: ROOT }, destination: { version: '4.4', auth: ROOT } });

  test('what is at the destination is kept, and a clash is named before the start and at the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination, name } = scene;
    await createAccounts(source);
    await source.command({ createUser: 'twin', pwd: 'ours', roles: ['read'] });
    await destination.command({ createUser: 'twin', pwd: 'theirs', roles: ['read'] });
    await destination.command({ createRole: 'viewer', privileges: [], roles: ['dbOwner'] });
    const logins = await runbookLogins(stage, scene, ACCOUNT_ROLES);
    scene.configure(USERS, logins);
    expect(await planOf(scene, 3)).toMatch(
      /role viewer@\w+ differs in its roles, privileges[^]*user twin@\w+ differs in its password,/,
    );
    await scene.expectExit(3, 'run');
    expect(await userNames(destination)).toEqual(['twin']);

    await destination.command({ dropRole: 'viewer' });
    const run = await stream(scene, { ...USERS, acceptLoss: [`${name}:user:twin`] }, logins);
    await destination.command({ updateUser: 'app', pwd: 'changed there' });
    expect(await refusal(scene, 3, 'cutover')).toContain(`user app@${name} differs in its password`);
    expect(await countAs(stage, app(name, 'changed there'), name)).toBe(1);
    await destination.command({ dropUser: 'app' });
    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).notes.join()).toContain(`Accepted loss ${name}:user:twin`);
    expect(await countAs(stage, app(name), name)).toBe(1);
    expect(await countAs(stage, { username: 'twin', password: 'theirs', authSource: name }, name)).toBe(1);
  });

  test('a user that outgrows the migration is named and not dropped, and a rollback says that it moves none', async () => {
    const scene = await stage.scene();
    const { source, name } = scene;
    const admin = stage.source.client.db('admin');
    await source.collection('orders').insertOne({});
    await admin.command({ createUser: 'growing', pwd: 'p', roles: [{ role: 'read', db: name }] });
    const run = await stream(scene, USERS);
    await admin.command({ grantRolesToUser: 'growing', roles: [{ role: 'read', db: 'other' }] });
    await admin.command({ createUser: 'a_latecomer', pwd: 'p', roles: ['readAnyDatabase'] });
    onTestFinished(async () => {
      for (const dropUser of ['growing', 'a_latecomer']) await admin.command({ dropUser });
    });
    const refused = await scene.workspace.run(['cutover', 'migration.json']);
    expect(refused.code).toBe(3);
    expect(refused.stderr).toMatch(/user growing@admin has gained rights outside.*admin:user:growing/);
    expect(refused.stdout).not.toContain('Ready for cut-over');

    const granted = { grantRolesToUser: 'growing', roles: [{ role: 'read', db: 'other' }] };
    await stage.destination.client.db('admin').command(granted);
    await scene.expectExit(0, 'cutover');
    const staying = exitedWith(0, await run.exited).notes.filter((note) => note.includes('do not move: '));
    expect(staying).toEqual([expect.stringContaining('user a_latecomer@admin')]);
    expect(await countAs(stage, { username: 'growing', password: 'p', authSource: 'admin' }, name)).toBe(1);
    expect((await scene.expectExit(0, 'rollback')).notes.join()).toContain('A rollback moves no users or roles');
  });

  test('a role that the older server refuses is named, and its users wait for it', async () => {
    const scene = await stage.scene();
    const { source, destination, name } = scene;
    await source.collection('orders').insertOne({});
    const privileges = [{ resource: { db: name, collection: '' }, actions: ['compactStructuredEncryptionData'] }];
    await source.command({ createRole: 'modern', privileges, roles: [] });
    await source.command({ createUser: 'app', pwd: 'old password', roles: ['modern'] });
    scene.configure(USERS);
    const outcome = await scene.start('run').exited;
    expect(outcome.code).toBe(4);
    expect(outcome.stdout).toContain(`refused the role modern@${name}`);
    expect(await userNames(destination)).toEqual([]);
    await expectNoHashes(stage, scene, outcome.stdout + outcome.stderr);

    await source.command({ updateRole: 'modern', privileges: [], roles: ['read'] });
    await scene.expectExit(0, 'run');
    expect(await countAs(stage, app(name), name)).toBe(1);
  });

  test('a refusal that is fixed before the cut-over leaves no note', async () => {
    const scene = await stage.scene();
    const { source, name } = scene;
    await source.collection('orders').insertOne({});
    const privileges = [{ resource: { db: name, collection: '' }, actions: ['compactStructuredEncryptionData'] }];
    await source.command({ createRole: 'modern', privileges, roles: [] });
    await stream(scene, USERS);
    expect((await scene.expectExit(0, 'status')).notes.join()).toContain('refused the role modern');
    await source.command({ updateRole: 'modern', privileges: [], roles: ['read'] });
    expect((await scene.expectExit(0, 'cutover')).notes.join()).not.toContain('modern');
  });

  test('a write whose reply is lost is no refusal, so the login works before the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination, name } = scene;
    await createAccounts(source);
    await source.command({ createRole: 'passing', privileges: [], roles: [] });
    // With their BSON type and length, so that privileges of the same names do not match.
    const marks = new Set(['\x02createRole\0', '\x02insert\0\x0d\0\0\0system.users', '\x02dropRole\0']);
    const url = await losingReplies(stage.destination, marks);
    await stream(scene, USERS, { servers: { old: { url: stage.source.url }, new: { url } } });
    expect(await countAs(stage, app(name), name)).toBe(1);
    expect((await scene.expectExit(0, 'status')).notes.join()).not.toContain('refused');
    await source.command({ dropRole: 'passing' });
    await scene.expectExit(0, 'cutover');
    expect([await roleNames(destination), marks.size]).toEqual([['clerk', 'viewer'], 0]);
  });

  test("a whole server takes its administrators along, and never changes docferry's own login", async () => {
    const scene = await stage.scene();
    await scene.source.collection('orders').insertOne({});
    await stage.source.client.db('admin').command({ createUser: 'dba', pwd: 'p', roles: ['readAnyDatabase'] });
    const before = await hashesOn(stage.destination);
    const task = {
      ...USERS,
      migrationUnit: 'SERVER',
      source: { serverName: 'old' },
      excludedDatabases: [`(?!${scene.name}$).*`],
    };
    scene.configure(task);
    expect(await planOf(scene, 3)).toContain(
      "The destination's user root@admin, which docferry logs in with, differs in its password",
    );
    scene.configure({ ...task, acceptLoss: ['admin:user:root'] });
    await scene.expectExit(0, 'run');
    expect(await hashesOn(stage.destination)).toEqual(expect.arrayContaining(before));
    expect(await countAs(stage, { username: 'dba', password: 'p', authSource: 'admin' }, scene.name)).toBe(1);
  });
});
