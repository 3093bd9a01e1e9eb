import { afterAll, beforeAll, describe, expect } from 'vitest';
import type { MongoSpec } from '../../src/model/mongo-spec.js';
import { Server } from '../../src/mongo/connection/server.js';
import { storeDatabase } from '../../src/mongo/open-store.js';
import { openCosmosStore } from '../../src/store/cosmos/index.js';
import { MongoStore } from '../../src/store/mongo-store.js';
import { startCosmosNoSql, type CosmosNoSql } from '../support/cosmos-nosql/index.js';
import { startMongod, type Mongod } from '../support/mongod.js';
import { storeContract } from '../support/store-contract.js';

describe('the MongoDB store', () => {
  let mongod: Mongod;
  let server: Server;
  const db = () => mongod.client.db('_docferry');
  beforeAll(async () => {
    mongod = await startMongod();
    const secrets = { servers: { new: { url: mongod.url } }, sensitive: [] };
    server = await Server.connect(
      'new',
      { type: 'MONGODB', name: 'new', address: 'loopback' },
      { tasks: [] } as unknown as MongoSpec,
      secrets,
    );
  });
  afterAll(async () => {
    await server.close();
    await mongod.stop();
  });

  storeContract({
    open: async (place) => new MongoStore(storeDatabase(server, '_docferry'), place),
    exists: async (name) => (await db().listCollections({ name }).toArray()).length > 0,
    setFormat: async (place, format) => void (await db().collection(place).updateMany({}, { $set: { format } })),
  });
});

describe('the Cosmos DB for NoSQL store, with 429s and empty pages', () => {
  let cosmos: CosmosNoSql;
  const containerOf = (place: string) => cosmos.client.database('ops').container(`${place}_docferry`);
  beforeAll(async () => void (cosmos = await startCosmosNoSql()));
  afterAll(async () => {
    await cosmos.stop();
    expect(cosmos.stats().readsWithoutSession).toBe(0);
  });

  storeContract({
    open: (container) =>
      openCosmosStore({ url: cosmos.url, key: cosmos.key, database: 'ops', container, throughput: null }),
    exists: (place) =>
      containerOf(place)
        .read()
        .then(Boolean, (error) => (error.code === 404 ? false : Promise.reject(error))),
    async setFormat(place, format) {
      const { items } = containerOf(place);
      for (const item of (await items.readAll().fetchAll()).resources) await items.upsert({ ...item, format });
    },
  });
});
