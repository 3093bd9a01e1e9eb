import { createHash } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { chunked } from '../../src/batching/chunks.js';
import { mapConcurrently } from '../../src/batching/concurrency.js';
import { cassandraObstacle, findCassandraJars } from '../../test/support/cassandra-jars.js';
import { propertiesText } from '../../test/support/cassandra-jobs.js';
import { Keyspaces } from '../../test/support/cassandra-keyspaces.js';
import { startCassandra } from '../../test/support/cassandra.js';
import type { Running } from '../../test/support/process.js';
import type { Bench, Contender, Contest, Scenario } from '../scenario.js';
import { DOCFERRY, PLAIN_LOOP, rival, timesAsFast, underMegabytes } from '../targets.js';
import { succeeded, type Trial } from '../trial.js';

const ROWS = 500_000;
const LOOP_SCRIPT = fileURLToPath(new URL('../programs/cassandra-loop.mjs', import.meta.url));
const COLUMNS = 'p bigint, c int, name text, amount double, at timestamp, note text';
const COLLECTIONS = 'tags set<text>, scores map<text, int>, steps list<int>';

interface Shape {
  perPartition: number;
  /** Each row has unfrozen collections, and was updated after its insert. */
  isMixed: boolean;
  /** How many times as fast as the loop docferry is to be. */
  factor: number;
}

async function seed({ server, origin }: Keyspaces, rows: number, { perPartition, isMixed }: Shape): Promise<void> {
  const table = `${origin}.events`;
  const insert = `INSERT INTO ${table} (p, c, name, amount, at, note) VALUES (?, ?, ?, ?, ?, ?) USING TIMESTAMP ?`;
  const fill = `UPDATE ${table} USING TIMESTAMP ? SET tags = ?, scores = ?, steps = ? WHERE p = ? AND c = ?`;
  const update = `UPDATE ${table} USING TIMESTAMP ? SET amount = ?, tags = tags + {'seen'} WHERE p = ? AND c = ?`;
  const start = Date.now() * 1000;
  const statementsOf = (index: number): { query: string; params: unknown[] }[] => {
    const note = createHash('sha512').update(String(index)).digest('base64');
    const [key, at] = [[Math.floor(index / perPartition), index % perPartition], start + 2 * index];
    const first = { query: insert, params: [...key, `name ${index}`, index / 8, new Date(index * 1000), note, at] };
    if (!isMixed) return [first];
    const collections = [['new', `tag ${index % 97}`], { a: index, b: index % 7 }, [index, 2, 3]];
    return [
      first,
      { query: fill, params: [at, ...collections, ...key] },
      { query: update, params: [at + 1, index / 4, ...key] },
    ];
  };
  const indexes = Array.from({ length: rows }, (_, index) => index);
  await mapConcurrently(chunked(indexes, 10), 32, (some) =>
    server.client.batch(some.flatMap(statementsOf), { prepare: true, logged: false }),
  );
}

/** Of the server's own rendering of every row. */
async function digestOf(keyspaces: Keyspaces, side: string): Promise<string> {
  const texts = await keyspaces.texts(`SELECT JSON * FROM ${side}.events`);
  return texts.reduce((hash, text) => hash.update(text), createHash('sha256')).digest('hex');
}

async function prepare(bench: Bench, shape: Shape): Promise<Contest> {
  const { perPartition, isMixed, factor } = shape;
  const rows = bench.scaled(ROWS);
  const kind = isMixed ? ' with two writetimes and three unfrozen collections' : '';
  const title = `copy ${rows.toLocaleString('en')} Cassandra rows${kind}, ${perPartition.toLocaleString('en')} to a partition`;
  const skip = cassandraObstacle();
  if (skip)
    return { title, contenders: [{ tool: DOCFERRY, skip, run: () => Promise.reject(new Error(skip)) }], targets: [] };
  const server = await startCassandra({ jvm: ['-Xms3g', '-Xmx3g', '-XX:+UseParallelGC'] });
  const keyspaces = await Keyspaces.create(server);
  await keyspaces.run(`CREATE TABLE $both.events (${COLUMNS}, ${isMixed ? `${COLLECTIONS}, ` : ''}PRIMARY KEY (p, c))`);
  await seed(keyspaces, rows, shape);
  const expected = await digestOf(keyspaces, '$origin');

  const contender = (tool: string, start: (trial: Trial) => Running): Contender => ({
    tool,
    run: async (trial) => {
      await keyspaces.run('TRUNCATE $target.events', 'DROP TABLE IF EXISTS $target.docferry_store');
      const measurement = await trial.measure([server], () => succeeded(start(trial)));
      if ((await digestOf(keyspaces, '$target')) !== expected) throw new Error('the target differs from the origin');
      return measurement;
    },
  });
  const properties = propertiesText(server.port, keyspaces.properties('events'));
  const tables = [keyspaces.origin, keyspaces.target].map((keyspace) => `${keyspace}.events`);
  return {
    title,
    notes: [
      'Origin and target are keyspaces of one node, which each tool has warmed up with an untimed round.',
      'docferry runs with `--no-verify`. Unlike the loop, it keeps each writetime and TTL, and counts the target afterwards.',
    ],
    warmsUp: true,
    contenders: [
      contender(DOCFERRY, ({ workspace }) =>
        workspace.spawn(['run', workspace.writeConfig(properties, 'cdm.properties'), '--no-verify']),
      ),
      contender(PLAIN_LOOP, (trial) => trial.spawn(process.execPath, [LOOP_SCRIPT, String(server.port), ...tables])),
    ],
    targets: [timesAsFast(factor, rival(PLAIN_LOOP)), underMegabytes(300)],
    dispose: () => server.stop(),
  };
}

const fetch = async (): Promise<unknown> => cassandraObstacle() ?? findCassandraJars();

export default [
  {
    name: 'cassandra-narrow',
    fetch,
    prepare: (bench) => prepare(bench, { perPartition: 1, isMixed: false, factor: 1.5 }),
  },
  {
    name: 'cassandra-wide',
    fetch,
    prepare: (bench) => prepare(bench, { perPartition: 1000, isMixed: false, factor: 2 }),
  },
  {
    name: 'cassandra-mixed',
    fetch,
    prepare: (bench) => prepare(bench, { perPartition: 10, isMixed: true, factor: 1.25 }),
  },
] satisfies Scenario[];
