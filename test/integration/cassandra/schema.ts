import { expect, test } from 'vitest';
import { planOf, planProblems, runJob } from '../../support/cassandra-jobs.js';
import { Keyspaces } from '../../support/cassandra-keyspaces.js';

const REPLICATION = "{'class': 'NetworkTopologyStrategy', 'datacenter1': 1}";
const CREATING = { 'docferry.schema.create': true, 'docferry.schema.replication': REPLICATION };
const WITH_ROW_TTL = { 'docferry.unreadableTtl': 'row' };

export function schemaSuite(servers) {
  const setUp = async (...versions) => {
    const [from, to] = await Promise.all(versions.map((version) => Keyspaces.create(servers[version])));
    await to.run('DROP KEYSPACE $target');
    return {
      from,
      to,
      job: (table, more) => [from.server.port, from.propertiesTo(to, table, { ...CREATING, ...more })],
    };
  };
  /** As the server describes it, without the keyspace itself and docferry's store. */
  const described = async ({ server }, keyspace) =>
    (await server.client.execute(`DESCRIBE KEYSPACE ${keyspace}`)).rows
      .filter(({ type, name }) => type !== 'keyspace' && name !== 'docferry_store')
      .map(({ create_statement }) => create_statement.replaceAll(keyspace, '$'));

  test.each(['4.0', '5.0'])('on %s, the target gets the schema that the origin describes', async (version) => {
    const { from, to, job } = await setUp(version, version);
    await from.run(
      'CREATE TYPE $origin."Spot" ("X" int, y int)',
      'CREATE TYPE $origin.area (corners list<frozen<"Spot">>)',
      `CREATE TABLE $origin."Visits" (a int, b text, at int, n int, s int STATIC, "it's" frozen<area>, tags map<text, int>,
        PRIMARY KEY ((b, a), at, n)) WITH CLUSTERING ORDER BY (at DESC, n ASC) AND comment = 'it''s; --'
        AND default_time_to_live = 90000 AND compaction = {'class': 'LeveledCompactionStrategy'}`,
      'CREATE INDEX by_tag ON $origin."Visits" (keys(tags))',
      'CREATE INDEX ON $origin."Visits" (s)',
      'CREATE TABLE $origin.thrift (k int PRIMARY KEY, v int) WITH COMPACT STORAGE',
      'CREATE TABLE $origin.dense (k int, a int, b int, PRIMARY KEY (k, a, b)) WITH COMPACT STORAGE',
      'CREATE TABLE $origin.hits (k int PRIMARY KEY, n counter)',
      `INSERT INTO $origin."Visits" (a, b, at, n, tags) VALUES (1, 'b', 2, 3, {'x': 1})`,
    );
    if (version === '5.0') {
      await from.run(
        `CREATE TABLE $origin.recent (k int PRIMARY KEY, v vector<float, 2>, a text MASKED WITH mask_inner(1, null, '#'),
          b blob MASKED WITH mask_replace(0xff), c int MASKED WITH DEFAULT)`,
        "CREATE CUSTOM INDEX near ON $origin.recent (v) USING 'sai' WITH OPTIONS = {'similarity_function': 'EUCLIDEAN'}",
      );
    }
    const { statements, problems } = await planOf(...job('*', WITH_ROW_TTL));
    expect(problems.filter(({ severity }) => severity === 'error')).toEqual([]);
    expect(statements.map((cql) => /^CREATE (?:CUSTOM )?(\w+)/.exec(cql)[1]).join()).toMatch(
      /^KEYSPACE,TYPE,TYPE(,TABLE){4,5}(,INDEX){2,3}$/,
    );
    await expect(described(to, to.target)).rejects.toThrow('not found');

    const { status } = await runJob(...job('*', WITH_ROW_TTL));
    expect(status.collections.map(({ fault, problems }) => fault ?? problems).flat()).toEqual([]);
    expect(status.verdict).toBe('verified');
    expect(await described(to, to.target)).toEqual(await described(from, from.origin));
    expect(await to.rows(`SELECT a FROM $target."Visits" WHERE tags CONTAINS KEY 'x'`)).toEqual([{ a: 1 }]);
    expect(await to.rows("SELECT replication FROM system_schema.keyspaces WHERE keyspace_name = '$target'")).toEqual([
      { replication: { class: 'org.apache.cassandra.locator.NetworkTopologyStrategy', datacenter1: '1' } },
    ]);
    expect((await planOf(...job('*'))).statements).toBeUndefined();
  });

  test('skipped and renamed columns shape the table and its indexes, from 4.0 to 5.0', async () => {
    const { from, to, job } = await setUp('4.0', '5.0');
    await from.run(
      'CREATE TABLE $origin."People" (k int PRIMARY KEY, name text, secret text)',
      ...['name', 'secret'].map((column) => `CREATE INDEX ON $origin."People" (${column})`),
      `INSERT INTO $origin."People" (k, name, secret) VALUES (1, 'Ada', 'x')`,
    );
    const shaping = { 'schema.origin.column.skip': 'secret', 'schema.origin.column.names.to.target': 'name:called' };
    expect((await runJob(...job('People', shaping))).status.verdict).toBe('verified');
    expect(await to.rows(`SELECT * FROM $target."People" WHERE called = 'Ada'`)).toEqual([{ k: 1, called: 'Ada' }]);
  });

  test('what 4.0 refuses of a schema is named, and the rows arrive', async () => {
    const { from, to, job } = await setUp('5.0', '4.0');
    await from.run(
      `CREATE TABLE $origin.items (k int PRIMARY KEY, v int)
        WITH compaction = {'class': 'UnifiedCompactionStrategy'} AND gc_grace_seconds = 77`,
      "CREATE CUSTOM INDEX by_v ON $origin.items (v) USING 'sai'",
      'INSERT INTO $origin.items (k, v) VALUES (1, 2)',
    );
    const { status } = await runJob(...job('items'));
    expect(status.notes.filter((note) => note.includes('refused'))).toEqual([
      expect.stringContaining('default for compaction'),
    ]);
    expect(status.collections).toMatchObject([
      { verdict: 'differences', problems: [expect.stringMatching(/by_v is missing, since the target refused/)] },
    ]);
    expect(await to.rows('SELECT * FROM $target.items')).toEqual([{ k: 1, v: 2 }]);
    expect((await described(to, to.target)).join()).toContain('gc_grace_seconds = 77');
  });

  test('plan refuses columns that 4.0 cannot create', async () => {
    const { from, job } = await setUp('5.0', '4.0');
    await from.run(
      'CREATE TYPE $origin.shape (at vector<float, 2>)',
      'CREATE TABLE $origin.items (k int PRIMARY KEY, a frozen<shape>, b text MASKED WITH DEFAULT)',
    );
    expect(await planProblems(...job('items'))).toMatchObject([
      { severity: 'error', message: expect.stringContaining('no vectors, as in a.') },
      { severity: 'error', message: expect.stringContaining('no masks, as in b.') },
    ]);
    expect(await planProblems(...job('items', { 'schema.origin.column.skip': 'a,b' }))).toMatchObject([
      { severity: 'warning', message: expect.stringContaining('only its key') },
    ]);
  });

  test('nothing is created without the opt-in, nor a keyspace without a fitting replication', async () => {
    const { from, job } = await setUp('5.0', '5.0');
    await from.run('CREATE TABLE $origin.items (k int PRIMARY KEY, v int)');
    const messages = async (more) => (await planProblems(...job('items', more))).map(({ message }) => message);
    expect(await messages({ 'docferry.schema.create': false })).toContain('The target has no such table.');
    expect(await messages({ 'docferry.schema.replication': '' })).toEqual([expect.stringContaining('is not stated')]);
    expect(await messages({ 'docferry.schema.replication': REPLICATION.replace('datacenter1', 'dc9') })).toEqual([
      expect.stringMatching(/names dc9, .*datacenter1/),
    ]);
    expect(await messages({ 'docferry.schema.replication': REPLICATION.replace(': 1', ': 3') })).toEqual([
      expect.stringContaining('3 replicas in datacenter1, which has 1 node.'),
    ]);
  });
}
