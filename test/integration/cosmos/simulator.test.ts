import { BSONSymbol, type Db, type Document, Double, Long, MinKey, MongoClient } from 'mongodb';
import { MongoClient as OldClient } from 'mongodb-compat';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { failCommand } from '../../support/chaos/faults.js';
import type { CosmosSimulatorOptions } from '../../support/cosmos-simulator/index.js';
import { lenient, startCosmosSimulator, strict } from '../../support/cosmos-simulator/index.js';
import { spawnCosmosSimulator } from '../../support/cosmos-simulator/spawn.js';
import { type Mongod, startMongod } from '../../support/mongod.js';
import { waitFor } from '../../support/wait-for.js';

type Loose = Document & { _id?: number | string | MinKey };

let mongod: Mongod;
let databases = 0;
const cleanups: (() => Promise<unknown>)[] = [];

beforeAll(async () => void (mongod = await startMongod()));
afterAll(() => mongod.stop());
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

function connect(url: string, options = {}): MongoClient {
  const client = new MongoClient(url, { maxPoolSize: 1, serverSelectionTimeoutMS: 5000, ...options });
  cleanups.push(() => client.close());
  return client;
}

async function open(options: Partial<CosmosSimulatorOptions> = {}) {
  const simulator = await startCosmosSimulator({ upstream: mongod.url, mode: 'RU', budgetScale: 1000, ...options });
  cleanups.push(simulator.stop);
  const name = `db${databases++}`;
  const db = connect(simulator.url).db(name);
  const create = (fields: Document = {}) =>
    db.command({ customAction: 'CreateCollection', collection: 'c', ...fields });
  return { simulator, db, create, c: db.collection<Loose>('c'), stored: mongod.client.db(name).collection<Loose>('c') };
}

const codeOf = (attempt: Promise<unknown>) =>
  attempt.then(
    (reply) => (reply as Document | null)?.writeErrors?.[0].code ?? 0,
    (error) => error.code,
  );
const numbered = (count: number, from = 0) => Array.from({ length: count }, (_, index) => ({ _id: from + index }));
const insert = (db: Db, documents: Document[], ordered = false) => db.command({ insert: 'c', documents, ordered });
const nested = (levels: number): Document => (levels === 0 ? {} : { a: nested(levels - 1) });

describe('connecting', () => {
  test.each([
    ['3.6', 6],
    ['4.0', 7],
    ['4.2', 8],
  ] as const)('version %s serves the old driver', async (version, maxWireVersion) => {
    const { simulator, db } = await open({ version });
    const old = new OldClient(simulator.url);
    cleanups.push(() => old.close());
    await old.db(db.databaseName).collection<Loose>('c').insertMany(numbered(3));
    expect(await old.db(db.databaseName).collection('c').find().toArray()).toEqual(numbered(3));
    expect(await old.db().command({ isMaster: 1 })).toMatchObject({ maxWireVersion, setName: 'globaldb' });
  });

  test('a wrong key, retryable writes and missing commands are refused', async () => {
    const { simulator, db, c } = await open();
    await expect(connect(simulator.url.replace('==@', '@')).connect()).rejects.toThrow(/Authentication failed/);
    const retrying = connect(simulator.url.replace('retrywrites=false&', '')).db(db.databaseName);
    await expect(retrying.collection('c').insertOne({})).rejects.toThrow(/Retryable writes are not supported/);
    expect(await codeOf(db.command({ collMod: 'c' }))).toBe(115);
    expect(await codeOf(c.aggregate([{ $bucketAuto: { groupBy: '$_id', buckets: 2 } }]).toArray())).toBe(40324);
    expect(await codeOf(c.findOne({}, { collation: { locale: 'en' } }))).toBe(115);
    expect(await codeOf(db.createCollection('capped', { capped: true, size: 4096 }))).toBe(115);
    expect(await codeOf(db.createCollection('a#b'))).toBe(73);
    expect(await codeOf(insert(db, numbered(1001)))).toBe(16);
  });

  test('in its own process it passes a document sequence through unchanged', async () => {
    const simulator = await spawnCosmosSimulator({ upstream: mongod.url, mode: 'RU' });
    cleanups.push(simulator.stop);
    const { DocumentSequence } = await import('mongodb/lib/cmap/commands.js' as string);
    // { _id: 1, b: undefined, "1": 1.0, s: "\xff" }
    const bytes = Buffer.from('25000000105f696400010000000662000131000000000000' + '00f03f02730002000000ff0000', 'hex');
    const documents = new DocumentSequence('documents');
    documents.push(null, bytes);
    const db = connect(simulator.url).db('raw');
    await db.command({ insert: 'c', documents });
    expect(Buffer.from((await db.collection('c').findOne({}, { raw: true })) as unknown as Uint8Array)).toEqual(bytes);
    expect((await simulator.stats()).collections['raw.c']).toMatchObject({ throughput: 400, usefulWriteRu: 10 });
  });
});

