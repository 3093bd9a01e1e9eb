/** Properties that act on each other. The expected counts and stamps follow from CDM's source. */
import { beforeAll, expect, test } from 'vitest';
import { planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

const WINDOW = { 'filter.java.writetime.min': 250, 'filter.java.writetime.max': 350 };
const SKIP = 'schema.origin.column.skip';
const WRITETIME_NAMES = 'schema.origin.column.writetime.names';
const INCREMENT = 'transform.custom.writetime.incrementBy';

export function combinationSuite(server) {
  let keyspaces;
  const run = (table, properties, kind) =>
    runJob(server().port, keyspaces.properties(table, { 'perfops.numParts': 2, ...properties }), kind);
  const valuesOf = async (query) => (await keyspaces.rows(query)).map(Object.values);
  const set = (table, writetime, assignments, key, ttl = 0) =>
    `UPDATE $origin.${table} USING TIMESTAMP ${writetime} AND TTL ${ttl} SET ${assignments} WHERE ${key}`;
  const about = (ttl) => expect.closeTo(ttl, -3);
  beforeAll(async () => {
    keyspaces = await Keyspaces.create(server());
    await keyspaces.run(
      'CREATE TABLE $origin.pairs (k int PRIMARY KEY, a int, body text, tags set<int>)',
      'CREATE TABLE $target.pairs (k int PRIMARY KEY, a int, body text, tags set<int>, p int)',
      set('pairs', 100, 'a = 1', 'k = 1'),
      set('pairs', 300, `body = '{"p": 1}'`, 'k = 1'),
      set('pairs', 300, 'a = 2', 'k = 2'),
      set('pairs', 200, `body = '{"p": 2}'`, 'k = 2'),
    );
  });

  // Each row is its key, and the writetimes of a and p.
  test.each([
    [{ [WRITETIME_NAMES]: 'a' }, [2, 300, null]],
    [{ [WRITETIME_NAMES]: 'a', 'transform.custom.writetime': 777 }, [2, 777, null]],
    [{ [SKIP]: 'body' }, [2, 300, null]],
    [{ [WRITETIME_NAMES]: 'body', [INCREMENT]: 60 }, [2, 260, null]],
    [
      {
        'feature.extractJson.originColumn': 'body',
        'feature.extractJson.propertyMapping': 'p',
        'feature.extractJson.exclusive': true,
      },
      [1, null, 300],
    ],
  ])('the writetime filter with %o keeps %j', async (properties, row) => {
    await keyspaces.run('TRUNCATE $target.pairs');
    expect((await run('pairs', { ...WINDOW, ...properties })).counts).toMatchObject({ Read: 2, Write: 1, Skipped: 1 });
    expect(await valuesOf('SELECT k, writetime(a), writetime(p) FROM $target.pairs')).toEqual([row]);
  });

  test.each([
    [{ ...WINDOW, [SKIP]: 'a,body,tags' }, 'No column has a writetime'],
    [{ 'filter.java.column.name': 'tags', 'filter.java.column.value': '1' }, 'no text to match'],
  ])('plan refuses the filter %o, which nothing could match', async (properties, message) => {
    expect(await planProblems(server().port, keyspaces.properties('pairs', properties))).toMatchObject([
      { severity: 'error', message: expect.stringContaining(message) },
    ]);
  });

  test('an exploded row without a key is skipped once, and a constant lives as long as its row', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.baskets (k int PRIMARY KEY, n int, fruit map<text, int>)',
      'CREATE TABLE $target.baskets (k int, n int, name text, count int, shop int, PRIMARY KEY (k, n, name))',
      set('baskets', 100, "n = 1, fruit['fig'] = 1", 'k = 1', 20_000),
      set('baskets', 200, "fruit['kiwi'] = 2", 'k = 1', 30_000),
      set('baskets', 100, "fruit = {'a': 1, 'b': 2, 'c': 3}", 'k = 2'),
    );
    const properties = {
      'feature.explodeMap.origin.name': 'fruit',
      'feature.explodeMap.target.name.key': 'name',
      'feature.explodeMap.target.name.value': 'count',
      'feature.constantColumns.names': 'shop',
      'feature.constantColumns.values': 9,
      'docferry.acceptLoss': '*:null-key:n',
    };
    expect((await run('baskets', properties)).counts).toMatchObject({ Read: 2, Write: 2, Skipped: 1 });
    expect((await run('baskets', properties, 'compare')).counts).toMatchObject({ Read: 2, Valid: 2, Skipped: 1 });
    expect(
      await valuesOf('SELECT writetime(count), ttl(count), writetime(shop), ttl(shop) FROM $target.baskets'),
    ).toEqual([
      [100, about(20_000), 200, about(30_000)],
      [200, about(30_000), 200, about(30_000)],
    ]);
  });

  test('static cells take the named stamps of the newest row, and differ in every row', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.shared (k int, c int, s int STATIC, l list<int> STATIC, a int, PRIMARY KEY (k, c))',
      set('shared', 50, 's = 1, l = [1, 2]', 'k = 1'),
      ...[100, 300, 200].map((at, c) => set('shared', at, 'a = 1', `k = 1 AND c = ${c}`, at * 100)),
    );
    await run('shared', { [WRITETIME_NAMES]: 'a', 'schema.origin.column.ttl.names': 'a' });
    const statics = 'SELECT s, l, writetime(s), ttl(s) FROM $target.shared LIMIT 1';
    expect(await valuesOf(statics)).toEqual([[1, [1, 2], 300, about(30_000)]]);

    await keyspaces.run(
      'UPDATE $target.shared USING TIMESTAMP 400 SET s = 2, l = [3] WHERE k = 1',
      'DELETE FROM $target.shared USING TIMESTAMP 400 WHERE k = 1 AND c = 0',
    );
    const { counts } = await run('shared', { 'autocorrect.mismatch': true, [INCREMENT]: 1000 }, 'compare');
    expect(counts).toMatchObject({ Read: 3, Missing: 1, Mismatch: 2, 'Corrected Mismatch': 2, Valid: 0 });
    expect(await valuesOf(statics)).toEqual([[1, [1, 2], 1050, null]]);
  });

  test('a repair adds to a static counter once', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.totals (k int, c int, total counter STATIC, n counter, PRIMARY KEY (k, c))',
      ...[1, 2, 3].map((c) => `UPDATE $both.totals SET n = n + 1, total = total + 1 WHERE k = 1 AND c = ${c}`),
      'UPDATE $origin.totals SET total = total + 4 WHERE k = 1',
    );
    const { counts } = await run('totals', { 'autocorrect.mismatch': true }, 'compare');
    expect(counts).toMatchObject({ Mismatch: 3, 'Corrected Mismatch': 3, Valid: 0 });
    expect(await valuesOf('SELECT total, n FROM $target.totals')).toEqual(Array(3).fill([7, 1]));
  });

  test('a previous run that is unknown is recorded, and everything is copied', async () => {
    const { counts } = await run('pairs', { 'trackRun.runId': 1, 'trackRun.previousRunId': 99 });
    expect(counts).toMatchObject({ Write: 2, 'Partitions Passed': 2 });
    expect(await valuesOf('SELECT run_id, prev_run_id FROM $target.cdm_run_info')).toEqual([[1, 99]]);
  });

  test('a tracked sample records what it read, and its rerun reads the same', async () => {
    const sample = { 'filter.java.token.percent': 50 };
    const ofRun = "table_name = 'pairs' AND run_id = 2";
    await run('pairs', { ...sample, 'perfops.numParts': 1, 'trackRun.runId': 2 });
    expect(await valuesOf(`SELECT token_max FROM $target.cdm_run_details WHERE ${ofRun}`)).toEqual([[-1]]);
    await keyspaces.run(
      `UPDATE $target.cdm_run_details SET status = 'FAIL' WHERE ${ofRun} AND token_min = ${-(2n ** 63n)}`,
    );
    const { counts } = await run('pairs', { ...sample, 'trackRun.previousRunId': 2, 'trackRun.rerunMultiplier': 2 });
    expect(counts).toMatchObject({ Read: 2, 'Partitions Passed': 2 });
  });

  test('a second copy with a later writetime gives a list its new TTL too', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.lines (k int PRIMARY KEY, a int, l list<int>)',
      set('lines', 100, 'a = 1, l = [2, 1]', 'k = 1', 9000),
    );
    await run('lines', {});
    await run('lines', { [INCREMENT]: 1, 'transform.custom.ttl': 50_000 });
    expect(await valuesOf('SELECT l, writetime(l), ttl(l), ttl(a) FROM $target.lines')).toEqual([
      [[2, 1], [101, 101], [about(50_000), about(50_000)], about(50_000)],
    ]);
  });
}
