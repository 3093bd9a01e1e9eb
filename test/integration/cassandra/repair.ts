import { beforeAll, expect, test } from 'vitest';
import { runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { startTimeoutProxy } from '../../support/cassandra-proxy.js';
import { waitFor } from '../../support/wait-for.js';

export function repairSuite(server) {
  let keyspaces;
  const run = (table, properties, ...rest) => runJob(server().port, keyspaces.properties(table, properties), ...rest);
  const expectEqualSides = async (table) =>
    expect(await keyspaces.rows(`SELECT * FROM $target.${table}`)).toEqual(
      await keyspaces.rows(`SELECT * FROM $origin.${table}`),
    );
  beforeAll(async () => void (keyspaces = await Keyspaces.create(server())));

  test('compare finds differences, fixes what it is told to and can, and never deletes', async () => {
    const insert = (side, c, values, at) =>
      `INSERT INTO ${side}.items (p, c, v, l) VALUES (1, ${c}, ${values}) USING TIMESTAMP ${at}`;
    await keyspaces.run(
      'CREATE TABLE $both.items (p int, c int, v text, l list<int>, PRIMARY KEY (p, c))',
      ...[1, 2, 3, 4, 5].map((c) => insert('$origin', c, "'right', [1, 2]", 5000)),
      insert('$target', 1, "'right', [1, 2]", 5000),
      insert('$target', 3, "'older', [1, 2]", 4000),
      insert('$target', 4, "'right', [1, 2, 1, 2]", 5000),
      insert('$target', 5, "'newer', [9]", 9_000_000),
      insert('$target', 6, "'extra', [9]", 5000),
    );
    const found = await run('items', {}, 'compare');
    expect(found.counts).toMatchObject({
      Read: 5,
      Valid: 1,
      Missing: 1,
      Mismatch: 3,
      'Corrected Missing': 0,
      'Corrected Mismatch': 0,
    });
    expect(found.findings.map(({ kind, key, paths = [] }) => `${key}: ${kind} ${paths}`).sort()).toEqual([
      'p = 1, c = 2: missing ',
      'p = 1, c = 3: different v',
      'p = 1, c = 4: different l',
      'p = 1, c = 5: different l,v',
      'p = 1, c = 6: extra ',
    ]);
    expect((await run('items', { 'autocorrect.missing': true }, 'compare')).counts).toMatchObject({
      'Corrected Missing': 1,
      'Corrected Mismatch': 0,
    });
    const repaired = await run('items', {}, 'compare', { repair: true });
    expect(repaired.counts).toMatchObject({ Missing: 0, Mismatch: 3, 'Corrected Mismatch': 2 });
    expect(repaired.findings).toMatchObject([
      { key: 'p = 1, c = 5', reason: expect.stringContaining('newer') },
      { kind: 'extra' },
    ]);
    expect(repaired.status.collections[0].notes).toContainEqual(expect.stringContaining('transform.custom.writetime'));
    expect(await keyspaces.rows('SELECT v, l FROM $target.items')).toEqual([
      ...Array(4).fill({ v: 'right', l: [1, 2] }),
      { v: 'newer', l: [9] },
      { v: 'extra', l: [9] },
    ]);
  });

  test.for([
    ['truncated', ['TRUNCATE $target.truncated']],
    ['remade', ['DROP TABLE $target.remade', 'CREATE TABLE $target.remade (k int PRIMARY KEY)']],
  ])('a comparison that completes another is no proof, and reads all of a %s table', async ([table, statements]) => {
    await keyspaces.run(
      `CREATE TABLE $both.${table} (k int PRIMARY KEY)`,
      ...[1, 2, 3].map((k) => `INSERT INTO $both.${table} (k) VALUES (${k})`),
    );
    const compare = (id, previous) =>
      run(table, { 'perfops.numParts': 4, 'trackRun.runId': id, 'trackRun.previousRunId': previous }, 'compare');
    expect((await compare(1, 0)).status.verdict).toBe('verified');
    expect(await compare(2, 1)).toMatchObject({ status: { verdict: 'sampled' }, counts: { Read: 0 } });
    await keyspaces.run(...statements);
    expect(await compare(3, 2)).toMatchObject({ status: { verdict: 'differences' }, counts: { Missing: 3 } });
  });

  test('without verification, a row that did not arrive beside an earlier copy is named', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.shadowed (k int PRIMARY KEY, v int)',
      ...[1, 2].map((k) => `INSERT INTO $origin.shadowed (k, v) VALUES (${k}, 1)`),
    );
    expect((await run('shadowed', {}, 'migrate', { verify: false })).status.verdict).toBe('counted');
    await keyspaces.run('DELETE FROM $target.shadowed WHERE k = 1');
    const { status } = await run('shadowed', {}, 'migrate', { verify: false });
    expect(status.collections).toMatchObject([{ verdict: 'differences', missing: 1 }]);
  });

  test('counters reach the origin’s totals however often they are copied, and are restored only with leave', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.hits (p int, c int, all_hits counter STATIC, a counter, b counter, PRIMARY KEY (p, c))',
      'UPDATE $origin.hits SET a = a + 9223372036854775807, b = b + 0, all_hits = all_hits + 3 WHERE p = 1 AND c = 1',
      'UPDATE $origin.hits SET a = a - 5 WHERE p = 1 AND c = 2',
      'UPDATE $origin.hits SET all_hits = all_hits + 1 WHERE p = 2',
      'UPDATE $target.hits SET a = a + 100 WHERE p = 1 AND c = 2',
    );
    for (const fetchSizeInRows of [1, 10]) {
      const properties = { 'perfops.fetchSizeInRows': fetchSizeInRows, 'docferry.overwriteCounters': true };
      expect((await run('hits', properties)).status.verdict).toBe('verified');
      await expectEqualSides('hits');
    }
    await keyspaces.run('UPDATE $origin.hits SET a = a + 1 WHERE p = 3 AND c = 1');
    const correct = { 'autocorrect.missing': true };
    const spared = await run('hits', correct, 'compare');
    expect(spared.counts).toMatchObject({ Missing: 1, 'Corrected Missing': 0 });
    expect(spared.status.collections[0].notes).toContainEqual(expect.stringContaining('autocorrect.missing.counter'));
    await run('hits', { ...correct, 'autocorrect.missing.counter': true }, 'compare');
    await expectEqualSides('hits');
  });

  test.each([
    ['migrate', { verify: false }],
    ['compare', { repair: true }],
  ])(
    '%s reads a restored counter back: one that doubles is fixed, and one that stays away is named',
    async (kind, options) => {
      const table = `revived_${kind}`;
      await keyspaces.run(
        `CREATE TABLE $both.${table} (k int PRIMARY KEY, n counter)`,
        ...[1, 2].map((k) => `UPDATE $both.${table} SET n = n + 70 WHERE k = ${k}`),
        `DELETE FROM $target.${table} WHERE k = 1`,
        `DELETE n FROM $target.${table} WHERE k = 2`,
      );
      const { status, findings } = await run(table, { 'autocorrect.missing.counter': true }, kind, options);
      expect(await keyspaces.rows(`SELECT * FROM $target.${table}`)).toEqual([{ k: 1, n: 70 }]);
      expect([status.verdict, findings.map(({ key }) => key)]).toEqual(['differences', ['k = 2']]);
    },
  );

  test('autocorrect overrules newer writes in a table of collections alone, as in CDM', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.bags (k int PRIMARY KEY, s set<int>, l list<int>)',
      ...[1, 2].map((k) => `INSERT INTO $origin.bags (k, s, l) VALUES (${k}, {1}, [1]) USING TIMESTAMP 10`),
      'INSERT INTO $target.bags (k, s, l) VALUES (1, {2}, [2]) USING TIMESTAMP 9000',
      'DELETE FROM $target.bags USING TIMESTAMP 9000 WHERE k = 2',
    );
    const correct = { 'autocorrect.missing': true, 'autocorrect.mismatch': true };
    const corrected = async (...args) => {
      const { counts } = await run('bags', ...args);
      return counts['Corrected Missing'] + counts['Corrected Mismatch'];
    };
    expect(await corrected({}, 'compare', { repair: true })).toBe(0);
    expect(await corrected({ ...correct, 'schema.ttlwritetime.calc.useCollections': true }, 'compare')).toBe(0);
    expect(await corrected(correct, 'compare')).toBe(2);
    await expectEqualSides('bags');
  });

  test('a cell near its expiry excuses itself alone', async () => {
    const set = (side, k, assignment, ttl = 0) =>
      `UPDATE ${side}.leases USING TTL ${ttl} SET ${assignment} WHERE k = ${k}`;
    const [lock, name] = ["m['lock'] = 'x'", (value) => `m['name'] = '${value}'`];
    await keyspaces.run(
      'CREATE TYPE $both.pair (a int, b int)',
      'CREATE TABLE $both.leases (k int PRIMARY KEY, m map<text, text>, l list<int>, u pair, v int)',
      ...[set('$origin', 1, name('a')), set('$origin', 1, lock, 15)],
      ...[set('$origin', 2, name('a')), set('$origin', 2, lock, 15), set('$target', 2, name('wrong'))],
      ...[set('$origin', 3, name('a')), set('$target', 3, name('wrong')), set('$target', 3, lock, 15)],
      ...[set('$origin', 4, 'v = 1', 15), set('$target', 4, 'v = 2')],
      ...[set('$origin', 5, 'l = [1, 2]'), set('$target', 5, 'l = [2, 1]'), set('$both', 5, 'l = l + [3]', 15)],
      ...[set('$origin', 6, 'u.a = 1'), set('$target', 6, 'u.a = 2'), set('$origin', 6, 'u.b = 1', 15)],
      ...[set('$both', 7, `${name('a')}, l = [1], u.a = 1`), set('$origin', 7, `${lock}, l = [0] + l, v = 1`, 15)],
      ...[set('$target', 7, "m['other'] = 'x', u.b = 2", 15), set('$origin', 8, lock, 15)],
    );
    const { findings } = await run('leases', {}, 'compare');
    expect(findings.map(({ kind, key, paths = [] }) => `${key}: ${kind} ${paths}`).sort()).toEqual([
      'k = 1: missing ',
      ...[...'mmvlu'].map((column, index) => `k = ${index + 2}: different ${column}`),
    ]);
  });

  test.concurrent.each([
    ['counter', 'v + 7', [500]],
    ['list<int>', 'v + [1, 2]', [0]],
    ['list<text>', "v + ['late', 'twice']", [900, 1200]],
  ])('a write of a %s that times out, and lands all the same, is not added twice', async (type, addition, delays) => {
    const table = `late_${type.replace(/\W/g, '')}`;
    await keyspaces.run(
      `CREATE TABLE $both.${table} (p text, c int, v ${type}, PRIMARY KEY (p, c))`,
      ...[1, 2].map((c) => `UPDATE $origin.${table} SET v = ${addition} WHERE p = 'slow replica' AND c = ${c}`),
    );
    const proxy = await startTimeoutProxy(server().port, 'slow replica', delays);
    try {
      const { status } = await run(table, { 'connect.target.host': `127.0.0.1:${proxy.port}` });
      await waitFor(() => proxy.applied === delays.length);
      expect(status.verdict).toBe('verified');
      await expectEqualSides(table);
    } finally {
      proxy.close();
    }
  });
}
