import { deserialize, serialize } from 'bson';
import type { Db, Document } from 'mongodb';
import { afterAll, beforeAll, describe, expect } from 'vitest';
import { encode, type EncodableFields } from '../../src/bson/build.js';
import { openCosmosStore } from '../../src/store/cosmos/index.js';
import { MongoStore, type StoreDatabase } from '../../src/store/mongo-store.js';
import { startCosmosNoSql, type CosmosNoSql } from '../support/cosmos-nosql/index.js';
import { startMongod, type Mongod } from '../support/mongod.js';
import { storeContract } from '../support/store-contract.js';

function throughDriver(db: Db): StoreDatabase {
  const plain = (fields: EncodableFields) => deserialize(encode(fields));
  return {
    read: async (command) =>
      (await db.runCursorCommand(plain(command)).toArray()).map((d) => Buffer.from(serialize(d))),
    async write(verb, collection, statements) {
      if (statements.length === 0) return { matched: 0, duplicates: 0 };
      const field = verb === 'insert' ? 'documents' : `${verb}s`;
      const { n, writeErrors = [] } = await db.command(
        plain({ [verb]: collection, [field]: statements, ordered: false }),
      );
      expect(writeErrors.filter(({ code }: Document) => code !== 11000)).toEqual([]);
      return { matched: n, duplicates: writeErrors.length };
    },
    count: (collection, filter) => db.collection(collection).countDocuments(plain(filter)),
    drop: async (collection) => void (await db.dropCollection(collection).catch(({ code }) => expect(code).toBe(26))),
  };
}

describe('the MongoDB store', () => {
  let mongod: Mongod;
  const db = () => mongod.client.db('_docferry');
  beforeAll(async () => void (mongod = await startMongod({ replicaSet: false })));
  afterAll(() => mongod.stop());

  storeContract({
    open: async (place) => new MongoStore(throughDriver(db()), place),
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