describe('provisioning', () => {
  test('a boost is slow past the partitions, and raises the floor', async () => {
    const { simulator, db, create } = await open({ scaleUpMs: 1000 });
    const get = () => db.command({ customAction: 'GetCollection', collection: 'c' });
    const update = (fields: Document) => db.command({ customAction: 'UpdateCollection', collection: 'c', ...fields });
    const autoscale = (maxThroughput: number) => ({ autoScaleSettings: { maxThroughput } });
    expect(await codeOf(create(autoscale(20_000)))).toBe(2);
    await create({ shardKey: 'k', ...autoscale(4000) });
    expect(await get()).toMatchObject({ shardKeyDefinition: { k: 'hashed' }, provisionedThroughput: 400 });
    expect(await codeOf(update({ offerThroughput: 400 }))).toBe(2);
    await update(autoscale(50_000));
    await expect(update(autoscale(4000))).rejects.toThrow(/423/);
    await waitFor(async () => (await get()).provisionedThroughput === 5000);
    await expect(update(autoscale(4000))).rejects.toThrow(/between 5000 and 1000000/);
    await update(autoscale(5000));
    const stats = simulator.stats().collections[`${db.databaseName}.c`];
    expect(stats).toMatchObject({ throughput: 5000, highestThroughput: 50_000, partitions: 5 });
  });

  test('collections share a database throughput, which changes 25 times in 5 minutes', async () => {
    const { simulator, db, create } = await open();
    const update = () => db.command({ customAction: 'UpdateDatabase', offerThroughput: 500 });
    await db.command({ customAction: 'CreateDatabase', offerThroughput: 1000 });
    await create();
    expect(await db.command({ customAction: 'GetCollection', collection: 'c' })).not.toHaveProperty(
      'provisionedThroughput',
    );
    for (let count = 0; count < 25; count++) await update();
    expect(await codeOf(update())).toBe(16500);
    expect(await db.command({ customAction: 'GetDatabase' })).toMatchObject({ provisionedThroughput: 500 });
    expect(simulator.stats().collections[`${db.databaseName}.c`]).toMatchObject({ shared: true, throughput: 500 });
  });
});

