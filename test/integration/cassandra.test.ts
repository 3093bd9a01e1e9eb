/** One file, so that the suites share a server and no two servers run at once. */
import { afterAll, beforeAll, describe, test } from 'vitest';
import { startCassandra } from '../support/cassandra.js';
import { cassandraObstacle, findCassandraJars } from '../support/cassandra-jars.js';
import { commandSuite } from './cassandra/commands.js';
import { exactnessSuite } from './cassandra/exactness.js';
import { featureSuite } from './cassandra/features.js';
import { repairSuite } from './cassandra/repair.js';
import { securedSuite } from './cassandra/secured.js';
import { storeSuite } from './cassandra/store.js';

const obstacle = cassandraObstacle();

if (obstacle) {
  const notice = `The Cassandra integration tests did not run. ${obstacle}.`;
  console.error(notice);
  test('the Cassandra integration tests', ({ skip }) => {
    if (process.env.CI) throw new Error(notice);
    skip(notice);
  });
} else {
  beforeAll(findCassandraJars, 600_000);

  describe('Cassandra', () => {
    let server;
    beforeAll(async () => void (server = await startCassandra()));
    afterAll(() => server?.stop());

    describe('store', () => storeSuite(() => server));
    describe('exactness', () => exactnessSuite(() => server));
    describe('features', () => featureSuite(() => server));
    describe('repair', () => repairSuite(() => server));
    describe('commands', () => commandSuite(() => server));
  });

  describe('Cassandra with TLS, a login and RandomPartitioner', securedSuite);
}
