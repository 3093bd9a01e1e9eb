import { beforeAll, expect, test } from 'vitest';
import { planProblems, propertiesText, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';
import { createWorkspace } from '../../support/cli.js';

const ACCEPT = 'docferry.acceptLoss';

export function lossSuite(servers) {
  let old, recent;
  const run = (table, more, ...rest) => runJob(recent.server.port, recent.properties(table, more), ...rest);
  const refusedIn = async (table, more, kind) =>
    (await planProblems(recent.server.port, recent.properties(table, more), kind))
      .filter(({ severity }) => severity === 'error')
      .map(({ loss, message }) => loss?.replace(`${recent.origin}.`, '') ?? message);
  const rejectedIn = ({ findings }) => findings.map(({ kind, key }) => `${kind} ${key}`).sort();
  beforeAll(async () => {
    [old, recent] = await Promise.all(['4.0', '5.0'].map((version) => Keyspaces.create(servers[version])));
  });

  test('run refuses every loss at once, and the line that it prints accepts them', async ({ onTestFinished }) => {
    await recent.run(
      'CREATE TABLE $origin.narrow (k int, c int, v int, "a, b" int, code text MASKED WITH DEFAULT, PRIMARY KEY (k, c))',
      'CREATE INDEX by_v ON $origin.narrow (v)',
      'CREATE TABLE $target.narrow (k int PRIMARY KEY, c int, v int, code text)',
      `INSERT INTO $origin.narrow (k, c, v, "a, b", code) VALUES (1, 2, 3, 4, 'x')`,
    );
    const ofRows = ['narrow:column:a, b', 'narrow:merged-rows'];
    expect(await refusedIn('narrow')).toEqual([...ofRows, 'narrow:mask:code', 'narrow:index:by_v']);
    expect(await refusedIn('narrow', {}, 'compare')).toEqual(ofRows);

    const workspace = await createWorkspace();
    onTestFinished(() => workspace.dispose());
    const text = propertiesText(recent.server.port, recent.properties('narrow', { [ACCEPT]: '*:index:*' }));
    const refused = await workspace.run(['run', workspace.writeConfig(text, 'cdm.properties')]);
    expect([refused.code, await recent.rows('SELECT k FROM $target.narrow')], refused.stderr).toEqual([3, []]);
    const [line] = /spark\.cdm\.docferry\.acceptLoss \S+$/m.exec(refused.stderr);
    const { code, json, stderr } = await workspace.run([
      'run',
      workspace.writeConfig(`${text}${line}\n`, 'cdm.properties'),
      '--json',
    ]);
    expect(code, stderr).toBe(0);
    expect(await recent.rows('SELECT * FROM $target.narrow')).toEqual([{ k: 1, c: 2, v: 3, code: 'x' }]);
    expect(json.scope.rules.filter(({ kind }) => kind === 'accepted-loss')).toHaveLength(4);
    expect(json.collections[0].notes.filter((note) => note.startsWith('Accepted loss'))).toHaveLength(4);
  });

  test('a skipped column must exist in some table, and in no other letter case', async () => {
    const keyspaces = await Keyspaces.create(recent.server);
    await keyspaces.run(
      'CREATE TABLE $both.a (k int PRIMARY KEY, v int, secret int)',
      'CREATE TABLE $both.b (k int PRIMARY KEY, v int, "Secret" int)',
      'CREATE TABLE $both.c (k int PRIMARY KEY, v int)',
    );
    const lossesOf = async (skip) =>
      (await planProblems(recent.server.port, keyspaces.properties('*', { 'schema.origin.column.skip': skip }))).map(
        ({ severity, loss }) => `${severity} ${loss.split('.')[1]}`,
      );
    expect(await lossesOf('secret,"Secret"')).toEqual([]);
    expect(await lossesOf('secret')).toEqual(['error b:unmatched-skip:secret']);
    expect(await lossesOf('secrte')).toEqual(['error a:unmatched-skip:secrte']);
  });

  test('a view that is not created is a loss', async () => {
    await old.run(
      'CREATE TABLE $origin.viewed (k int PRIMARY KEY, v int)',
      'CREATE MATERIALIZED VIEW $origin.by_value AS SELECT * FROM viewed WHERE v IS NOT NULL AND k IS NOT NULL PRIMARY KEY (v, k)',
    );
    const properties = old.propertiesTo(recent, 'viewed', { 'docferry.schema.create': true });
    expect(await planProblems(old.server.port, properties)).toMatchObject([
      { severity: 'error', loss: `${old.origin}.viewed:view:by_value` },
    ]);
  });

  test('a row with a null in the target’s key is rejected by its own key, until that is accepted', async () => {
    await recent.run(
      'CREATE TABLE $origin.keyed (k int, c int, s int STATIC, zip int, city text, m map<int, int>, PRIMARY KEY (k, c))',
      'CREATE TABLE $target.keyed (k int, c int, s int, zip int, city text, mk int, mv int, PRIMARY KEY (k, c, zip, city, mk))',
      "INSERT INTO $origin.keyed (k, c, zip, city, m) VALUES (1, 1, 10, 'whole', {1: 1})",
      "INSERT INTO $origin.keyed (k, c, city, m) VALUES (2, 1, 'no zip', {1: 1, 2: 2})",
      'INSERT INTO $origin.keyed (k, c, zip, m) VALUES (3, 1, 10, {1: 1})',
      "INSERT INTO $origin.keyed (k, c, zip, city) VALUES (4, 1, 10, 'no entries')",
      'INSERT INTO $origin.keyed (k, s) VALUES (5, 1)',
    );
    const exploding = {
      'feature.explodeMap.origin.name': 'm',
      'feature.explodeMap.target.name.key': 'mk',
      'feature.explodeMap.target.name.value': 'mv',
    };
    for (const kind of ['migrate', 'compare']) {
      const result = await run('keyed', exploding, kind);
      expect([result.status.verdict, rejectedIn(result)]).toEqual([
        'differences',
        [...[2, 3, 4].map((k) => `rejected k = ${k}, c = 1`), 'rejected k = 5'],
      ]);
    }
    const { status, counts } = await run('keyed', { ...exploding, [ACCEPT]: '*:null-key:*' });
    expect([status.verdict, counts]).toMatchObject(['verified', { Write: 2, Skipped: 3 }]);
    expect(await recent.rows('SELECT k, city FROM $target.keyed')).toEqual([
      { k: 1, city: 'whole' },
      { k: 3, city: '' },
    ]);
  });

  test('a row is rejected where a conversion would drop milliseconds or an element’s TTL unasked', async () => {
    await recent.run(
      'CREATE TABLE $origin.lossy (k int PRIMARY KEY, at timestamp, s set<int>)',
      'CREATE TABLE $target.lossy (k int PRIMARY KEY, at text, s frozen<set<int>>)',
      ...[1000, 1001, 1000].map((at, k) => `INSERT INTO $origin.lossy (k, at, s) VALUES (${k}, ${at}, {1})`),
      'UPDATE $origin.lossy USING TTL 90000 SET s = s + {2} WHERE k = 2',
    );
    const codec = { 'transform.codecs': 'TIMESTAMP_STRING_FORMAT' };
    expect(rejectedIn(await run('lossy', codec))).toEqual(['rejected k = 1', 'rejected k = 2']);
    const asked = { 'transform.codecs.timestamp.string.format': 'yyyyMMddHHmmss', [ACCEPT]: '*:element-ttls:s' };
    expect((await run('lossy', { ...codec, ...asked })).status.verdict).toBe('verified');
  });

  test('a writetime filter passes over no row whose change it cannot see', async () => {
    const definition = 'changed (k int, c int, v int, m map<int, int>, PRIMARY KEY (k, c))';
    const early = (side, k, m) =>
      `INSERT INTO ${side}.changed (k, c, v, m) VALUES (${k}, 1, 1, ${m}) USING TIMESTAMP 1000`;
    await recent.run(`CREATE TABLE $target.${definition}`);
    for (const from of [old, recent]) {
      await recent.run('TRUNCATE $target.changed', early('$target', 1, '{1: 9}'));
      await from.run(
        `CREATE TABLE $origin.${definition}`,
        ...[early('$origin', 1, '{1: 9}'), early('$origin', 2, 'null')],
        'UPDATE $origin.changed USING TIMESTAMP 9000 SET m[1] = 2 WHERE k = 1 AND c = 1',
        'INSERT INTO $origin.changed (k, c) VALUES (3, 1) USING TIMESTAMP 9000',
      );
      const window = { 'filter.java.writetime.min': 5000, 'filter.java.writetime.max': 10_000 };
      const { status } = await runJob(from.server.port, from.propertiesTo(recent, 'changed', window));
      expect([status.verdict, await recent.rows('SELECT k, m FROM $target.changed')]).toEqual([
        'verified',
        [
          { k: 1, m: { 1: 2 } },
          { k: 3, m: null },
        ],
      ]);
    }
  });

  test.each([
    ['a set', 'sessions', 's set<int>', '(k, s) VALUES (1, {1})'],
    ['a row of nulls', 'nulls', 'v int', '(k) VALUES (1)'],
    ['a table of keys', 'keys', '', '(k) VALUES (1)'],
  ])('with a default TTL, %s expires or stays as the properties say', async (_, table, column, values) => {
    const definition = `${table} (k int PRIMARY KEY${column && ','} ${column})`;
    await recent.run(`CREATE TABLE $target.${definition}`);
    await old.run(
      `CREATE TABLE $origin.${definition} WITH default_time_to_live = 2`,
      `INSERT INTO $origin.${table} ${values} USING TTL 90000`,
    );
    const job = (more) => [old.server.port, old.propertiesTo(recent, table, more)];
    const held = async () => (await recent.rows(`SELECT k FROM $target.${table}`)).length;
    expect(await planProblems(...job({ [ACCEPT]: '*' }))).toMatchObject([
      { severity: 'error', remedy: expect.stringContaining('spark.cdm.docferry.unreadableTtl row') },
    ]);
    // Without the plan, as for a row beyond its sample.
    const [{ fault }] = (await runJob(...job())).status.collections;
    expect([fault.remedy, await held()]).toEqual([expect.stringContaining('unreadableTtl'), 0]);
    const { counts } = await runJob(...job({ 'docferry.unreadableTtl': 'row' }));
    expect(counts.Write).toBe(1);
    await expect.poll(held, { timeout: 30_000 }).toBe(0);

    await recent.run(`TRUNCATE $target.${table}`);
    const { status } = await runJob(...job({ 'docferry.unreadableTtl': 'none' }));
    expect([status.tallies.copy.uncounted, await held()]).toEqual([0, 1]);
  });
}
