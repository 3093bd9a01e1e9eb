/** Three nodes, of which one is killed during the copy. */
import { concurrent, types } from 'cassandra-driver';
import { expect, test } from 'vitest';
import { countsIn, propertiesText } from '../support/cassandra-jobs.js';
import { Keyspaces } from '../support/cassandra-keyspaces.js';
import { startCassandra } from '../support/cassandra.js';
import { createWorkspace } from '../support/cli.js';
import { reservePort } from '../support/reserved-port.js';
import { waitFor } from '../support/wait-for.js';

const ROWS = 20_000;
const TOKENS = [-(2n ** 62n), 0n, 2n ** 62n];
const REPLICATION = "{'class': 'NetworkTopologyStrategy', 'datacenter1': 3}";

test('a migration from 4.0 into three nodes of 5.0 outlives one of them', async ({ onTestFinished }) => {
  const [port, storagePort] = [await reservePort(), await reservePort()];
  const [old, workspace] = [await startCassandra({ version: '4.0' }), await createWorkspace()];
  const nodes = [];
  onTestFinished(() => Promise.all([workspace.dispose(), ...[old, ...nodes].map((node) => node.stop())]));
  for (const [index, token] of TOKENS.entries()) {
    nodes.push(await startCassandra({ member: { address: `127.0.0.${index + 1}`, port, storagePort, token } }));
  }
  const [from, to] = [await Keyspaces.create(old), await Keyspaces.create(nodes[0])];
  await to.run('DROP KEYSPACE $target');
  await from.run(
    'CREATE TABLE $origin.narrow (k int PRIMARY KEY, v text, filler blob)',
    'CREATE INDEX ON $origin.narrow (v)',
    'CREATE TABLE $origin.lists (p int, c int, l list<int>, PRIMARY KEY (p, c))',
  );
  const fill = (statement, rowOf) =>
    concurrent.executeConcurrent(
      old.client,
      statement.replace('$origin', from.origin),
      Array.from({ length: ROWS }, (_, index) => rowOf(index)),
    );
  await fill('INSERT INTO $origin.narrow (k, v, filler) VALUES (?, ?, ?)', (k) => [k, `v${k}`, Buffer.alloc(900)]);
  await fill('INSERT INTO $origin.lists (p, c, l) VALUES (?, ?, ?)', (c) => [c % 500, c, [c, 1]]);

  const settings = { 'docferry.schema.create': true, 'docferry.schema.replication': REPLICATION };
  const properties = from.propertiesTo(to, '*', { ...settings, 'perfops.ratelimit.target': 2000 });
  const running = workspace.spawn([
    'run',
    workspace.writeConfig(propertiesText(old.port, properties), 'cdm.properties'),
  ]);
  const arrived = async () => (await to.rows('SELECT count(*) AS n FROM $target.narrow').catch(() => []))[0]?.n ?? 0;
  await waitFor(async () => running.hasExited || (await arrived()) > ROWS / 10, {
    intervalMs: 1000,
    timeoutMs: 200_000,
  });
  process.kill(nodes[1].pid, 'SIGKILL');
  expect(await arrived()).toBeLessThan(ROWS);

  const { code, stdout } = await running.exited;
  expect([code, countsIn(stdout).Write], running.output).toEqual([0, 2 * ROWS]);
  // A write before the kill may have reached only one of the two that are left.
  for (const table of ['narrow', 'lists']) {
    const rows = [];
    const query = `SELECT JSON * FROM ${to.target}.${table}`;
    for await (const row of await nodes[0].client.execute(query, [], { consistency: types.consistencies.quorum })) {
      rows.push(row['[json]']);
    }
    expect(rows).toEqual(await from.texts(`SELECT JSON * FROM $origin.${table}`));
  }
}, 600_000);
