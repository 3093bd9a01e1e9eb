import { beforeAll, expect, test } from 'vitest';
import { planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

export function layoutSuite(server) {
  let keyspaces;
  const run = (table, properties, ...rest) => runJob(server().port, keyspaces.properties(table, properties), ...rest);
  const plan = async (table) =>
    (await planProblems(server().port, keyspaces.properties(table))).map((it) => `${it.severity}: ${it.message}`);
  const rowsAt = (side, table) => keyspaces.rows(`SELECT * FROM ${side}.${table}`);
  beforeAll(async () => void (keyspaces = await Keyspaces.create(server())));

  test.each([
    [
      'short_keys',
      '(k int, a int, b text, c int, v text, PRIMARY KEY (k, a, b, c)) WITH CLUSTERING ORDER BY (a ASC, b DESC, c ASC) AND',
      ["(k, a, b, c, v) VALUES (1, 1, 'x', 1, 'whole')", "(k, a, b, v) VALUES (1, 1, '', 'empty')"],
      ["(k, a, b, v) VALUES (1, 1, 'x', 'two')", "(k, a, v) VALUES (1, 1, 'one')", "(k, a, v) VALUES (2, 1, 'alone')"],
    ],
    [
      'no_value',
      '(k int, a int, b int, PRIMARY KEY (k, a, b)) WITH',
      ['(k, a, b) VALUES (1, 1, 1)'],
      ['(k, a) VALUES (1, 1)'],
    ],
    ['one_clustering', '(k int, a int, v int, PRIMARY KEY (k, a)) WITH', ['(k, a, v) VALUES (1, 1, 1)'], []],
    [
      'no_clustering',
      '(k int PRIMARY KEY, v text, column1 int, value int) WITH',
      ["(k, v, column1, value) VALUES (1, 'x', 2, 3)", '(k, value) VALUES (2, 4)'],
      [],
    ],
  ])('the compact table %s arrives whole, and a lost row is found', async (table, definition, whole, short) => {
    await keyspaces.run(
      `CREATE TABLE $both.${table} ${definition} COMPACT STORAGE`,
      ...[...whole, ...short].map((values) => `INSERT INTO $origin.${table} ${values}`),
    );
    const origin = await rowsAt('$origin', table);
    expect(origin).toHaveLength(whole.length + short.length);
    for (const fetchSizeInRows of [1, 100]) {
      await keyspaces.run(`TRUNCATE $target.${table}`);
      expect((await run(table, {}, 'compare')).counts.Missing).toBe(origin.length);
      const { status, counts } = await run(table, { 'perfops.fetchSizeInRows': fetchSizeInRows });
      expect(status.collections).toMatchObject([{ fault: null, verdict: 'verified' }]);
      expect(counts).toMatchObject({ Write: origin.length, Skipped: 0 });
      expect(await rowsAt('$target', table)).toEqual(origin);
    }
  });

  test('a compact table of counters moves to one that is not compact', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.totals (k int PRIMARY KEY, a counter, b counter) WITH COMPACT STORAGE',
      'CREATE TABLE $target.totals (k int PRIMARY KEY, a counter, b counter)',
      'UPDATE $origin.totals SET a = a + 5 WHERE k = 1',
    );
    expect(await plan('totals')).toEqual([]);
    expect((await run('totals')).status.verdict).toBe('verified');
    expect(await rowsAt('$target', 'totals')).toEqual([{ k: 1, a: 5, b: null }]);
  });

  test('a short key that the target cannot hold is named', async () => {
    const definition = '(k int, a int, b int, v int, PRIMARY KEY (k, a, b))';
    await keyspaces.run(
      `CREATE TABLE $origin.upgraded ${definition} WITH COMPACT STORAGE`,
      `CREATE TABLE $target.upgraded ${definition}`,
      'INSERT INTO $origin.upgraded (k, a, b, v) VALUES (1, 1, 1, 1)',
      'INSERT INTO $origin.upgraded (k, a, v) VALUES (1, 2, 2)',
    );
    expect(await plan('upgraded')).toEqual([expect.stringMatching(/^warning: A row of a compact table/)]);
    const { status, findings } = await run('upgraded');
    expect(status.verdict).toBe('differences');
    expect(findings).toMatchObject([
      { kind: 'rejected', key: 'k = 1, a = 2', reason: expect.stringContaining('lacks b') },
    ]);
    expect(await rowsAt('$target', 'upgraded')).toEqual([{ k: 1, a: 1, b: 1, v: 1 }]);
  });

  test('the fields of a UDT follow their names, wherever it stands', async () => {
    const [out, back] = ["{departs: 'a', arrives: 'z'}", "{departs: 'z', arrives: 'a'}"];
    const insert = (table, key) =>
      `INSERT INTO ${table} (k, open, shut, nested) VALUES (${key}, {departs: 'x'}, ${out}, {1: {${out}, ${back}}})`;
    const definition = '(k frozen<trip> PRIMARY KEY, open trip, shut frozen<trip>, nested map<int, frozen<set<trip>>>)';
    await keyspaces.run(
      'CREATE TYPE $origin.trip (departs text, arrives text)',
      'CREATE TYPE $target.trip (arrives text, seats int, departs text)',
      `CREATE TABLE $both.trips ${definition}`,
      `CREATE TABLE $target.expected ${definition}`,
      // The server itself reads the same literals by name.
      ...['$origin.trips', '$target.expected'].flatMap((table) =>
        Array.from({ length: 12 }, (_, index) => insert(table, `{departs: 'd${index}', arrives: 'a'}`)),
      ),
    );
    expect((await run('trips')).status.collections).toMatchObject([{ fault: null, verdict: 'verified' }]);
    expect(await rowsAt('$target', 'trips')).toEqual(await rowsAt('$target', 'expected'));
  });

  test('a partition whose key is a UDT with more fields at the target is found there by that key', async () => {
    await keyspaces.run(
      'CREATE TYPE $origin.spot (x int, y int)',
      'CREATE TYPE $target.spot (x int, y int, z int)',
      'CREATE TABLE $both.spots (k frozen<spot>, l frozen<list<spot>>, v int, PRIMARY KEY ((k, l)))',
      'INSERT INTO $origin.spots (k, l, v) VALUES ({x: 1, y: 2}, [{x: 3}], 4)',
    );
    expect((await run('spots')).status.verdict).toBe('verified');
    expect(await keyspaces.rows('SELECT v FROM $target.spots WHERE k = {x: 1, y: 2} AND l = [{x: 3}]')).toEqual([
      { v: 4 },
    ]);
  });

  test('a set of UDTs within a key is sorted again as the server sorts it', async () => {
    const floats = ['NaN', 'Infinity', '1.5', '0.0', '-0.0', '-1.5', '-Infinity'];
    const decimals = ['1e300', '1.50000000000000000000001', '1.5', '1e-400', '-2'];
    const marks = floats.flatMap((f) => decimals.map((d) => `{d: ${d}, f: ${f}}`));
    await keyspaces.run(
      'CREATE TYPE $origin.mark (f double, d decimal)',
      'CREATE TYPE $target.mark (d decimal, f double)',
      'CREATE TABLE $both.marks (k frozen<list<set<mark>>> PRIMARY KEY, v int)',
      `INSERT INTO $origin.marks (k, v) VALUES ([{${marks}}], 1)`,
    );
    expect((await run('marks')).status.verdict).toBe('verified');
    expect(await keyspaces.rows(`SELECT v FROM $target.marks WHERE k = [{${marks}}]`)).toEqual([{ v: 1 }]);
  });

  test.each([
    ['renamed', '(a int, c int)', /^warning: .*by position: b → c/],
    ['ambiguous', '(y int, x int)', /^error: .*could be swapped: a → y, b → x/],
    ['shifted', '(b int, c int)', /^error: .*no place at the target: a\./],
    ['narrower', '(a int)', /^error: .*no place at the target: b\./],
  ])('a UDT that is %s at the target is spoken of', async (name, fields, sentence) => {
    await keyspaces.run(
      `CREATE TYPE $origin.${name} (a int, b int)`,
      `CREATE TYPE $target.${name} ${fields}`,
      `CREATE TABLE $both.${name} (k int PRIMARY KEY, v tuple<int, frozen<${name}>>)`,
    );
    expect(await plan(name)).toEqual([expect.stringMatching(sentence)]);
  });
}
