import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { Servers } from '../../../src/mongo/platform/servers.js';
import { connectServers } from '../../../src/mongo/platforms/connect.js';
import { storeDatabase } from '../../../src/mongo/store/store-database.js';
import type { MongoSpec } from '../../../src/spec/mongo-spec.js';
import { openCosmosStore } from '../../../src/store/cosmos/index.js';
import { MongoStore } from '../../../src/store/mongo-store.js';
import { type CosmosNoSql, startCosmosNoSql } from '../../support/cosmos-nosql/index.js';
import { STRICT } from '../../support/cosmos-scene.js';
import { type CosmosSimulator, startCosmosSimulator } from '../../support/cosmos-simulator/index.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { storeContract } from '../../support/store-contract.js';

const LOCATION = { server: 'new', database: '_docferry', throughput: null };

function connectTo(url: string): Promise<Servers> {
  const spec = { servers: { new: { type: 'MONGODB', address: 'loopback' } }, tasks: [] } as unknown as MongoSpec;
  return connectServers(['new'], spec, { servers: { new: { url } }, sensitive: [] });
}

describe('the MongoDB store', () => {
  let mongod: Mongod;
  let servers: Servers;
  const db = () => mongod.client.db('_docferry');
  beforeAll(async () => {
    mongod = await startMongod();
    servers = await connectTo(mongod.url);
  });
  afterAll(async () => {
    await servers.close();
    await mongod.stop();
  });

  storeContract({
    open: async (place) => new MongoStore(storeDatabase(servers, LOCATION), place),
    exists: async (name) => (await db().listCollections({ name }).toArray()).length > 0,
    setFormat: async (place, format) => void (await db().collection(place).updateMany({}, { $set: { format } })),
  });
});

describe('the MongoDB store on an RU account whose replicas lag', () => {
  let mongod: Mongod;
  let simulator: CosmosSimulator;
  let servers: Servers;
  const db = () => mongod.client.db('_docferry');
  beforeAll(async () => {
    mongod = await startMongod();
    const upstream = `mongodb://127.0.0.1:${mongod.port}`;
    simulator = await startCosmosSimulator({ upstream, mode: 'RU', ...STRICT, replicaLagMs: 200, budgetScale: 1000 });
    servers = await connectTo(simulator.url);
  });
  afterAll(async () => {
    await servers.close();
    await simulator.stop();
    await mongod.stop();
  });

  test('a read sees the write that a plain query has just missed', async () => {
    const store = new MongoStore(storeDatabase(servers, LOCATION), 'lagging', true);
    const partition = { job: 'shop', kind: 'changes' };
    for (let written = 1, missed = 0; missed < 5; written++) {
      const id = String(written);
      await store.put(partition, [{ id, value: written }]);
      if (await store.lagging!.get(partition, id)) continue;
      missed++;
      const seen = [store.count(partition), store.getMany(partition, [id]), store.get(partition, id)];
      expect(await Promise.all(seen)).toMatchObject([written, [{ id }], { id }]);
    }
  });

  storeContract({
    open: async (place) => new MongoStore(storeDatabase(servers, LOCATION), place, true),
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
