import { concurrent } from 'cassandra-driver';
import { beforeAll, expect, test } from 'vitest';
import { planOf, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

/** The servers' `tombstone_failure_threshold`. */
export const TOMBSTONE_LIMIT = 500;

export function tombstoneSuite(server) {
  let keyspaces;
  const numbers = (count, step = 1) => Array.from({ length: count }, (_, index) => index * step);
  const forEach = (query, rows) =>
    concurrent.executeConcurrent(server().client, query.replace('$origin', keyspaces.origin), rows);
  const create = (table) => keyspaces.run(`CREATE TABLE $both.${table} (k int, c int, v int, PRIMARY KEY (k, c))`);
  const insert = (table, rows) => forEach(`INSERT INTO $origin.${table} (k, c, v) VALUES (?, ?, 1)`, rows);
  const remove = (table, rows) => forEach(`DELETE FROM $origin.${table} WHERE k = ? AND c = ?`, rows);
  beforeAll(async () => void (keyspaces = await Keyspaces.create(server())));

  test('tombstones side by side, and between live rows, are read past within one part', async () => {
    await create('queue');
    const live = [...numbers(5).map((k) => [1000 + k, 0]), ...numbers(150, 10).map((c) => [2000, c])];
    await insert('queue', live);
    await remove(
      'queue',
      numbers(20).flatMap((k) => numbers(300).map((c) => [k, c])),
    );
    await remove(
      'queue',
      numbers(1500).flatMap((c) => (c % 10 === 0 ? [] : [[2000, c]])),
    );
    await expect(keyspaces.rows('SELECT * FROM $origin.queue')).rejects.toThrow(/failure/i);

    const properties = keyspaces.properties('queue', { 'perfops.numParts': 1 });
    expect((await planOf(server().port, properties)).problems).toEqual([]);
    const { status, counts } = await runJob(server().port, properties);
    expect(status.collections).toMatchObject([{ fault: null, verdict: 'verified' }]);
    expect(counts).toMatchObject({ Read: live.length, 'Partitions Passed': 1 });
    const arrived = await keyspaces.rows('SELECT k, c FROM $target.queue');
    expect(arrived.map(Object.values).sort()).toEqual(live.sort());
  });

  test('a partition that no page gets through fails its range, with the remedy', async () => {
    await create('graveyard');
    await remove(
      'graveyard',
      numbers(TOMBSTONE_LIMIT + 50).map((c) => [1, c]),
    );
    const [{ fault }] = (await runJob(server().port, keyspaces.properties('graveyard'))).status.collections;
    expect(fault).toMatchObject({ passing: false, remedy: expect.stringContaining('tombstone_failure_threshold') });
    const [, min, max] = /^The token range (\S+) to (\S+) failed/.exec(fault.message);
    const tokenOfKey = -4069959284402364209n;
    expect(fault.message).toContain(`at the partition with the token ${tokenOfKey}:`);
    expect([BigInt(min) <= tokenOfKey, tokenOfKey <= BigInt(max)]).toEqual([true, true]);
  });
}
