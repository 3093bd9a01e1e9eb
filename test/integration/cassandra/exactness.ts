import { expect, test } from 'vitest';
import { runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { randomTable } from '../../support/cassandra-random.js';
import { waitFor } from '../../support/wait-for.js';

const SEED = Number(process.env.DOCFERRY_TEST_SEED ?? 1);
const TABLES = 10;

export function exactnessSuite(server) {
  test(`random schemas and values arrive with each cell's writetime and TTL, also when copied twice (seed ${SEED})`, async () => {
    const keyspaces = await Keyspaces.create(server());
    const tables = Array.from({ length: TABLES }, (_, index) => randomTable(`t${index}`, SEED * TABLES + index));
    for (const { statements } of tables) await keyspaces.run(...statements);
    // The server casts everything to blobs, so that bytes are compared and no driver's decoding has a say.
    const contents = async (side, { name, keyColumns, valueColumns }) => {
      const stamps = valueColumns.flatMap((each) => [`writetime(${each})`, `ttl(${each})`]);
      const selectors = [...keyColumns, ...valueColumns, ...stamps];
      const rows = await keyspaces.rows(
        `SELECT ${selectors.map((each, index) => `(blob)${each} AS v${index}`)} FROM ${side}.${name}`,
      );
      // TTLs run on between the two reads.
      const roughly = (hex) =>
        hex
          ?.slice(2)
          .match(/.{8}/g)
          .map((word) => Math.round(parseInt(word, 16) / 1000));
      return rows.map((row) =>
        Object.fromEntries(
          selectors.map((each, index) => [
            each,
            each.startsWith('ttl(') ? roughly(row[`v${index}`]) : row[`v${index}`],
          ]),
        ),
      );
    };
    for (const fetchSizeInRows of [3, 1000]) {
      const { status, findings } = await runJob(
        server().port,
        keyspaces.properties('*', { 'perfops.fetchSizeInRows': fetchSizeInRows }),
      );
      expect(findings).toEqual([]);
      expect(status.collections.map(({ verdict, fault }) => fault ?? verdict)).toEqual(tables.map(() => 'verified'));
      for (const table of tables) {
        const origin = await contents('$origin', table);
        expect(origin.length).toBeGreaterThan(0);
        expect(
          await contents('$target', table),
          table.statements.find((each) => each.startsWith('CREATE TABLE')),
        ).toEqual(origin);
      }
    }
  });

  test('nulls make no tombstones, and a default TTL does not reach permanent cells', async () => {
    const keyspaces = await Keyspaces.create(server());
    await keyspaces.run(
      'CREATE TYPE $both.pair (a int, b int)',
      'CREATE TABLE $both.sparse (p int, c int, s int STATIC, v int, w text, u pair, m map<int, int>, PRIMARY KEY (p, c))',
      'ALTER TABLE $target.sparse WITH default_time_to_live = 1000',
      'INSERT INTO $origin.sparse (p, c, v, w, u) VALUES (1, 1, 1, null, {a: 1})',
      'INSERT INTO $origin.sparse (p, c) VALUES (1, 2)',
      'INSERT INTO $origin.sparse (p, s) VALUES (2, 7)',
    );
    const { counts } = await runJob(server().port, keyspaces.properties('sparse'));
    expect(counts).toEqual({
      Read: 3,
      Write: 3,
      Skipped: 0,
      Error: 0,
      'Partitions Passed': 5000,
      'Partitions Failed': 0,
    });
    expect(await keyspaces.rows('SELECT p, c, s, ttl(v) AS life FROM $target.sparse')).toEqual([
      { p: 1, c: 1, s: null, life: null },
      { p: 1, c: 2, s: null, life: null },
      { p: 2, c: null, s: 7, life: null },
    ]);
    const tombstonesIn = async (keyspace) => {
      const { client } = server();
      const { info } = await client.execute(`SELECT * FROM ${keyspace}.sparse WHERE p = 1`, [], { traceQuery: true });
      const events = async () => (await client.metadata.getTrace(info.traceId)).events.map(({ activity }) => activity);
      return Number((await waitFor(async () => /(\d+) tombstone cells/.exec((await events()).join())))[1]);
    };
    expect(await tombstonesIn(keyspaces.origin)).toBeGreaterThan(0);
    expect(await tombstonesIn(keyspaces.target)).toBe(0);
  });
}
