/** One file, so that the suites share a server and few servers run at once. */
import { afterAll, beforeAll, describe, test } from 'vitest';
import { startCassandra } from '../support/cassandra.js';
import { cassandraObstacle, findCassandraJars, findJava } from '../support/cassandra-jars.js';
import { balanceSuite } from './cassandra/balance.js';
import { combinationSuite } from './cassandra/combinations.js';
import { commandSuite } from './cassandra/commands.js';
import { connectionSuite } from './cassandra/connections.js';
import { exactnessSuite } from './cassandra/exactness.js';
import { featureSuite } from './cassandra/features.js';
import { identitySuite, otherClusterSuite } from './cassandra/identity.js';
import { layoutSuite } from './cassandra/layouts.js';
import { lossSuite } from './cassandra/losses.js';
import { newerWriteSuite } from './cassandra/newer-writes.js';
import { repairSuite } from './cassandra/repair.js';
import { rightsSuite } from './cassandra/rights.js';
import { schemaSuite } from './cassandra/schema.js';
import { securedSuite } from './cassandra/secured.js';
import { storeSuite } from './cassandra/store.js';
import { TOMBSTONE_LIMIT, tombstoneSuite } from './cassandra/tombstones.js';
import { versionSuite } from './cassandra/versions.js';

const obstacle = cassandraObstacle('5.0') ?? cassandraObstacle('4.0');

if (obstacle) {
  const notice = `The Cassandra integration tests did not run. ${obstacle}.`;
  console.error(notice);
  test('the Cassandra integration tests', ({ skip }) => {
    if (process.env.CI) throw new Error(notice);
    skip(notice);
  });
} else {
  beforeAll(async () => {
    await findCassandraJars('5.0');
    await Promise.all([findCassandraJars('4.0'), findJava('4.0')]);
  }, 900_000);

  describe('Cassandra', () => {
    let server;
    beforeAll(async () => void (server = await startCassandra()));
    afterAll(() => server?.stop());

    describe('store', () => storeSuite(() => server));
    describe('connections', () => connectionSuite(() => server));
    describe('exactness', () => exactnessSuite(() => server));
    describe('features', () => featureSuite(() => server));
    describe('combinations', () => combinationSuite(() => server));
    describe('repair', () => repairSuite(() => server));
    describe('balance', () => balanceSuite(() => server));
    describe('commands', () => commandSuite(() => server));
    describe('identity', () => identitySuite(() => server));
  });

  describe('Cassandra 4.0 beside 5.0, with logins', () => {
    const servers = {};
    beforeAll(async () => {
      const limit = { tombstone_failure_threshold: TOMBSTONE_LIMIT };
      servers['4.0'] = await startCassandra({
        version: '4.0',
        login: true,
        yaml: { ...limit, enable_materialized_views: true },
      });
      servers['5.0'] = await startCassandra({ login: true, yaml: { ...limit, dynamic_data_masking_enabled: true } });
    });
    afterAll(() => Promise.all(Object.values(servers).map((server) => server.stop())));

    describe('versions', () => versionSuite(servers));
    describe('losses', () => lossSuite(servers));
    describe('newer writes', () => newerWriteSuite(servers));
    describe('schema', () => schemaSuite(servers));
    describe('identity', () => otherClusterSuite(servers));
    describe('rights', () => rightsSuite(servers));
    describe.each(['4.0', '5.0'])('%s', (version) => {
      describe('layouts', () => layoutSuite(() => servers[version]));
      describe('tombstones', () => tombstoneSuite(() => servers[version]));
    });
  });

  describe('Cassandra with TLS, a login and RandomPartitioner', securedSuite);
}
