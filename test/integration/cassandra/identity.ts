import { resolve } from 'node:path';
import { concurrent } from 'cassandra-driver';
import { expect, test } from 'vitest';
import { StateFolder } from '../../../src/client/state-folder.js';
import { propertiesText } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { startTunnel } from '../../support/cassandra-proxy.js';
import { createWorkspace } from '../../support/cli.js';
import { waitFor } from '../../support/wait-for.js';

const COLUMNS = '(k int PRIMARY KEY, v blob)';

export function identitySuite(server) {
  const setUp = async ({ onTestFinished }, { rows, bytes = 1, properties = {} }) => {
    const [keyspaces, workspace] = await Promise.all([Keyspaces.create(server()), createWorkspace()]);
    onTestFinished(() => workspace.dispose());
    await keyspaces.run(`CREATE TABLE $both.items ${COLUMNS}`);
    await concurrent.executeConcurrent(
      server().client,
      `INSERT INTO ${keyspaces.origin}.items (k, v) VALUES (?, ?)`,
      Array.from({ length: rows }, (_, k) => [k, Buffer.alloc(bytes)]),
    );
    const text = propertiesText(server().port, keyspaces.properties('items', properties));
    const file = workspace.writeConfig(text, 'cdm.properties');
    const countOf = async (table = 'items') =>
      (await keyspaces.rows(`SELECT count(*) AS n FROM $target.${table}`))[0].n;
    const exits = async (code, ...args) => {
      const outcome = await workspace.run([...args, '--json']);
      expect(outcome.code, outcome.stderr).toBe(code);
      return outcome.json;
    };
    return { keyspaces, workspace, file, countOf, exits };
  };

  test.concurrent(
    'a target that is truncated or recreated is no longer verified, and run fills it again',
    async (context) => {
      const { keyspaces, file, countOf, exits } = await setUp(context, { rows: 5 });
      expect((await exits(0, 'run', file)).verdictLimits).toEqual([
        expect.stringContaining('no history'),
        expect.stringContaining('Writetimes were not compared'),
      ]);
      for (const [fate, ...statements] of [
        ['truncated', 'TRUNCATE $target.items'],
        ['recreated', 'DROP TABLE $target.items', `CREATE TABLE $target.items ${COLUMNS}`],
      ]) {
        await keyspaces.run(...statements);
        expect((await exits(0, 'report', file)).changedSinceVerdict).toEqual([
          `${keyspaces.target}.items has been ${fate} at the target.`,
        ]);
        expect([(await exits(0, 'run', file)).verdict, await countOf()]).toEqual(['verified', 5]);
      }
      await keyspaces.run('TRUNCATE $origin.items');
      expect((await exits(4, 'run', file)).collections[0].problems).toEqual([
        expect.stringContaining('truncated at the origin'),
      ]);
    },
  );

  test.concurrent('a dropped index or column, or a comparison that differs, has run check again', async (context) => {
    const properties = { 'docferry.schema.create': true };
    const { keyspaces, file, exits } = await setUp(context, { rows: 2, properties });
    const changes = async () => (await exits(0, 'status', file)).changedSinceVerdict;
    await keyspaces.run('CREATE INDEX by_v ON $origin.items (v)');
    await exits(0, 'run', file);

    await keyspaces.run('DROP INDEX $target.by_v');
    expect(await changes()).toEqual([`The index by_v of ${keyspaces.target}.items has been dropped at the target.`]);
    await exits(0, 'run', file);
    expect(await keyspaces.rows('SELECT k FROM $target.items WHERE v = 0x00')).toHaveLength(2);

    await keyspaces.run('UPDATE $origin.items SET v = 0x01 WHERE k = 0');
    await exits(4, 'compare', file);
    expect(await changes()).toEqual([expect.stringContaining('A later comparison')]);
    expect((await exits(4, 'run', file)).collections).toMatchObject([{ different: 1 }]);
    await exits(0, 'compare', file, '--repair');
    await exits(0, 'run', file);

    await keyspaces.run(
      'DROP INDEX $both.by_v',
      'ALTER TABLE $target.items DROP v',
      'ALTER TABLE $target.items ADD v blob',
    );
    expect((await changes()).join()).toContain(
      `The column v of ${keyspaces.target}.items has been dropped at the target.`,
    );
    expect((await exits(4, 'run', file)).collections).toMatchObject([{ different: 2 }]);
  });

  test.concurrent('differences stay known until a comparison of the whole table finds none', async (context) => {
    const { keyspaces, file, exits } = await setUp(context, { rows: 40 });
    const changes = async () => (await exits(0, 'status', file)).changedSinceVerdict ?? [];
    const [{ k }] = await keyspaces.rows('SELECT k FROM $origin.items WHERE token(k) < 0 LIMIT 1');
    await exits(0, 'run', file);
    await keyspaces.run(`UPDATE $origin.items SET v = 0x01 WHERE k = ${k}`);
    await exits(4, 'compare', file, '--conf', 'filter.cassandra.partition.max=0');
    await exits(0, 'compare', file, '--conf', 'filter.cassandra.partition.min=0');
    await exits(0, 'compare', file, '--sample', '0.01');
    expect(await changes()).toEqual([expect.stringContaining('A later comparison')]);
    await exits(0, 'compare', file, '--repair');
    expect(await changes()).toEqual([]);
  });

  test.concurrent.for([
    ['it runs', false],
    ['it is down', true],
  ])('a target that is truncated while %s is copied from the start', async ([, isKilled], context) => {
    // Too large to be one activity.
    const table = { rows: 600, bytes: 30_000, properties: { 'perfops.ratelimit.origin': 60 } };
    const { keyspaces, workspace, file, countOf, exits } = await setUp(context, table);
    let running = workspace.spawn(['run', file, '--no-verify']);
    await waitFor(async () => running.hasExited || (await countOf()) > 150, { intervalMs: 300, timeoutMs: 150_000 });
    if (isKilled) await running.killGroup();
    expect(await countOf()).toBeLessThan(table.rows);
    await keyspaces.run('TRUNCATE $target.items');
    if (isKilled) running = workspace.spawn(['run', file, '--no-verify']);
    await waitFor(() => running.hasExited || /Joined|Started/.test(running.stderr), { timeoutMs: 150_000 });
    await workspace.run(['throttle', '--docs-per-second', '0']);
    expect([(await running.exited).code, await countOf()], running.output).toEqual([0, table.rows]);
    expect((await exits(0, 'status')).verdict).toBe('counted');
  });

  test.concurrent(
    'a rerun does not vouch for the ranges of an earlier run, and a repair fills them',
    async (context) => {
      const { keyspaces, file, countOf, exits } = await setUp(context, {
        rows: 40,
        properties: { 'perfops.numParts': 4 },
      });
      await exits(0, 'run', file, '--conf', 'trackRun.runId=1', '--conf', 'filter.java.token.percent=30');
      const sampled = await countOf();
      const rerun = ['run', file, '--conf', 'trackRun.previousRunId=1'];
      expect((await exits(4, ...rerun, '--restart', '--no-verify')).collections).toMatchObject([
        { missing: 40 - sampled },
      ]);
      expect((await exits(4, ...rerun)).collections).toMatchObject([{ missing: 40 - sampled }]);
      await exits(0, 'compare', ...rerun.slice(1), '--repair');
      expect([(await exits(0, ...rerun)).verdict, await countOf()]).toEqual(['verified', 40]);
      await keyspaces.run('TRUNCATE $target.items');
      expect((await exits(4, ...rerun, '--restart', '--no-verify')).collections).toMatchObject([{ missing: 40 }]);
    },
  );

  test.concurrent('each table that --conf gives is a migration of its own', async (context) => {
    const { keyspaces, file, countOf, exits } = await setUp(context, {
      rows: 2,
      properties: { 'schema.target.keyspaceTable': '' },
    });
    await keyspaces.run(`CREATE TABLE $both.more ${COLUMNS}`, 'INSERT INTO $origin.more (k) VALUES (1)');
    const given = (table) =>
      ['origin', 'target'].flatMap((side) => ['--conf', `schema.${side}.keyspaceTable=${keyspaces[side]}.${table}`]);
    const names = [];
    for (const table of ['items', 'more']) names.push((await exits(0, 'run', file, ...given(table))).name);
    expect([await countOf('items'), await countOf('more')]).toEqual([2, 1]);
    expect((await exits(0, 'status', names[0])).collections).toMatchObject([{ source: `${keyspaces.origin}.items` }]);
  });

  test.concurrent(
    'a migration that the first release began with --conf is carried on under its name',
    async (context) => {
      const { keyspaces, workspace, file, exits } = await setUp(context, { rows: 3 });
      await exits(0, 'run', file, '--no-verify');
      // That release named it after the file alone, and noted neither clusters nor tables.
      const overrides = [`schema.origin.keyspaceTable=${keyspaces.origin}.items`];
      const source = { file: resolve(workspace.dir, file), overrides };
      new StateFolder(workspace.stateDir).remember({ name: 'cdm', source, needsCredentials: false });
      for (const { job, kind, id, value } of await keyspaces.rows('SELECT * FROM $target.docferry_store')) {
        const isNewer = (key) => ['deployments', 'verdictMoment', 'scope', 'identities'].includes(key);
        const older = JSON.stringify(JSON.parse(value), (key, part) => (isNewer(key) ? undefined : part));
        await server().client.execute(
          `UPDATE ${keyspaces.target}.docferry_store SET value = ?, format = 1 WHERE job = ? AND kind = ? AND id = ? IF EXISTS`,
          [older, job, kind, id],
          { prepare: true },
        );
      }
      await keyspaces.run('DELETE FROM $target.items WHERE k = 1');
      expect(await exits(4, 'run', file, '--conf', overrides[0])).toMatchObject({
        name: 'cdm',
        collections: [{ missing: 1 }],
      });
    },
  );
}

