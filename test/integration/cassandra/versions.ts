import { beforeAll, expect, test } from 'vitest';
import { planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { randomTable } from '../../support/cassandra-random.js';

const SEED = Number(process.env.DOCFERRY_TEST_SEED ?? 1);

/** A list of nulls, as bytes: the server cannot show one as JSON. */
const noTtls = (count) => `0x0000000${count}${'ffffffff'.repeat(count)}`;

export function versionSuite(servers) {
  let old, recent;
  const toRecent = (table, more) => [old.server.port, old.propertiesTo(recent, table, more)];
  const onBoth = (...statements) => Promise.all([old, recent].map((keyspaces) => keyspaces.run(...statements)));
  beforeAll(async () => {
    [old, recent] = await Promise.all(['4.0', '5.0'].map((version) => Keyspaces.create(servers[version])));
  });

  test.each([
    ['4.0', '5.0'],
    ['5.0', '4.0'],
  ])(`random tables arrive from %s at %s, also when copied twice (seed ${SEED})`, async (...versions) => {
    const [from, to] = await Promise.all(versions.map((version) => Keyspaces.create(servers[version])));
    const tables = Array.from({ length: 40 }, (_, index) => randomTable(`t${index}`, SEED * 100 + index, {}))
      .filter(({ statements }) => !statements.some((statement) => statement.includes('vector<')))
      .slice(0, 4);
    expect(tables).toHaveLength(4);
    for (const { statements } of tables) {
      await Promise.all([from.run(...statements), to.run(...statements.filter((each) => each.startsWith('CREATE')))]);
    }
    for (let copies = 0; copies < 2; copies++) {
      const { status } = await runJob(
        from.server.port,
        from.propertiesTo(to, '*', { 'docferry.unreadableTtl': 'none' }),
      );
      expect(status.collections.map(({ verdict, fault }) => fault ?? verdict)).toEqual(tables.map(() => 'verified'));
    }
    for (const { name, keyColumns, valueColumns } of tables) {
      const blobs = [...keyColumns, ...valueColumns].map((column, index) => `(blob)${column} AS v${index}`);
      const bytesAt = async ({ server }, keyspace) =>
        (await server.client.execute(`SELECT ${blobs} FROM ${keyspace}.${name}`)).rows.map((row) => row.values());
      expect(await bytesAt(to, to.target)).toEqual(await bytesAt(from, from.origin));
    }
  });

  test('the report says that a row goes with its last cell, since its key’s TTL cannot be read', async () => {
    await onBoth('CREATE TABLE $both.tokens (k int PRIMARY KEY, code text)');
    await old.run(
      'INSERT INTO $origin.tokens (k) VALUES (1)',
      "UPDATE $origin.tokens USING TTL 90000 SET code = 'once' WHERE k = 1",
    );
    const { status } = await runJob(...toRecent('tokens'));
    expect(status.collections).toMatchObject([{ notes: [expect.stringContaining('TTL of a row’s key')] }]);
  });

  test('a value whose TTL cannot be read takes its row’s or none, as the properties say', async () => {
    await onBoth(
      'CREATE TYPE $both.pair (a int, b int)',
      'CREATE TABLE $both.grants (k int PRIMARY KEY, a_pair pair, roles set<text>, steps frozen<list<int>>, code text)',
    );
    await old.run(
      "INSERT INTO $origin.grants (k, a_pair, roles, steps) VALUES (1, {a: 1}, {'owner'}, [1]) USING TIMESTAMP 10",
      "UPDATE $origin.grants USING TIMESTAMP 20 AND TTL 90000 SET code = 'once' WHERE k = 1",
    );
    expect(await planProblems(...toRecent('grants'))).toMatchObject([
      { severity: 'error', message: expect.stringContaining('the TTL of a_pair, roles, steps.') },
    ]);
    expect(await planProblems(...toRecent('grants'), 'compare')).toEqual([]);
    const { status } = await runJob(...toRecent('grants', { 'docferry.unreadableTtl': 'none' }));
    expect(status.verdict).toBe('verified');
    const stamps =
      'SELECT (blob)ttl(a_pair), (blob)ttl(roles), ttl(steps), ttl(code), writetime(roles) FROM $target.grants';
    const expiring = expect.closeTo(90_000, -3);
    expect((await recent.rows(stamps)).map(Object.values)).toEqual([[noTtls(2), noTtls(1), null, expiring, [20]]]);

    await recent.run('TRUNCATE $target.grants');
    await runJob(...toRecent('grants', { 'docferry.unreadableTtl': 'row' }));
    expect(await recent.rows('SELECT ttl(steps) AS a, ttl(roles) AS b FROM $target.grants')).toEqual([
      { a: expiring, b: [expiring] },
    ]);

    await recent.run('TRUNCATE $target.grants');
    const named = { 'schema.origin.column.ttl.names': 'code', 'schema.origin.column.writetime.names': 'code' };
    expect(await planProblems(...toRecent('grants', named))).toEqual([]);
    await runJob(...toRecent('grants', named));
    expect(await recent.rows('SELECT ttl(steps) AS life FROM $target.grants')).toEqual([{ life: expiring }]);
  });

  test('a default TTL at the target does not reach a table without readable stamps', async () => {
    await onBoth('CREATE TABLE $both.tags (k int PRIMARY KEY, tags set<int>)');
    await recent.run('ALTER TABLE $target.tags WITH default_time_to_live = 5000');
    await old.run('INSERT INTO $origin.tags (k, tags) VALUES (1, {1})');
    expect(await planProblems(...toRecent('tags'))).toMatchObject([
      {
        severity: 'warning',
        message: expect.stringContaining('No TTL has been seen'),
      },
    ]);
    await runJob(...toRecent('tags'));
    expect(await recent.rows('SELECT tags, (blob)ttl(tags) AS life FROM $target.tags')).toEqual([
      { tags: [1], life: noTtls(1) },
    ]);
  });

  test.each(['4.0', '5.0'])('a collection that alone has changed on 4.0 is repaired at %s', async (version) => {
    const [to, table] = [version === '4.0' ? old : recent, `tied_${version[0]}`];
    await onBoth(
      `CREATE TABLE $both.${table} (k int, c int, n int, s set<int> STATIC, m map<int, int>, f frozen<list<int>>, PRIMARY KEY (k, c))`,
    );
    await old.run(`UPDATE $origin.${table} USING TIMESTAMP 1000 SET n = 1 WHERE k = 1 AND c = 1`);
    const repairTo = async (value) => {
      await old.run(
        `UPDATE $origin.${table} SET s = {${value}}, m = {1: ${value}}, f = [${value}] WHERE k = 1 AND c = 1`,
      );
      const { status } = await runJob(old.server.port, old.propertiesTo(to, table), 'compare', { repair: true });
      return [status.verdict, await to.rows(`SELECT s, m, f, writetime(n) AS at FROM $target.${table}`)];
    };
    // Falling, since the higher value would win a tie.
    for (const value of [9, 8, 7]) {
      expect(await repairTo(value)).toEqual(['verified', [{ s: [value], m: { 1: value }, f: [value], at: 1000 }]]);
    }
    await to.run(`UPDATE $target.${table} USING TIMESTAMP 2000 SET f = [0] WHERE k = 1 AND c = 1`);
    expect(await repairTo(6)).toEqual(['differences', [{ s: [6], m: { 1: 6 }, f: [0], at: 1000 }]]);
  });

  test('a list on 4.0 is repaired again and again, and never doubled', async () => {
    await old.run(
      'CREATE TABLE $both.lists (k int PRIMARY KEY, n int, l list<int>)',
      'INSERT INTO $origin.lists (k, n, l) VALUES (1, 1, [0])',
    );
    for (const element of [1, 2, 3]) {
      await old.run(`UPDATE $origin.lists SET l = l + [${element}] WHERE k = 1`);
      const { status } = await runJob(old.server.port, old.properties('lists'), 'compare', { repair: true });
      expect(status.verdict).toBe('verified');
      expect(await old.rows('SELECT l FROM $target.lists')).toEqual([{ l: [0, 1, 2, 3].slice(0, element + 1) }]);
    }
  });
}
