import { beforeAll, expect, test } from 'vitest';
import { planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

export function featureSuite(server) {
  let keyspaces;
  const run = (table, properties, ...rest) => runJob(server().port, keyspaces.properties(table, properties), ...rest);
  beforeAll(async () => {
    keyspaces = await Keyspaces.create(server());
    await keyspaces.run('CREATE TABLE $both.plain (k int PRIMARY KEY, tag text, n int)');
    for (let k = 1; k <= 40; k++) {
      await keyspaces.run(
        `INSERT INTO $origin.plain (k, tag, n) VALUES (${k}, '${k % 4 ? 'keep' : ' Drop '}', ${k}) USING TIMESTAMP ${k}00`,
      );
    }
  });

  test.each([
    [{ 'filter.cassandra.whereCondition': "AND n > 30 -- it's a comment" }, ({ k }) => k > 30],
    [{ 'filter.java.writetime.min': 500, 'filter.java.writetime.max': 900 }, ({ k }) => k >= 5 && k <= 9],
    [{ 'filter.java.column.name': 'tag', 'filter.java.column.value': 'DROP' }, ({ k }) => k % 4 !== 0],
    [{ 'filter.java.token.percent': 50, 'perfops.numParts': 2 }, ({ t }) => t < -(2 ** 62) || (t >= 0 && t < 2 ** 62)],
    // The tokens of the keys 1 and 2.
    [
      {
        'filter.cassandra.partition.min': '-4069959284402364209',
        'filter.cassandra.partition.max': '-3248873570005575792',
      },
      ({ k, t }) => k <= 2 || (t > -4.0699e18 && t < -3.2489e18),
    ],
  ])('filters by %o', async (properties, isKept) => {
    await keyspaces.run('TRUNCATE $target.plain');
    const { status, counts } = await run('plain', properties);
    const all = await keyspaces.rows('SELECT k, token(k) AS t FROM $origin.plain');
    expect(await keyspaces.rows('SELECT k, token(k) AS t FROM $target.plain')).toEqual(all.filter(isKept));
    expect([status.verdict, counts.Write, counts.Read - counts.Skipped]).toEqual([
      'verified',
      all.filter(isKept).length,
      counts.Write,
    ]);
  });

  test('named columns and custom values stamp the whole row, as in CDM', async () => {
    await keyspaces.run(
      'CREATE TABLE $both.stamps (k int PRIMARY KEY, a int, b int, c int)',
      'UPDATE $origin.stamps USING TIMESTAMP 100 AND TTL 50000 SET a = 1 WHERE k = 1',
      'UPDATE $origin.stamps USING TIMESTAMP 200 SET b = 1 WHERE k = 1',
      'UPDATE $origin.stamps USING TIMESTAMP 300 AND TTL 90000 SET c = 1 WHERE k = 1',
    );
    const stampsWith = async (properties) => {
      await keyspaces.run('TRUNCATE $target.stamps');
      await run('stamps', properties);
      const [row] = await keyspaces.rows(
        'SELECT writetime(a), writetime(b), writetime(c), ttl(a), ttl(b), ttl(c) FROM $target.stamps',
      );
      return Object.values(row).map((value, index) => (index < 3 ? value : Math.round(value / 1000)));
    };
    const named = { 'schema.origin.column.writetime.names': 'a,b', 'schema.origin.column.ttl.names': 'a, b' };
    const increment = { 'transform.custom.writetime.incrementBy': 5 };
    expect(await stampsWith(increment)).toEqual([105, 205, 305, 50, 0, 90]);
    expect(await stampsWith({ ...named, ...increment })).toEqual([205, 205, 205, 50, 50, 50]);
    const custom = { 'transform.custom.writetime': 777, 'transform.custom.ttl': 7000 };
    expect(await stampsWith({ ...custom, ...increment })).toEqual([777, 777, 777, 7, 7, 7]);
    const [now, , , ...ttls] = await stampsWith({
      'schema.origin.column.writetime.automatic': false,
      'schema.origin.column.ttl.automatic': false,
    });
    expect([Math.abs(now / 1000 - Date.now()) < 60_000, ttls]).toEqual([true, [0, 0, 0]]);
  });

  test('renames, skips, adds constants and explodes a map, each entry with its own writetime', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.shaped (k text PRIMARY KEY, "Old Name" int, secret text, fruit map<text, int>)',
      `CREATE TABLE $target.shaped (tenant text, id text, name text, count int, "from" int, secret text, tags set<int>,
        PRIMARY KEY ((tenant, id), name))`,
      `INSERT INTO $origin.shaped (k, "Old Name", secret, fruit) VALUES ('a', 1, 'x', {'fig': 3}) USING TIMESTAMP 10`,
      `UPDATE $origin.shaped USING TIMESTAMP 20 SET fruit['kiwi'] = 4 WHERE k = 'a'`,
      `INSERT INTO $origin.shaped (k, "Old Name") VALUES ('no fruit', 2)`,
    );
    const { status, counts } = await run('shaped', {
      'schema.origin.column.names.to.target': 'k:id,"Old Name":from',
      'schema.origin.column.skip': 'secret',
      'feature.constantColumns.names': 'tenant,tags',
      'feature.constantColumns.values': "'it''s ); --'|{2, 1}",
      'feature.constantColumns.splitRegex': '\\|',
      'feature.explodeMap.origin.name': 'fruit',
      'feature.explodeMap.target.name.key': 'name',
      'feature.explodeMap.target.name.value': 'count',
      'docferry.acceptLoss': '*:null-key:name',
    });
    expect([status.verdict, counts]).toMatchObject(['verified', { Read: 2, Write: 2, Skipped: 1 }]);
    const shared = { tenant: "it's ); --", id: 'a', old: 1, secret: null, tags: [1, 2] };
    expect(
      await keyspaces.rows(
        'SELECT tenant, id, name, count, "from" AS old, secret, tags, writetime(count) AS at FROM $target.shaped',
      ),
    ).toEqual([
      { ...shared, name: 'fig', count: 3, at: 10 },
      { ...shared, name: 'kiwi', count: 4, at: 20 },
    ]);
  });

  test('converts by codecs, within collections and UDTs too, and names a row that cannot be converted', async () => {
    await keyspaces.run(
      'CREATE TYPE $origin.spot (x text, y text)',
      'CREATE TYPE $target.place (east int, north double)',
      'CREATE TABLE $origin.coded (k text PRIMARY KEY, at text, price decimal, big varint, raw text, spot spot, sets list<frozen<set<text>>>)',
      'CREATE TABLE $target.coded (k int PRIMARY KEY, at timestamp, price text, big bigint, raw blob, spot frozen<place>, sets list<frozen<set<int>>>)',
      `INSERT INTO $origin.coded (k, at, price, big, raw, spot, sets) VALUES ('1', '240701120000', 1.50, -9007199254740993, 'é', {x: '7', y: '0.25'}, [{'10', '9'}])`,
      `INSERT INTO $origin.coded (k, at) VALUES ('2', 'confidential')`,
    );
    const { status, counts, findings } = await run('coded', {
      'transform.codecs': 'INT_STRING,DOUBLE_STRING,DECIMAL_STRING,STRING_BLOB,TIMESTAMP_STRING_FORMAT',
      'transform.codecs.timestamp.string.format': 'yyMMddHHmmss',
      'transform.codecs.timestamp.string.zone': 'Europe/Dublin',
      'docferry.acceptLoss': '*:fields-by-position:spot',
    });
    expect(await keyspaces.texts('SELECT JSON * FROM $target.coded')).toEqual([
      '{"k": 1, "at": "2024-07-01 11:00:00.000Z", "big": -9007199254740993, "price": "1.50", "raw": "0xc3a9", "sets": [[9, 10]], "spot": {"east": 7, "north": 0.25}}',
    ]);
    expect([status.verdict, counts]).toMatchObject([
      'differences',
      { Read: 2, Write: 1, Error: 1, 'Partitions Failed': 1 },
    ]);
    expect(findings).toMatchObject([
      { kind: 'rejected', key: "k = '2'", reason: expect.stringMatching(/^column at: .*token range -?\d+ to/) },
    ]);
    expect(JSON.stringify([status, findings])).not.toContain('confidential');
  });

  test('converts bigints, milliseconds and ASCII, and drops a map’s empty numbers', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.recoded (k int PRIMARY KEY, n bigint, at timestamp, raw blob, scores map<text, int>)',
      'CREATE TABLE $target.recoded (k int PRIMARY KEY, n text, at text, raw ascii, scores map<text, int>)',
      `INSERT INTO $origin.recoded (k, n, at, raw, scores)
        VALUES (1, -9007199254740993, -86400001, 0x6869, {'kept': 1, 'void': blobAsInt(0x)})`,
      'INSERT INTO $origin.recoded (k, raw) VALUES (2, 0xff)',
    );
    const { findings } = await run('recoded', {
      'transform.codecs': 'BIGINT_STRING,TIMESTAMP_STRING_MILLIS,ASCII_BLOB',
      'transform.map.remove.null.value': true,
    });
    expect(await keyspaces.rows('SELECT * FROM $target.recoded')).toEqual([
      { k: 1, n: '-9007199254740993', at: '-86400001', raw: 'hi', scores: { kept: 1 } },
    ]);
    expect(findings).toMatchObject([{ kind: 'rejected', key: 'k = 2', reason: expect.stringContaining('ascii') }]);
  });

  test.each([
    [false, [1, 2]],
    [true, [2]],
  ])('with useCollections %s, the writetime filter keeps the rows %j', async (useCollections, kept) => {
    await keyspaces.run(
      'CREATE TABLE IF NOT EXISTS $both.tagged (k int PRIMARY KEY, n int, tags set<int>)',
      'TRUNCATE $target.tagged',
      ...[1, 2].map((k) => `INSERT INTO $origin.tagged (k, n) VALUES (${k}, 1) USING TIMESTAMP 100`),
      'UPDATE $origin.tagged USING TIMESTAMP 900 SET tags = tags + {1} WHERE k = 1',
    );
    await run('tagged', {
      'filter.java.writetime.max': 500,
      'schema.ttlwritetime.calc.useCollections': useCollections,
    });
    expect((await keyspaces.rows('SELECT k FROM $target.tagged')).map(({ k }) => k)).toEqual(kept);
  });

  test('the consistency levels reach the server', async () => {
    await keyspaces.run('TRUNCATE $target.plain');
    const at = (read, write) => run('plain', { 'perfops.consistency.read': read, 'perfops.consistency.write': write });
    // One node cannot give two replicas.
    await expect(at('two', 'ONE')).rejects.toThrow('consistency TWO');
    const [{ fault }] = (await at('ONE', 'two')).status.collections;
    expect(fault).toMatchObject({ passing: true, message: expect.stringContaining('consistency TWO') });
    expect(await keyspaces.rows('SELECT k FROM $target.plain')).toEqual([]);
    expect((await at('ALL', 'ALL')).counts.Write).toBe(40);
  });

  test('extracts a JSON property', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.docs (k int PRIMARY KEY, body text, other int)',
      'CREATE TABLE $target.docs (k int PRIMARY KEY, total bigint, other int)',
      ...['{"sum": 9007199254740993}', '{"nested": {"sum": 1}}', ' ', '{"sum": 1,}'].map(
        (body, k) => `INSERT INTO $origin.docs (k, body, other) VALUES (${k}, '${body}', 5)`,
      ),
    );
    const json = {
      'feature.extractJson.originColumn': 'body',
      'feature.extractJson.propertyMapping': 'sum:total',
      'feature.extractJson.exclusive': true,
    };
    expect((await run('docs', json)).findings).toMatchObject([{ kind: 'rejected', key: 'k = 3' }]);
    expect((await keyspaces.texts('SELECT JSON k, total, other FROM $target.docs')).sort()).toEqual(
      ['9007199254740993', 'null', 'null'].map((total, k) => `{"k": ${k}, "total": ${total}, "other": null}`),
    );
    await keyspaces.run('UPDATE $target.docs SET total = 2 WHERE k = 0');
    expect((await run('docs', json, 'compare')).counts.Mismatch).toBe(0);
    expect((await run('docs', { ...json, 'feature.extractJson.overwrite': true }, 'compare')).counts.Mismatch).toBe(1);
  });

  test('fills or skips a null in the target’s key once that is accepted, and reports a row that the target refuses', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.keyed (k int PRIMARY KEY, p text, t text, at timestamp, n int)',
      'CREATE TABLE $target.keyed (k int, p text, t text, at timestamp, n int, PRIMARY KEY (p, k, t, at, n))',
      "INSERT INTO $origin.keyed (k, p, n) VALUES (1, 'p', 1)",
      "INSERT INTO $origin.keyed (k, p) VALUES (2, 'p')",
      'INSERT INTO $origin.keyed (k, n) VALUES (3, 3)',
    );
    const { counts, findings } = await run('keyed', {
      'transform.missing.key.ts.replace.value': 1000,
      'docferry.acceptLoss': '*:null-key:*',
    });
    expect(counts).toMatchObject({ Read: 3, Write: 1, Skipped: 1, Error: 1 });
    expect(findings).toMatchObject([{ kind: 'rejected', key: 'k = 3', reason: expect.stringContaining('empty') }]);
    expect(await keyspaces.rows('SELECT k, t, at FROM $target.keyed')).toEqual([
      { k: 1, t: '', at: '1970-01-01 00:00:01.000Z' },
    ]);
  });

  test('plan refuses mismatched schemas column by column', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.odd (k int PRIMARY KEY, a int, b list<int>, gone int, fine int)',
      'CREATE TABLE $target.odd (k int, extra int, a text, b set<int>, fine int, more int, PRIMARY KEY (k, extra))',
    );
    const problemsOf = async (table, properties) =>
      (await planProblems(server().port, keyspaces.properties(table, properties))).map(
        ({ severity, subject, message, remedy }) => `${severity} ${subject.split('.').at(-1)}: ${message} ${remedy}`,
      );
    expect(await problemsOf('odd', { 'schema.origin.column.ttl.names': 'k' })).toEqual([
      expect.stringMatching(/^error odd, column extra: .*nothing fills it/),
      expect.stringMatching(/^error odd, column a: It is int at the origin and text at the target.*INT_STRING/),
      expect.stringMatching(/^error odd, column b: .*list<int>.*set<int>/),
      expect.stringMatching(/^error odd, column k: .*no ttl/),
      expect.stringMatching(/^error odd: .*no place for the column gone.*acceptLoss \w+\.odd:column:gone$/),
    ]);
    expect(await problemsOf('absent')).toEqual([expect.stringContaining('The origin has no such table')]);
    expect(await problemsOf('plain', { 'schema.target.keyspaceTable': '' })).toEqual([
      expect.stringContaining('the same table'),
    ]);
    const hostile = {
      'filter.cassandra.whereCondition': 'n = 1; DROP TABLE x',
      'feature.constantColumns.names': 'n',
      'feature.constantColumns.values': '1) --',
    };
    expect(await problemsOf('plain', hostile)).toEqual([
      expect.stringContaining('whereCondition is refused'),
      expect.stringContaining('not a CQL literal of type int'),
    ]);
  });

  test('guardrail names the rows with a column over the limit', async () => {
    await keyspaces.run(
      'CREATE TABLE $origin.large (k int PRIMARY KEY, body text)',
      ...[1000, 1001].map((size) => `INSERT INTO $origin.large (k, body) VALUES (${size}, '${'x'.repeat(size)}')`),
    );
    const { counts, findings } = await run('large', { 'feature.guardrail.colSizeInKB': 1 }, 'guardrail');
    expect(counts).toMatchObject({ Read: 2, Valid: 1, Skipped: 0, Large: 1 });
    expect(findings).toMatchObject([{ kind: 'oversized', key: 'k = 1001', bytes: 1001 }]);
  });

  test('tracks runs in CDM’s tables, and reruns what an earlier run left', async () => {
    const tracked = (more) => run('plain', { 'perfops.numParts': 4, ...more });
    const statuses = async (id) =>
      (
        await keyspaces.rows(`SELECT status FROM $target.cdm_run_details WHERE table_name = 'plain' AND run_id = ${id}`)
      ).map(({ status }) => status);
    expect((await tracked({ 'trackRun.runId': 1 })).counts).toMatchObject({
      RunId: 1,
      Write: 40,
      'Partitions Passed': 4,
    });
    expect(await statuses(1)).toEqual(['PASS', 'PASS', 'PASS', 'PASS']);
    expect(await keyspaces.rows('SELECT run_type, status, run_info FROM $target.cdm_run_info')).toEqual([
      {
        run_type: 'MIGRATE',
        status: 'ENDED',
        run_info: 'Read: 40; Write: 40; Skipped: 0; Error: 0; Partitions Passed: 4; Partitions Failed: 0',
      },
    ]);
    await expect(tracked({ 'trackRun.runId': 1 })).rejects.toThrow('Run 1 exists already');

    await keyspaces.run(
      'TRUNCATE $target.plain',
      "UPDATE $target.cdm_run_details SET status = 'FAIL' WHERE table_name = 'plain' AND run_id = 1 AND token_min = 0",
    );
    const rerun = await tracked({ 'trackRun.runId': 2, 'trackRun.previousRunId': 1, 'trackRun.rerunMultiplier': 2 });
    const third = await keyspaces.rows(`SELECT k FROM $origin.plain WHERE token(k) >= 0 AND token(k) < ${2n ** 62n}`);
    expect(await keyspaces.rows('SELECT k FROM $target.plain')).toEqual(third);
    expect(await statuses(2)).toEqual(['PASS', 'PASS']);
    expect([rerun.status.verdict, rerun.findings.length]).toEqual(['differences', 40 - third.length]);

    const { counts } = await run('plain', { 'perfops.numParts': 4, trackRun: true }, 'compare');
    expect(await statuses(counts.RunId)).toEqual(['DIFF', 'DIFF', 'PASS', 'DIFF']);
    await keyspaces.run("UPDATE $target.cdm_run_info SET status = 'STARTED' WHERE table_name = 'plain' AND run_id = 2");
    expect((await tracked({ 'trackRun.runId': 3, 'trackRun.autoRerun': true })).counts.Read).toBe(0);
    expect((await tracked({ 'trackRun.autoRerun': true })).counts.Read).toBe(40);
  });
}