export function otherClusterSuite(servers) {
  test('a migration does not carry on once its origin’s address leads to another cluster', async (context) => {
    let behind = servers['4.0'];
    const [keyspaces, workspace, tunnel] = await Promise.all([
      Keyspaces.create(servers['5.0']),
      createWorkspace(),
      startTunnel(() => behind.port),
    ]);
    context.onTestFinished(() => (tunnel.close(), workspace.dispose()));
    await keyspaces.run(`CREATE TABLE $both.items ${COLUMNS}`, 'INSERT INTO $origin.items (k) VALUES (2)');
    for (const statement of [
      `CREATE KEYSPACE ${keyspaces.origin} WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}`,
      `CREATE TABLE ${keyspaces.origin}.items ${COLUMNS}`,
      `INSERT INTO ${keyspaces.origin}.items (k) VALUES (1)`,
    ]) {
      await behind.client.execute(statement);
    }
    const properties = keyspaces.properties('items', { 'connect.origin.host': `127.0.0.1:${tunnel.port}` });
    const file = workspace.writeConfig(propertiesText(keyspaces.server.port, properties), 'cdm.properties');
    expect((await workspace.run(['run', file, '--no-verify'])).code).toBe(0);

    behind = servers['5.0'];
    await keyspaces.run('TRUNCATE $target.items');
    const { code, stderr } = await workspace.run(['run', file]);
    expect([code, stderr]).toEqual([3, expect.stringContaining('origin now leads to another deployment')]);
    expect(await keyspaces.rows('SELECT k FROM $target.items')).toEqual([]);
  });
}
