/** What was written or deleted at the target after the origin's write stays, and is reported. */
import { beforeAll, expect, test } from 'vitest';
import { runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

const WRITING_JOBS = [['migrate'], ['compare', { repair: true }]];

export function newerWriteSuite(servers) {
  let old, recent;
  const namedIn = ({ findings }) => findings.map(({ key }) => key).sort();
  beforeAll(async () => {
    [old, recent] = await Promise.all(['4.0', '5.0'].map((version) => Keyspaces.create(servers[version])));
  });

  test.each(['4.0', '5.0'])('values without a readable writetime overwrite nothing newer at %s', async (version) => {
    const [from, to] = await Promise.all(['4.0', version].map((each) => Keyspaces.create(servers[each])));
    const tables = [
      'bags (k int PRIMARY KEY, s set<int>, l list<int>, f frozen<set<int>>)',
      'follows (k int, c int, s int STATIC, PRIMARY KEY (k, c))',
      'keys (k int PRIMARY KEY)',
      'mixed (k int PRIMARY KEY, a int, b int, s set<int>)',
    ];
    await from.run(
      ...tables.map((table) => `CREATE TABLE $origin.${table}`),
      ...[1, 2].map((k) => `INSERT INTO $origin.bags (k, s, l, f) VALUES (${k}, {1}, [1], {1}) USING TIMESTAMP 10000`),
      'INSERT INTO $origin.follows (k, c) VALUES (3, 1) USING TIMESTAMP 10000',
      'UPDATE $origin.follows USING TIMESTAMP 30000 SET s = 1 WHERE k = 3',
      'INSERT INTO $origin.keys (k) VALUES (4) USING TIMESTAMP 10000',
      'INSERT INTO $origin.mixed (k, a, s) VALUES (5, 1, {1}) USING TIMESTAMP 10000',
      'UPDATE $origin.mixed USING TIMESTAMP 30000 SET b = 1 WHERE k = 5',
    );
    await to.run(
      ...tables.map((table) => `CREATE TABLE $target.${table}`),
      'INSERT INTO $target.bags (k, s, l, f) VALUES (1, {0}, [0], {0}) USING TIMESTAMP 20000',
      'DELETE FROM $target.bags USING TIMESTAMP 20000 WHERE k = 2',
      'DELETE FROM $target.follows USING TIMESTAMP 20000 WHERE k = 3 AND c = 1',
      'DELETE FROM $target.keys USING TIMESTAMP 20000 WHERE k = 4',
      'UPDATE $target.mixed USING TIMESTAMP 20000 SET s = {0} WHERE k = 5',
    );
    for (const job of WRITING_JOBS) {
      const result = await runJob(from.server.port, from.propertiesTo(to, '*'), ...job);
      expect(namedIn(result)).toEqual(['k = 1', 'k = 2', 'k = 3, c = 1', 'k = 4', 'k = 5']);
      const held = tables.map((table) => to.rows(`SELECT * FROM $target.${table.split(' ')[0]}`));
      expect(await Promise.all(held)).toEqual([
        [{ k: 1, s: [0], l: [0], f: [0] }],
        [{ k: 3, c: null, s: 1 }],
        [],
        [{ k: 5, a: 1, b: 1, s: [0] }],
      ]);
    }
    const corrected = await runJob(
      from.server.port,
      from.propertiesTo(to, 'keys', { 'autocorrect.missing': true }),
      'compare',
    );
    expect([namedIn(corrected), await to.rows('SELECT * FROM $target.keys')]).toEqual([['k = 4'], []]);
  });

  test('a later copy of such values replaces an earlier one', async () => {
    const definition = 'again (k int PRIMARY KEY, s set<int>, l list<int>, f frozen<set<int>>)';
    await Promise.all([
      old.run(`CREATE TABLE $origin.${definition}`),
      recent.run(`CREATE TABLE $target.${definition}`),
    ]);
    // Falling, since the higher value would win a tie.
    for (const n of [9, 8, 7]) {
      await old.run(`INSERT INTO $origin.again (k, s, l, f) VALUES (1, {${n}}, [${n}], {${n}})`);
      const { status } = await runJob(old.server.port, old.propertiesTo(recent, 'again'));
      expect([status.verdict, await recent.rows('SELECT s, l, f FROM $target.again')]).toEqual([
        'verified',
        [{ s: [n], l: [n], f: [n] }],
      ]);
    }
  });

  test('a counter is brought up to the origin’s total, and wound back only where a property says so', async () => {
    // The key, the origin's total and the target's.
    const totals = [
      [1, 10, 500],
      [2, 10, 4],
      [3, -10, -500],
      [4, 10, -1],
    ];
    const add = (side, k, n) => `UPDATE ${side}.hits SET n = n + ${n} WHERE k = ${k}`;
    await recent.run(
      'CREATE TABLE $both.hits (k int PRIMARY KEY, n counter)',
      ...totals.flatMap(([k, origin, target]) => [add('$origin', k, origin), add('$target', k, target)]),
    );
    const run = (more, ...job) => runJob(recent.server.port, recent.properties('hits', more), ...job);
    const held = async () =>
      (await recent.rows('SELECT n FROM $target.hits WHERE k IN (1, 2, 3, 4)')).map(({ n }) => n);
    for (const job of WRITING_JOBS) {
      expect(namedIn(await run({}, ...job))).toEqual(['k = 1', 'k = 3', 'k = 4']);
      expect(await held()).toEqual([500, 10, -500, -1]);
    }
    expect((await run({ 'docferry.overwriteCounters': true })).status.verdict).toBe('verified');
    expect(await held()).toEqual([10, 10, -10, 10]);
    await recent.run(add('$target', 1, 1));
    expect((await run({ 'autocorrect.mismatch': true }, 'compare')).counts['Corrected Mismatch']).toBe(1);
    expect(await held()).toEqual([10, 10, -10, 10]);
  });
}
