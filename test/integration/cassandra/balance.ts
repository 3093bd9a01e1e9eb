import { concurrent } from 'cassandra-driver';
import { beforeAll, expect, test } from 'vitest';
import { propertiesText, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { createWorkspace } from '../../support/cli.js';
import { waitFor } from '../../support/wait-for.js';

const EXISTING = 'docferry.existingDocuments';
const NO_VERIFY = ['migrate', { verify: false }];
const numbers = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

export function balanceSuite(server) {
  let keyspaces;
  beforeAll(async () => void (keyspaces = await Keyspaces.create(server())));

  /** Its balance is without the figures that are zero. */
  const run = async (table, properties = {}, ...rest) => {
    const { status, findings, counts } = await runJob(server().port, keyspaces.properties(table, properties), ...rest);
    const [{ verdict, balance, problems, notes, fault }] = status.collections;
    expect(fault).toBeNull();
    const figures = (side) => Object.fromEntries(Object.entries(balance[side]).filter(([, count]) => count !== 0));
    const found = findings.map(({ kind, key, paths }) => `${kind} ${key}${paths ? `: ${paths}` : ''}`).sort();
    const { exact } = balance;
    return {
      verdict,
      found,
      source: figures('source'),
      target: figures('destination'),
      exact,
      problems,
      notes,
      counts,
      status,
    };
  };
  const insert = (table, keys, value = "'v'") =>
    keyspaces.run(...keys.map((k) => `INSERT INTO ${table} (k, v) VALUES (${k}, ${value}) USING TIMESTAMP 1000`));
  const plain = (table) => keyspaces.run(`CREATE TABLE $both.${table} (k int PRIMARY KEY, v text)`);

  test('equal counts spare the search, and a row that the origin has deleted is found by every command', async () => {
    await plain('erased');
    await insert('$origin.erased', numbers(30));
    const clean = await run('erased');
    expect(clean).toMatchObject({ verdict: 'verified', exact: true });
    expect([clean.source, clean.target]).toEqual(Array(2).fill({ held: 30, arrived: 30 }));
    expect(clean.status.tallies.recheck).toBeUndefined();

    await keyspaces.run('DELETE FROM $origin.erased WHERE k = 7');
    for (const command of [['compare'], ['migrate'], NO_VERIFY, ['compare', { repair: true }]]) {
      const { verdict, found, source, target, problems, notes } = await run('erased', {}, ...command);
      expect({ verdict, found, source, target, problems }).toEqual({
        ...{ verdict: 'differences', found: ['extra k = 7'], problems: [] },
        ...{ source: { held: 29, arrived: 29 }, target: { held: 30, arrived: 29, findings: 1 } },
      });
      expect(notes).toContainEqual(expect.stringContaining('Delete them with CQL'));
    }
    // A missing row does not make up for it.
    await insert('$origin.erased', [99]);
    expect(await run('erased', {}, 'compare')).toMatchObject({
      found: ['extra k = 7', 'missing k = 99'],
      counts: { Read: 30, Valid: 29, Missing: 1, Mismatch: 0 },
    });
    const declared = { [EXISTING]: 'others', 'docferry.acceptLoss': '*:shared-keys' };
    expect(await run('erased', declared)).toMatchObject({ verdict: 'verified', target: { others: 1 } });
  });

  test('a merge counts the rows of others, and does not take a stale row for one of them', async () => {
    await plain('merged');
    await insert('$origin.merged', numbers(20));
    await insert('$target.merged', numbers(12, 100));
    const named = { 'docferry.name': 'merge' };
    for (const kind of ['migrate', 'compare']) {
      const { verdict, target } = await run('merged', named, kind);
      expect([verdict, target]).toEqual(['verified', { held: 32, arrived: 20, others: 12 }]);
    }
    await keyspaces.run('DELETE FROM $origin.merged WHERE k = 3');
    expect(await run('merged', named, 'compare')).toMatchObject({
      problems: [expect.stringContaining('do not add up')],
      notes: [expect.stringMatching(/held 12 rows of other people before the copy, and now has 13/)],
    });
    expect((await run('merged', { [EXISTING]: 'earlier-copy' }, 'compare')).found).toHaveLength(13);
  });

  test('an erased row does not take the place of another’s, and a key of theirs is not overwritten', async () => {
    await plain('traded');
    await insert('$origin.traded', numbers(3));
    await insert('$target.traded', [10, 11]);
    const named = { 'docferry.name': 'swap' };
    expect((await run('traded', named)).verdict).toBe('verified');
    await keyspaces.run('DELETE FROM $origin.traded WHERE k = 1', 'DELETE FROM $target.traded WHERE k = 10');
    expect((await run('traded', named, 'compare')).problems).toEqual([expect.stringContaining('do not add up')]);

    await keyspaces.run("INSERT INTO $origin.traded (k, v) VALUES (11, 'ours')");
    const { status } = await runJob(server().port, keyspaces.properties('traded', { [EXISTING]: 'others' }));
    expect(status.collections[0]!.fault?.remedy).toContain('traded:shared-keys');
    expect(await keyspaces.rows('SELECT v FROM $target.traded WHERE k = 11')).toEqual([{ v: 'v' }]);
  });

  test('without verification, the servers’ counts decide, and a row that expires is looked up', async () => {
    await plain('counted');
    await insert('$origin.counted', numbers(5));
    await keyspaces.run('DELETE FROM $target.counted WHERE k = 1');
    expect(await run('counted', {}, ...NO_VERIFY)).toMatchObject({
      source: { held: 5, arrived: 4 },
      problems: [expect.stringContaining('do not add up')],
    });
    await keyspaces.run('TRUNCATE $target.counted');
    const counted = await run('counted', {}, ...NO_VERIFY);
    expect([counted.verdict, counted.target, counted.status.tallies.compare]).toEqual([
      'counted',
      { held: 5, arrived: 5 },
      undefined,
    ]);
    await keyspaces.run(
      'TRUNCATE $target.counted',
      "INSERT INTO $origin.counted (k, v) VALUES (8, 'v') USING TTL 9000",
      'DELETE FROM $target.counted WHERE k = 8',
    );
    expect((await run('counted', {}, ...NO_VERIFY)).found).toEqual(['missing k = 8']);
  });

  test.each([
    [{ 'filter.cassandra.whereCondition': "v = 'in'" }, { leftOut: 10 }],
    [{ 'filter.java.column.name': 'v', 'filter.java.column.value': 'out' }, { leftOut: 10 }],
  ])('what the filter %o leaves out is counted on both sides', async (filter, leftOut) => {
    await keyspaces.run('CREATE TABLE IF NOT EXISTS $both.sifted (k int PRIMARY KEY, v text)');
    await insert('$both.sifted', numbers(5), "'in'");
    await insert('$both.sifted', numbers(10, 5), "'out'");
    await insert('$target.sifted', [77], "'out'");
    const { found, source, target, problems } = await run('sifted', filter, 'compare');
    expect({ found, source, target, problems }).toEqual({
      ...{ found: ['extra k = 77'], problems: [] },
      ...{ source: { held: 15, arrived: 5, ...leftOut }, target: { held: 16, arrived: 5, findings: 1, ...leftOut } },
    });
  });

  test('a range of tokens, and a sample, say how much they have not read', async () => {
    await plain('partial');
    await insert('$both.partial', numbers(40));
    const low = (await keyspaces.rows('SELECT k FROM $origin.partial WHERE token(k) < 0')).length;
    const [whole, rest] = [{ held: 40, arrived: low }, 40 - low];
    const sliced = await run('partial', { 'filter.cassandra.partition.max': -1 }, 'compare');
    expect([sliced.source, sliced.target]).toEqual([
      { ...whole, leftOut: rest },
      { ...whole, notCompared: rest },
    ]);
    const sample = await run('partial', { 'perfops.numParts': 1 }, 'compare', { samplePercent: 50 });
    expect([sample.verdict, sample.source, sample.target]).toEqual([
      'sampled',
      ...Array(2).fill({ ...whole, notCompared: rest }),
    ]);
  });

  test.each([
    ['swapped', '(k int, c int, v text, PRIMARY KEY (c, k))', {}, '2, 9', 'c = 9, k = 2'],
    ['widened', '(k int, c int, v text, PRIMARY KEY (v, k, c))', {}, '2, 0', "v = 'stale', k = 2, c = 0"],
    [
      'texts',
      '(k text, c int, v text, PRIMARY KEY (k, c))',
      { 'transform.codecs': 'INT_STRING' },
      "'02', 0",
      "k = '02', c = 0",
    ],
  ])('an extra row is found under a %s key', async (table, layout, properties, key, described) => {
    await keyspaces.run(
      `CREATE TABLE $origin.${table} (k int, c int, v text, PRIMARY KEY (k, c))`,
      `CREATE TABLE $target.${table} ${layout}`,
      ...numbers(30).map(
        (n) => `INSERT INTO $origin.${table} (k, c, v) VALUES (${n % 3}, ${Math.floor(n / 3) % 9}, 'v')`,
      ),
    );
    expect((await run(table, properties)).verdict).toBe('verified');
    await keyspaces.run(`INSERT INTO $target.${table} (k, c, v) VALUES (${key}, 'stale')`);
    expect(await run(table, properties, 'compare')).toMatchObject({ found: [`extra ${described}`], problems: [] });
  });

  test('keys that a codec makes equal do not add up, and hide no extra row', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.padded (k text PRIMARY KEY, v text)',
      'CREATE TABLE $target.padded (k int PRIMARY KEY, v text)',
    );
    const codec = { 'transform.codecs': 'INT_STRING' };
    await insert('$origin.padded', ["'01'", "'2'"]);
    expect((await run('padded', codec)).verdict).toBe('verified');
    await insert('$origin.padded', ["'1'"]);
    await insert('$target.padded', [5]);
    expect((await run('padded', codec, 'compare')).found).toEqual(['extra k = 5']);
    await keyspaces.run('DELETE FROM $target.padded WHERE k = 5');
    expect((await run('padded', codec, 'compare')).problems).toEqual([expect.stringContaining('do not add up')]);
  });

  test.each(['k', 'c'])('of rows that merge under %s, the newest value stays, and no other passes', async (key) => {
    const table = `narrow_${key}`;
    await keyspaces.run(
      `CREATE TABLE $origin.${table} (k int, c int, v text, PRIMARY KEY (k, c))`,
      `CREATE TABLE $target.${table} (k int, c int, v text, PRIMARY KEY (${key}))`,
      ...numbers(4).map(
        (n) =>
          `INSERT INTO $origin.${table} (k, c, v) VALUES (${n % 2}, ${n >> 1}, 'v${n}') USING TIMESTAMP ${n + 1}000`,
      ),
    );
    const accepted = { 'docferry.acceptLoss': '*:merged-rows' };
    const { verdict, source, target } = await run(table, accepted);
    expect([verdict, source, target]).toEqual(['verified', { held: 4, arrived: 4 }, { held: 2, arrived: 2 }]);
    await keyspaces.run(...[1, 9].map((it) => `UPDATE $target.${table} SET v = 'foreign' WHERE ${key} = ${it}`));
    expect(await run(table, accepted, 'compare')).toMatchObject({
      found: [`different ${key} = 1: v`, `extra ${key} = 9`],
      target: { held: 3, arrived: 1, findings: 2 },
    });
  });

  test('an exploded map’s deleted entry is extra, and another constant’s rows are someone else’s', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.baskets (k int PRIMARY KEY, fruit map<text, int>)',
      'CREATE TABLE $target.baskets (shop int, k int, name text, n int, PRIMARY KEY ((shop, k), name))',
      "INSERT INTO $origin.baskets (k, fruit) VALUES (1, {'fig': 1, 'kiwi': 2, 'lime': 3})",
      "INSERT INTO $target.baskets (shop, k, name, n) VALUES (8, 1, 'fig', 5)",
    );
    const properties = {
      ...{ 'feature.constantColumns.names': 'shop', 'feature.constantColumns.values': 9 },
      'feature.explodeMap.origin.name': 'fruit',
      ...{ 'feature.explodeMap.target.name.key': 'name', 'feature.explodeMap.target.name.value': 'n' },
    };
    const { verdict, source, target } = await run('baskets', properties);
    expect([verdict, source, target]).toEqual([
      'verified',
      { held: 1, arrived: 1 },
      { held: 4, arrived: 3, others: 1 },
    ]);
    await keyspaces.run("DELETE fruit['kiwi'] FROM $origin.baskets WHERE k = 1");
    expect((await run('baskets', properties, 'compare')).found).toEqual(["extra shop = 9, k = 1, name = 'kiwi'"]);
  });

  test('static cells hide no extra row, and one that is about to expire is none', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.statics (k int, c int, s int STATIC, v int, PRIMARY KEY (k, c))',
      ...[1, 2].map((k) => `INSERT INTO $origin.statics (k, s) VALUES (${k}, 1)`),
    );
    expect(await run('statics', {}, ...NO_VERIFY)).toMatchObject({
      verdict: 'counted',
      target: { held: 2, arrived: 2 },
    });
    await keyspaces.run(
      'INSERT INTO $target.statics (k, c, v) VALUES (1, 1, 1)',
      'INSERT INTO $target.statics (k, s) VALUES (3, 1)',
      'INSERT INTO $target.statics (k, c, v) VALUES (4, 1, 1) USING TTL 15',
    );
    expect(await run('statics', {}, 'compare')).toMatchObject({
      found: ['extra k = 1, c = 1', 'extra k = 3'],
      problems: [],
    });
  });

  test('two tables that go to one account for each other’s rows', async () => {
    await keyspaces.run('CREATE TABLE $origin.east (k int PRIMARY KEY, v text)');
    await plain('west');
    await insert('$origin.east', [1, 2]);
    await insert('$origin.west', [3]);
    const both = {
      'schema.origin.keyspaceTable': `${keyspaces.origin}.east,${keyspaces.origin}.west`,
      'schema.target.keyspaceTable': `${keyspaces.target}.west,${keyspaces.target}.west`,
    };
    expect((await run('west', both)).status.verdict).toBe('verified');
    expect((await run('west', both, 'compare')).target).toEqual({ held: 3, arrived: 2, otherSources: 1 });
  });

  test('a cell that only the target has, and another lifetime, are differences', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.cells (k int PRIMARY KEY, v text)',
      'CREATE TABLE $target.cells (k int PRIMARY KEY, v text, card text)',
    );
    await insert('$origin.cells', [1, 2]);
    await keyspaces.run(
      "INSERT INTO $target.cells (k, v, card) VALUES (1, 'v', 'trial') USING TIMESTAMP 1000",
      "INSERT INTO $target.cells (k, v) VALUES (2, 'v') USING TIMESTAMP 1000 AND TTL 9000",
    );
    expect(await run('cells', {}, 'compare')).toMatchObject({
      found: ['different k = 1: card', 'different k = 2: v'],
      notes: [expect.stringContaining('values in card')],
    });
    expect((await run('cells', { [EXISTING]: 'others' }, 'compare', { repair: true })).verdict).toBe('verified');
    expect(await keyspaces.rows('SELECT ttl(v) AS life FROM $target.cells WHERE k = 2')).toEqual([{ life: null }]);
  });

  test('keyspace.* takes on a table that appears during a run or after it, and a second run reads again', async (context) => {
    const [own, workspace] = await Promise.all([Keyspaces.create(server()), createWorkspace()]);
    context.onTestFinished(() => workspace.dispose());
    const create = (table) =>
      own.run(
        `CREATE TABLE ${table} (k int PRIMARY KEY)`,
        `INSERT INTO ${table.replace('$both', '$origin')} (k) VALUES (0)`,
      );
    const keysOf = (table) => own.rows(`SELECT k FROM $target.${table}`);
    await create('$both.first');
    await concurrent.executeConcurrent(
      server().client,
      `INSERT INTO ${own.origin}.first (k) VALUES (?)`,
      numbers(300).map((k) => [k]),
    );
    const text = propertiesText(server().port, own.properties('*', { 'perfops.ratelimit.origin': 5 }));
    const file = workspace.writeConfig(text, 'cdm.properties');
    const running = workspace.spawn(['run', file]);
    await waitFor(async () => running.hasExited || (await keysOf('first')).length > 0, { timeoutMs: 150_000 });
    await create('$origin.during');
    await workspace.run(['throttle', '--docs-per-second', '0']);
    const stopped = await running.exited;
    expect([stopped.code, running.output]).toEqual([1, expect.stringMatching(/during has appeared.*no such table/s)]);
    await own.run('CREATE TABLE $target.during (k int PRIMARY KEY)');
    expect([(await workspace.run(['run', file])).code, await keysOf('during')]).toEqual([0, [{ k: 0 }]]);

    await create('$both.later');
    await own.run('DELETE FROM $origin.during WHERE k = 0');
    expect((await workspace.run(['status', file, '--json'])).json.changedSinceVerdict).toEqual([
      `The table ${own.origin}.later has appeared at the origin.`,
    ]);
    const { code, json } = await workspace.run(['run', file, '--json']);
    expect([code, json.collections.map(({ extra }) => extra), await keysOf('later')]).toEqual([
      4,
      [1, 0, 0],
      [{ k: 0 }],
    ]);
  });
}
