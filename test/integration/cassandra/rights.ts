import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { countsIn, planProblems, propertiesText, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { startAuthTimeoutProxy } from '../../support/cassandra-proxy.js';
import { createWorkspace } from '../../support/cli.js';

const TABLE_RIGHTS = ['SELECT ON $origin.items', 'SELECT ON $target.items', 'MODIFY ON $target.items'];

export function rightsSuite(servers) {
  /** A new role each time, since the server caches a role's rights. */
  const roleWith = async (keyspaces, grants) => {
    const role = `mover_${randomBytes(4).toString('hex')}`;
    await keyspaces.run(
      `CREATE ROLE ${role} WITH PASSWORD = 'pw-${role}' AND LOGIN = true`,
      `CREATE ROLE ${role}_group`,
      `GRANT ${role}_group TO ${role}`,
      ...grants.map((grant) => `GRANT ${grant} TO ${role}_group`),
    );
    const entries = ['origin', 'target'].flatMap((side) => [
      [`connect.${side}.username`, role],
      [`connect.${side}.password`, `pw-${role}`],
    ]);
    return Object.fromEntries(entries);
  };
  const setUp = async (version, column = 'v text') => {
    const keyspaces = await Keyspaces.create(servers[version]);
    await keyspaces.run(
      `CREATE TABLE $both.items (k int PRIMARY KEY, ${column})`,
      "INSERT INTO $origin.items (k, v) VALUES (1, 'abcdef')",
    );
    const as = async (grants, more) => [
      keyspaces.server.port,
      keyspaces.properties('items', { ...(await roleWith(keyspaces, grants)), ...more }),
    ];
    const errors = async (grants, more, kind) =>
      (await planProblems(...(await as(grants, more)), kind))
        .filter(({ severity }) => severity === 'error')
        .map(({ message }) => message.replace(/mover_\w+/, 'R'));
    const tables = async (side) =>
      (await keyspaces.rows(`SELECT table_name FROM system_schema.tables WHERE keyspace_name = '${side}'`)).map(
        ({ table_name }) => table_name,
      );
    return { keyspaces, as, errors, tables };
  };

  test.each(['4.0', '5.0'])('on %s, plan names each right that is lacking, and leaves no trace', async (version) => {
    const { keyspaces, errors, tables } = await setUp(version);
    expect(await errors([], { trackRun: true })).toEqual([
      'The role R lacks CREATE there, for docferry_store.',
      'The role R lacks CREATE there, for cdm_run_info.',
      'The role R lacks CREATE there, for cdm_run_details.',
      'The role R lacks SELECT on it at the origin.',
      'The role R lacks SELECT and MODIFY on it at the target.',
    ]);
    const reading = [...TABLE_RIGHTS.slice(0, 2), 'CREATE ON KEYSPACE $target'];
    expect(await errors(reading)).toEqual(['The role R lacks MODIFY on it at the target.']);
    expect(await errors(reading, {}, 'compare')).toEqual([]);
    expect(await errors([...reading, TABLE_RIGHTS[2]])).toEqual([]);
    expect([await tables('$target'), await keyspaces.rows('SELECT * FROM $target.items')]).toEqual([['items'], []]);

    await keyspaces.run('CREATE INDEX ON $origin.items (v)');
    const creating = { 'docferry.schema.create': true };
    expect(await errors([...reading, TABLE_RIGHTS[2]], creating)).toEqual([
      'The role R lacks ALTER on it at the target.',
    ]);
    const elsewhere = {
      'schema.target.keyspaceTable': 'absent.items',
      'docferry.schema.replication': "{'class': 'SimpleStrategy', 'replication_factor': 1}",
    };
    expect(await errors(reading, { ...creating, ...elsewhere })).toEqual(['The role R may not create a keyspace.']);
  });

  test('a table whose only counter is static is asked for MODIFY too', async () => {
    const { keyspaces, errors } = await setUp('4.0');
    await keyspaces.run('CREATE TABLE $both.hits (k int, c int, n counter STATIC, PRIMARY KEY (k, c))');
    const reading = ['SELECT ON $origin.hits', 'SELECT ON $target.hits', 'CREATE ON KEYSPACE $target'];
    expect(await errors(reading, keyspaces.properties('hits'))).toEqual([
      'The role R lacks MODIFY on it at the target.',
    ]);
  });

  test('the store goes to another keyspace, and tracking tables that exist take no CREATE', async () => {
    const { keyspaces, as, tables } = await setUp('4.0');
    const other = await Keyspaces.create(keyspaces.server);
    const settings = { 'docferry.store.keyspace': other.target, trackRun: true };
    await runJob(
      keyspaces.server.port,
      keyspaces.properties('items', { ...settings, 'docferry.store.keyspace': other.origin }),
    );
    const tracking = ['info', 'details'].flatMap((name) =>
      ['SELECT', 'MODIFY'].map((right) => `${right} ON $target.cdm_run_${name}`),
    );
    const job = await as([...TABLE_RIGHTS, ...tracking, `CREATE ON KEYSPACE ${other.target}`], settings);
    expect(await planProblems(...job)).toEqual([]);
    expect((await runJob(...job)).status.verdict).toBe('verified');
    expect([await tables('$target'), await tables(other.target)]).toEqual([
      ['cdm_run_details', 'cdm_run_info', 'items'],
      ['docferry_store'],
    ]);
  });

  test('with rights on the two tables alone, the store is in the state folder', async ({ onTestFinished }) => {
    const { keyspaces, as, tables } = await setUp('4.0');
    const workspace = await createWorkspace();
    onTestFinished(() => workspace.dispose());
    const file = workspace.writeConfig(propertiesText(...(await as(TABLE_RIGHTS))), 'cdm.properties');
    const folder = join(workspace.stateDir, 'stores', 'cdm');
    const plan = await workspace.run(['plan', file]);
    expect([plan.code, plan.stdout, existsSync(folder)]).toEqual([
      0,
      expect.stringContaining('only this machine'),
      false,
    ]);
    const run = await workspace.run(['run', file, '--processes', '2']);
    expect([run.code, countsIn(run.stdout).Write], run.stderr).toEqual([0, 1]);
    expect(await keyspaces.rows('SELECT * FROM $target.items')).toEqual([{ k: 1, v: 'abcdef' }]);
    expect([await tables('$target'), existsSync(folder)]).toEqual([['items'], true]);

    // A role that could keep a store at the target finds the one that exists.
    const admin = ['username', 'password'].flatMap((name) => ['--conf', `connect.target.${name}=cassandra`]);
    expect((await workspace.run(['report', file, '--json', ...admin])).json).toMatchObject({ verdict: 'verified' });
    const noTarget = ['--conf', 'connect.target.password=wrong-password'];
    expect((await workspace.run(['guardrail', file, '--limit', '1MB', ...noTarget])).code).toBe(0);
    expect([(await workspace.run(['cleanup', file])).code, existsSync(folder)]).toEqual([0, false]);
  });

  test('masked values are neither copied nor compared', async () => {
    const { keyspaces, as, errors } = await setUp('5.0', 'v text MASKED WITH mask_inner(0, 2)');
    const rights = [...TABLE_RIGHTS, 'CREATE ON KEYSPACE $target'];
    const refusal = (side) => `The ${side} masks v for the role R, so docferry cannot read the real values.`;
    expect(await errors([...rights, 'SELECT_MASKED ON $origin.items'])).toEqual(['origin', 'target'].map(refusal));
    expect(await errors([...rights, 'UNMASK ON $origin.items'])).toEqual([refusal('target')]);
    expect(await errors(rights, { 'schema.origin.column.skip': 'v' })).toEqual([]);
    expect(await planProblems(keyspaces.server.port, keyspaces.properties('items'))).toEqual([]);

    // A worker asks again, since a mask may come after the plan.
    const store = { 'docferry.store.keyspace': keyspaces.origin };
    const [{ fault }] = (await runJob(...(await as([...rights, 'CREATE ON KEYSPACE $origin'], store)))).status
      .collections;
    expect([fault.remedy, await keyspaces.rows('SELECT * FROM $target.items')]).toEqual([
      expect.stringContaining('GRANT UNMASK'),
      [],
    ]);
    const unmasking = ['UNMASK ON KEYSPACE $origin', 'UNMASK ON ALL TABLES IN KEYSPACE $target'];
    expect((await runJob(...(await as([...rights, ...unmasking])))).status.verdict).toBe('verified');
    expect(await keyspaces.rows('SELECT v FROM $target.items')).toEqual([{ v: 'abcdef' }]);
  });

  test('a timeout of authorization costs one request, and adds to no counter twice', async ({ onTestFinished }) => {
    const keyspaces = await Keyspaces.create(servers['5.0']);
    await keyspaces.run(
      'CREATE TABLE $both.hits (k int PRIMARY KEY, n counter)',
      ...Array.from({ length: 30 }, (_, k) => `UPDATE $origin.hits SET n = n + ${k} WHERE k = ${k}`),
    );
    const proxy = await startAuthTimeoutProxy(keyspaces.server.port, 11);
    onTestFinished(() => proxy.close());
    expect(await planProblems(proxy.port, keyspaces.properties('hits'))).toEqual([]);
    const { status } = await runJob(proxy.port, keyspaces.properties('hits'));
    expect(status.collections).toMatchObject([{ fault: null, verdict: 'verified' }]);
    expect(proxy.refused()).toBeGreaterThan(10);
    expect(await keyspaces.rows('SELECT * FROM $target.hits')).toEqual(
      await keyspaces.rows('SELECT * FROM $origin.hits'),
    );
  });
}
