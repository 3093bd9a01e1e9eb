/** One file, so that the suites share a server and few servers run at once. */
import { afterAll, beforeAll, describe } from 'vitest';
import { findCassandraJars, findJava } from '../../support/cassandra-jars.js';
import { startCassandra } from '../../support/cassandra.js';
import { balanceSuite } from './balance.js';
import { combinationSuite } from './combinations.js';
import { commandSuite } from './commands.js';
import { connectionSuite } from './connections.js';
import { exactnessSuite } from './exactness.js';
import { featureSuite } from './features.js';
import { identitySuite, otherClusterSuite } from './identity.js';
import { layoutSuite } from './layouts.js';
import { lossSuite } from './losses.js';
import { newerWriteSuite } from './newer-writes.js';
import { repairSuite } from './repair.js';
import { rightsSuite } from './rights.js';
import { schemaSuite } from './schema.js';
import { securedSuite } from './secured.js';
import { storeSuite } from './store.js';
import { TOMBSTONE_LIMIT, tombstoneSuite } from './tombstones.js';
import { versionSuite } from './versions.js';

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