describe('throttling', () => {
  test('a batch is written as far as the budget goes, and the three texts take turns', async () => {
    const { simulator, db, stored } = await open({ budgetScale: 1 });
    const reply = await insert(db, numbered(100));
    expect(reply.n).toBe(40);
    expect(reply.writeErrors.map((error: Document) => error.index)).toEqual(numbered(60, 40).map(({ _id }) => _id));
    expect(reply.writeErrors[0].errmsg).toMatch(/^Error=16500, RetryAfterMs=25, .*Substatus: 3200/);
    expect(await stored.find().toArray()).toEqual(numbered(40));
    expect(await db.command({ getLastRequestStatistics: 1 })).toMatchObject({ RequestCharge: 400 });
    expect(simulator.stats()).toMatchObject({ usefulWriteRu: 400, writesAttempted: 100, writesThrottled: 60 });
    simulator.scale(0);
    expect((await insert(db, numbered(5, 100), true)).writeErrors).toEqual([
      { index: 0, code: 16500, errmsg: expect.stringContaining('Batch write error') },
    ]);
    await expect(db.collection('c').findOne()).rejects.toThrow(/^Message: {"Errors"/);
    expect(await connect(simulator.observerUrl).db(db.databaseName).collection('c').countDocuments()).toBe(40);
  });

  test('strict replies say less than what happened', async () => {
    const { simulator, db, stored } = await open({ ...strict, budgetScale: 1 });
    const unordered = await insert(db, numbered(100));
    expect([unordered.n, unordered.writeErrors.length]).toEqual([40, 30]);
    simulator.scale(0);
    expect((await insert(db, numbered(3, 100), true)).writeErrors[0].index).toBe(0);
    expect(await stored.find({ _id: { $gte: 100 } }).toArray()).toEqual([{ _id: 101 }]);
    await expect(insert(db, numbered(3, 200))).rejects.toMatchObject({ code: 16500 });
  });

  test('one shard key value gets only its partition', async () => {
    const { db, create } = await open({ budgetScale: 0.1 });
    await create({ shardKey: 'k', offerThroughput: 12_000 });
    const documents = numbered(200).map((document) => ({ ...document, k: 'hot' }));
    expect((await insert(db, documents)).n).toBe(60);
  });

  test('deleteMany removes a part', async () => {
    const { simulator, db, c, stored } = await open();
    await insert(db, numbered(100));
    simulator.scale(1);
    expect(await codeOf(c.deleteMany({}))).toBe(16500);
    expect(await stored.countDocuments()).toBe(60);
  });

  test.each([false, true])('server-side retry waits, then times out (as write error: %s)', async (asWriteError) => {
    const capabilities = ['DisableRateLimitingResponses' as const];
    const { db, stored } = await open({ capabilities, timeoutAsWriteError: asWriteError, budgetScale: 1 });
    expect((await insert(db, numbered(45))).n).toBe(45);
    expect(await db.command({ getLastRequestStatistics: 1 })).toMatchObject({ RetriedDueToRateLimiting: true });
    const attempt = db.command({ insert: 'c', documents: numbered(900, 100), maxTimeMS: 200 });
    if (asWriteError) expect((await attempt).writeErrors[0].code).toBe(50);
    else await expect(attempt).rejects.toThrow('Request timed out. Retries due to rate limiting: True.');
    expect(await stored.countDocuments()).toBeGreaterThan(45);
  });

  test('injected faults leave as much written as they say', async () => {
    const { simulator, db, stored } = await open();
    simulator.inject({ kind: 'timeout', applied: 'half' });
    simulator.inject({ kind: 'unavailable', applied: 'half', perItem: true });
    simulator.inject({ kind: 'disconnect', applied: 'all' });
    expect(await codeOf(insert(db, numbered(4)))).toBe(50);
    expect((await insert(db, numbered(2, 10))).writeErrors).toMatchObject([{ index: 1, code: 1 }]);
    await expect(insert(db, numbered(1, 20))).rejects.toMatchObject({ name: 'MongoNetworkError' });
    await insert(db, numbered(1, 30));
    expect(await stored.distinct('_id')).toEqual([0, 1, 10, 20, 30]);
  });

  test("mongod's election is an outage, and neither a refusal nor a success", async () => {
    const { db, create } = await open({ vagueErrorCodes: true });
    const failOnce = (command: string) => failCommand(mongod, 1, { failCommands: [command], errorCode: 10107 });
    for (const command of ['listCollections', 'create']) {
      await failOnce(command);
      await expect(create()).rejects.toThrow('ServiceUnavailable (503)');
    }
    await create();
    await failOnce('drop');
    await expect(db.command({ drop: 'c' })).rejects.toThrow('ServiceUnavailable (503)');
    expect(await codeOf(db.command({ drop: 'c' }))).toBe(0);
  });
});

describe('documents and indexes', () => {
  test('_id is unique only per shard key value', async () => {
    const { db, c, create } = await open();
    await create({ shardKey: 'k' });
    const all = () => c.find().sort({ k: 1 }).toArray();
    await c.insertMany([
      { _id: 1, k: 'a' },
      { _id: 1, k: 'b' },
      { _id: 2, k: 'c' },
    ]);
    await c.replaceOne({ _id: 1, k: 'd' }, { k: 'd' }, { upsert: true });
    await c.deleteOne({ _id: 1, k: 'a' });
    await c.replaceOne({ _id: 1, k: 'b' }, { k: 'b', v: 1 }, { upsert: true });
    await expect(c.insertOne({ _id: 1, k: 'b' })).rejects.toThrow(/Failed _id or unique index constraint.$/);
    expect(await all()).toEqual([
      { _id: 1, k: 'b', v: 1 },
      { _id: 2, k: 'c' },
      { _id: 1, k: 'd' },
    ]);
    expect([await c.countDocuments({ _id: 1 }), await c.estimatedDocumentCount()]).toEqual([2, 3]);
    expect((await db.listCollections().toArray()).map(({ name }) => name)).toEqual(['c']);
    expect(await codeOf(c.insertOne({ _id: 3 }))).toBe(61);
    expect(await codeOf(c.replaceOne({ _id: 2 }, { k: 'z' }))).toBe(66);
    expect((await c.deleteMany({})).deletedCount).toBe(3);
  });

  test('size is measured as JSON', async () => {
    const { c } = await open();
    expect(await codeOf(c.insertOne({ text: 'x'.repeat(1_700_000) }))).toBe(0);
    expect(await codeOf(c.insertOne({ binary: Buffer.alloc(1_700_000) }))).toBe(16);
  });

  test('index rules, and sorts that need an index', async () => {
    const { db, c, create } = await open();
    await create({ shardKey: 'k' });
    expect(await codeOf(c.createIndex({ u: 1 }, { unique: true }))).toBe(67);
    await c.createIndex({ k: 1, u: 1 }, { unique: true, sparse: true });
    await c.insertOne({ k: 1 });
    expect(await codeOf(c.insertOne({ k: 1 }))).toBe(11000);
    expect(await codeOf(c.createIndex({ t: 'text' }))).toBe(115);
    expect(await codeOf(c.createIndex({ at: 1 }, { expireAfterSeconds: 1 }))).toBe(2);
    expect(await codeOf(c.find().sort({ k: -1, u: -1 }).toArray())).toBe(0);
    expect(await codeOf(c.find().sort({ k: 1, u: -1 }).toArray())).toBe(2);
    expect(await codeOf(c.find().sort({ v: 1 }).toArray())).toBe(2);
    const indexes = [
      { key: { _id: 1 }, name: '_id_1' },
      { key: { v: 1 }, name: 'v_1' },
    ];
    await db.command({ customAction: 'UpdateCollection', collection: 'c', indexes });
    expect((await c.indexes()).map(({ name }) => name)).toEqual(['_id_', 'v_1']);
    expect(await codeOf(c.find().sort({ v: 1 }).toArray())).toBe(0);
  });

  test.each([
    ['lenient', lenient, 0],
    ['strict', strict, 1],
  ] as const)('the %s outcome of each switch', async (_name, switches, side) => {
    const { simulator, db, c, create, stored } = await open({
      ...switches,
      capabilities: ['EnableUniqueIndexReIndex'],
    });
    const either = <Value>(...outcomes: [Value, Value]) => outcomes[side];
    await create({ shardKey: 'k' });
    await c.insertOne({ _id: 'x', z: new Double(2), k: Long.fromInt(1) });
    const document = await stored.findOne({}, { promoteValues: false });
    expect(Object.keys(document)).toEqual(either(['_id', 'z', 'k'], ['_id', 'k', 'z']));
    expect(document.z._bsontype).toBe(either('Double', 'Int32'));
    const other = connect(simulator.url).db();
    expect((await other.command({ getLastRequestStatistics: 1 })).CommandName).toBe(either('', 'insert'));
    expect((await db.command({ hello: 1 })).maxMessageSizeBytes).toBe(either(48_000_000, 4_194_304));
    expect('keyPattern' in (await insert(db, [{ _id: 'x', k: 1 }])).writeErrors[0]).toBe(either(true, false));
    const again = await create().catch((error) => error);
    expect([again.code, 'errMsg' in again]).toEqual(either([48, false], [2, true]));
    expect(await codeOf(create({ collection: 'd', analyticalStorageTtl: -1 }))).toBe(either(0, 2));
    expect(await codeOf(c.findOne({}, { hint: { _id: 1 } }))).toBe(either(0, 115));
    expect(await codeOf(db.createCollection('view', { viewOn: 'c', pipeline: [] }))).toBe(either(115, 0));
    expect(await codeOf(db.createCollection('a b'))).toBe(either(0, 73));
    expect(await codeOf(c.createIndex({ k: 1, z: 1 }, { unique: true }))).toBe(either(0, 13));
    expect(await codeOf(c.insertOne({ k: 2, ...nested(100) }))).toBe(either(0, 2));
    expect(await codeOf(c.insertOne({ _id: new MinKey(), k: 3 }))).toBe(either(0, 2));
    expect(await codeOf(c.insertOne({ k: 4, symbol: new BSONSymbol('s') }))).toBe(either(0, 115));
    expect(await codeOf(c.insertOne({ k: null }))).toBe(either(0, 61));
    expect(await codeOf(c.deleteOne({ _id: 'x' }))).toBe(either(0, 61));
    await c.insertMany(numbered(200).map(({ _id }) => ({ _id, k: _id + 10 })));
    const sample = async () => JSON.stringify(await c.aggregate([{ $sample: { size: 20 } }]).toArray());
    expect((await sample()) === (await sample())).toBe(either(false, true));
    const shared = db.client.db(`${db.databaseName}-shared`);
    await shared.command({ customAction: 'CreateDatabase', offerThroughput: 400 });
    expect(await codeOf(shared.createCollection('unsharded'))).toBe(either(0, 2));
  });
});

test('change streams need their stages, carry no deletes and share a token within a page', async () => {
  const { db, c, create } = await open();
  await create({ shardKey: '_id', offerThroughput: 12_000 });
  const stages = [
    { $match: { operationType: { $in: ['insert', 'update', 'replace'] } } },
    { $project: { _id: 1, fullDocument: 1, ns: 1, documentKey: 1 } },
  ];
  const options = { fullDocument: 'updateLookup', maxAwaitTimeMS: 50 } as const;
  expect(await codeOf(c.watch([], options).tryNext())).toBe(2);
  expect(await codeOf(db.watch(stages, options).tryNext())).toBe(115);
  const { resumeAfterTokens } = await db.command({ customAction: 'GetChangeStreamTokens', collection: 'c' });
  await c.insertMany(numbered(20));
  await c.deleteOne({ _id: 0 });
  await mongod.client
    .db(db.databaseName)
    .collection('barrier')
    .insertOne({}, { writeConcern: { w: 'majority' } });
  const partitions: number[][] = [];
  for (const resumeAfter of resumeAfterTokens) {
    const stream = c.watch<Loose, Document>(stages, { ...options, resumeAfter });
    const events = [];
    for (let event; (event = await stream.tryNext());) events.push(event);
    expect(events.at(-1)).toEqual({ ...events.at(-1), _id: { _data: events[0]._id._data, _kind: 1 } });
    expect(events[0]).not.toHaveProperty('operationType');
    partitions.push(events.map((event) => event.documentKey._id));
    await stream.close();
  }
  expect(partitions).toHaveLength(2);
  expect(partitions.flat().sort((a, b) => a - b)).toEqual(numbered(20).map(({ _id }) => _id));
  const stream = c.watch(stages, options);
  await stream.tryNext();
  await c.drop();
  expect(await codeOf(stream.next())).toBe(26);
});

test.each([
  ['lenient', lenient, 0],
  ['strict', strict, 1],
] as const)('vCore, %s', async (_name, switches, side) => {
  const { simulator, db, c } = await open({ mode: 'VCORE', ...switches, budgetScale: 0 });
  const shard = (key: Document) => db.admin().command({ shardCollection: `${db.databaseName}.c`, key });
  expect(await db.command({ hello: 1 })).toMatchObject({ msg: 'isdbgrid', internal: { kind: 'azuredocumentdb' } });
  expect([await codeOf(shard({ k: 1 })), await codeOf(shard({ k: 'hashed' }))]).toEqual([2, 0]);
  expect((await insert(db, numbered(2000))).n).toBe(2000);
  await expect(c.insertOne({ _id: 1 })).rejects.toThrow(/^Duplicate key violation .* Index '_id_'$/);
  expect(await codeOf(c.createIndex({ a: 1 }, { hidden: true }))).toBe(115);
  expect(await codeOf(db.createCollection('collated', { collation: { locale: 'en' } }))).toBe([0, 115][side]);
  const retrying = connect(simulator.url.replace('retrywrites=false&', '')).db(db.databaseName);
  expect(await codeOf(retrying.collection('c').insertOne({}))).toBe([0, 2][side]);
  expect(await codeOf(db.createCollection('view', { viewOn: 'c', pipeline: [] }))).toBe(0);
  expect(await codeOf(db.command({ customAction: 'GetDatabase' }))).toBe(115);
  expect(simulator.stats()).toMatchObject({ ruCommands: 1, collections: { [c.namespace]: { shardKey: 'k' } } });
});
