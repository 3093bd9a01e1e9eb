/** The same questions go to the simulator and to the engine, which keeps the one true to the other. */
import { randomBytes } from 'node:crypto';
import { type Db, type Document, Double, MongoClient } from 'mongodb';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { startCosmosSimulator } from '../../support/cosmos-simulator/index.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { ENGINES, hasChangeStreams, shard } from '../../support/vcore-scene.js';

let mongod: Mongod;
beforeAll(async () => void (mongod = await startMongod()));
afterAll(() => mongod.stop());

/** 0 for success, the code of a write error, or the negated code of a command that failed as a whole. */
const outcomeOf = (db: Db, command: Document): Promise<number> =>
  db.command(command).then(
    (reply) => reply.writeErrors?.[0].code ?? 0,
    (error) => -error.code,
  );

describe.each(ENGINES)('%s', (_, { realUrl, ...options }) => {
  async function open() {
    const simulator = realUrl ? null : await startCosmosSimulator({ upstream: mongod.url, mode: 'VCORE', ...options });
    const client = new MongoClient(simulator?.url ?? realUrl!);
    const db = client.db(`docferry_test_${randomBytes(4).toString('hex')}`);
    onTestFinished(async () => {
      await db.dropDatabase();
      await client.close();
      await simulator?.stop();
    });
    const insert = (...documents: Document[]) => outcomeOf(db, { insert: 'c', documents, ordered: false });
    const upsert = (q: Document, u: Document) => outcomeOf(db, { update: 'c', updates: [{ q, u, upsert: true }] });
    return { db, c: db.collection<any>('c'), insert, upsert };
  }

  test('it poses as a router, and lacks commands and change streams', async () => {
    const { db } = await open();
    const { msg, internal, topologyVersion } = await db.command({ hello: 1 });
    expect({ msg, internal, topologyVersion }).toEqual({ msg: 'isdbgrid', internal: {} });
    for (const name of ['dbHash', 'serverStatus', 'enableSharding'])
      expect(await outcomeOf(db, { [name]: 1 })).toBe(-115);
    expect(await hasChangeStreams(db)).toBe(false);
  });

  test('documents, replacements and bounds', async () => {
    const { c, insert, upsert } = await open();
    expect(await insert({ _id: 1 }, { _id: randomBytes(3000).toString('base64') }, { _id: 2, $a: 1 })).toBe(-1);
    expect(await c.countDocuments()).toBe(2);
    expect([await insert({ _id: 1 }), await insert({ _id: { $ref: 'c', $id: 1 } })]).toEqual([11000, 52]);
    expect(await upsert({ _id: 2 }, { _id: 2, $a: 2 })).toBe(52);
    expect(await upsert({ _id: 1 }, { _id: new Double(1), n: 1 })).toBe(0);
    expect(await c.countDocuments({ _id: { $type: 'int' }, n: 1 })).toBe(1);
    expect(await c.find({}, { hint: { _id: 1 }, min: { _id: 2 }, max: { _id: 3 } }).toArray()).toHaveLength(2);
  });

  test('options and indexes', async () => {
    const { db, c } = await open();
    const create = (fields: Document) => outcomeOf(db, { create: 'c', ...fields });
    expect(await outcomeOf(db, { drop: 'c' })).toBe(0);
    expect(await create({ capped: true, size: 4096 })).toBe(-115);
    expect(await create({ validator: { $jsonSchema: { properties: { a: { enum: [1] } } } } })).toBe(-9);
    expect([await create({ collation: { locale: 'en' } }), await create({}), await c.options()]).toEqual([0, 0, {}]);
    const refusals: [number, Document][] = [
      [115, { key: { a: 'text' }, textIndexVersion: 3 }],
      [67, { key: { a: '2dsphere' }, '2dsphereIndexVersion': 2 }],
      [115, { key: { a: '2dsphere', b: 1 } }],
      [67, { partialFilterExpression: { b: { $in: [1, 2] } } }],
      [197, { prepareUnique: true }],
      [115, { collation: { locale: 'simple' } }],
    ];
    for (const [code, index] of refusals) {
      const indexes = [{ name: 'refused', key: { a: 1 }, ...index }];
      expect([index, await outcomeOf(db, { createIndexes: 'c', indexes })]).toEqual([index, -code]);
    }
    await c.createIndexes([
      { key: { a: 'text' } },
      { key: { '$**': 1 }, wildcardProjection: { 'a.b': 1 } },
      { key: { n: 1 } },
    ]);
    const [, text, wildcard] = await c.indexes();
    expect([text!.textIndexVersion, wildcard!.wildcardProjection]).toEqual([2, { a: { b: true }, _id: false }]);
    const alter = (change: Document) => outcomeOf(db, { collMod: 'c', index: { name: 'n_1', ...change } });
    expect([await alter({ expireAfterSeconds: 1 }), await alter({ unique: true })]).toEqual([-72, -40415]);
  });

  test('under a shard key', async () => {
    const { db, c, insert, upsert } = await open();
    await shard(db, 'c', 'k');
    await c.createIndex({ email: 1 }, { unique: true });
    expect(await db.listCollections().toArray()).toMatchObject([{ info: { shardKey: { k: 'hashed' } } }]);
    expect((await c.indexes()).map(({ key }) => key)).toEqual([{ _id: 1 }, { email: 1 }]);
    expect(await insert({ _id: 1, k: 1, email: 'a' }, { _id: 2, k: 2, email: 'a' }, { _id: 1, k: 3 }, { _id: 3 })).toBe(
      0,
    );
    expect([await insert({ _id: 4, k: 1, email: 'a' }), await insert({ _id: 5, k: [1] })]).toEqual([11000, 115]);
    expect([await upsert({ _id: 3 }, { n: 1 }), await upsert({ _id: 3, k: null }, { n: 1 })]).toEqual([2, 0]);
    expect(await c.countDocuments()).toBe(4);
  });
});
