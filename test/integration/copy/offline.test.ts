import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Binary, BSONSymbol, GridFSBucket } from 'mongodb';
import { expect, test } from 'vitest';
import { collectionIn, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { awkwardDocuments, insertEmptyTimestamp, insertRaw, keysOfEveryType } from '../../support/raw-bson.js';

// One key of the clustered collection is a date that has expired, and either side's TTL monitor would delete it.
const withoutExpiry = { args: ['--setParameter', 'ttlMonitorEnabled=false'] };
const stage = useStage({ source: withoutExpiry, destination: withoutExpiry });

test('the whole schema and every value arrive', async () => {
  const { source, destination, expectExit } = await stage.scene();
  const collation = { locale: 'en', strength: 2 };
  await insertRaw(source, 'values', awkwardDocuments());
  await insertEmptyTimestamp(source, 'values', 'empty timestamp');
  await source
    .collection<any>('values')
    .insertOne({ _id: 'huge', data: new Binary(Buffer.alloc(16 * 2 ** 20 - 30, 1)) });
  await source.collection<any>('keys').insertMany(
    keysOfEveryType().map((_id) => ({ _id })),
    { forceServerObjectId: true },
  );
  await source.createCollection('empty');

  await source.collection('indexed').insertOne({ a: 1, words: 'hello', place: [1, 2], at: new Date('2999-01-01') });
  await source.command({
    createIndexes: 'indexed',
    indexes: [
      {
        name: 'order',
        key: new Map([
          ['b', 1],
          ['9', -1],
          ['1', 1],
        ]),
        sparse: true,
      },
      { name: 'unique', key: { a: 1 }, unique: true, partialFilterExpression: { a: { $gt: 0 } } },
      { name: 'text', key: { a: 1, words: 'text' }, weights: { words: 5 }, default_language: 'german' },
      { name: 'sphere', key: { place: '2dsphere' } },
      { name: 'flat', key: { place: '2d' }, bits: 20 },
      { name: 'hashed', key: { h: 'hashed' }, hidden: true },
      { name: 'wildcard', key: { '$**': 1 }, wildcardProjection: { a: 0 } },
      { name: 'collated', key: { words: 1 }, collation },
      { name: 'ttl', key: { at: 1 }, expireAfterSeconds: 60 },
    ],
  });
  const collated = await source.createCollection<any>('collated', { collation });
  await collated.insertMany([{ _id: 'B' }, { _id: 'a' }]);
  await collated.createIndex({ plain: 1 }, { collation: { locale: 'simple' } });

  await source.collection('validated').insertOne({ legacy: true });
  await source.command({ collMod: 'validated', validator: { $jsonSchema: { required: ['name'] } } });
  await source.createCollection('names', { viewOn: 'validated', pipeline: [{ $sort: { z: 1, a: -1 } }], collation });
  const capped = await source.createCollection<any>('capped', { capped: true, size: 100_000, max: 300 });
  await capped.insertMany(Array.from({ length: 400 }, (_, n) => ({ _id: (n * 7919) % 1000 })));
  const clustered = await source.createCollection<any>('clustered', {
    clusteredIndex: { key: { _id: 1 }, unique: true },
    expireAfterSeconds: 1e9,
  });
  await clustered.insertMany(
    keysOfEveryType().map((_id) => ({ _id })),
    { forceServerObjectId: true },
  );
  const series = await source.createCollection('series', {
    timeseries: { timeField: 't', metaField: 'm', granularity: 'minutes' },
    expireAfterSeconds: 1e9,
  });
  await series.insertMany(Array.from({ length: 2500 }, (_, n) => ({ t: new Date(1.7e12 + n * 1000), m: n % 2, v: n })));
  await series.createIndex({ m: 1, t: -1 });
  await pipeline(Readable.from([Buffer.alloc(600_000, 3)]), new GridFSBucket(source).openUploadStream('file'));

  const status = await expectExit(0, 'run');
  await assertIdentical(source, destination);
  expect(status).toMatchObject({ phase: 'completed', verdict: 'verified' });
  expect(collectionIn(status, 'series').copied).toBe(2500);
  expect(collectionIn(status, 'keys').copied).toBe(keysOfEveryType().length);
  expect((await expectExit(0, 'compare')).verdict).toBe('verified');
});

test.each([
  ['ordinary', {}, 'SAMPLE'],
  ['collated', { collation: { locale: 'en', strength: 1, numericOrdering: true } }, 'PAGINATE_BY_SIZE'],
  ['clustered', { clusteredIndex: { key: { _id: 1 }, unique: true } }, 'SAMPLE'],
])('ranges tile mixed keys in a large %s collection', async (_, options, partitioner) => {
  const { source, destination, configure, expectExit } = await stage.scene();
  const mixed = await source.createCollection<any>('mixed', options);
  const text = 'x'.repeat(1500);
  const many = Array.from({ length: 12_000 }, (_, n) => [n + 10, `key ${n}`, new Date(n), { n }][n % 4]);
  // A collated index cannot hold a symbol.
  const rare = keysOfEveryType().filter((key) => !(key instanceof BSONSymbol));
  await mixed.insertMany(
    [...rare, ...many].map((_id) => ({ _id, text })),
    { forceServerObjectId: true },
  );
  configure({ partitioner, partitionSizeMB: 1, samplesPerPartition: 2 });

  const status = await expectExit(0, 'run');
  await assertIdentical(source, destination);
  const total = 12_000 + rare.length;
  expect(collectionIn(status, 'mixed')).toMatchObject({ copied: total, checked: total });
  const child = await stage.temporal.client.workflow.getHandle(source.databaseName).fetchHistory();
  const childId = child.events!.find((it) => it.childWorkflowExecutionStartedEventAttributes)!
    .childWorkflowExecutionStartedEventAttributes!.workflowExecution!.workflowId!;
  const { events } = await stage.temporal.client.workflow.getHandle(childId).fetchHistory();
  const copies = events!.filter((it) => it.activityTaskScheduledEventAttributes?.activityType?.name === 'runRange');
  expect(copies.length).toBeGreaterThan(10);
});

test('tasks rename, exclude and choose indexes', async () => {
  const { name, source, configure, expectExit } = await stage.scene();
  for (const collection of ['orders', 'tmp_1', 'not_tmp_1']) await seed(source, collection, 10);
  await source.collection('orders').createIndexes([{ key: { 'nested.n': 1 }, unique: true }, { key: { group: 1 } }]);
  await source.createCollection('recent', { viewOn: 'orders', pipeline: [] });
  const from = { serverName: 'old', databases: [name] };
  configure(
    {},
    {
      tasks: [
        {
          migrationUnit: 'DATABASE',
          source: from,
          destination: { serverName: 'new', databases: ['whole'] },
          excludedCollections: ['tmp_\\d'],
        },
        {
          migrationUnit: 'COLLECTION',
          source: { ...from, collections: ['orders', 'recent'] },
          destination: { serverName: 'new', databases: ['part'], collections: ['sales', 'latest'] },
          indexCreation: 'ONLY_UNIQUE_INDEXES',
        },
      ],
    },
  );
  await expectExit(0, 'run', '--no-verify');

  const [whole, part] = [stage.destination.client.db('whole'), stage.destination.client.db('part')];
  await assertIdentical(source, whole, { collections: ['orders', 'not_tmp_1', 'recent'] });
  expect(await whole.listCollections({ name: 'tmp_1' }).toArray()).toEqual([]);
  expect((await part.collection('sales').indexes()).map((index) => index.name)).toEqual(['_id_', 'nested.n_1']);
  expect(await part.collection('latest').countDocuments()).toBe(10);
});

test('a shared destination keeps its own documents, and a conflict blocks only its collection', async () => {
  const { source, destination, configure, expectExit } = await stage.scene();
  configure({ existingDocuments: 'others' });
  await seed(source, 'items', 100);
  await seed(source, 'other', 10);
  await seed(destination, 'items', 20);
  const items = destination.collection<any>('items');
  await items.insertMany([{ _id: 'theirs' }, { _id: 50, secret: 'their value' }]);

  const blocked = await expectExit(1, 'run');
  expect(collectionIn(blocked, 'other').phase).toBe('completed');
  expect(collectionIn(blocked, 'items').fault?.message).toContain('key 50');
  expect(JSON.stringify(blocked)).not.toContain('their value');
  expect(await items.findOne({ _id: 50 })).toEqual({ _id: 50, secret: 'their value' });

  await items.deleteOne({ _id: 50 });
  expect(collectionIn(await expectExit(0, 'run'), 'items')).toMatchObject({ copied: 100, extra: 0 });
  await items.insertOne({ _id: 'later' });
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  expect(await items.distinct('_id', { _id: { $type: 'string' } })).toEqual(['later', 'theirs']);
});

test('refused documents are named without their values, and arrive on a retry', async () => {
  const { source, destination, expectExit, findings } = await stage.scene();
  await source.collection<any>('users').insertMany([
    { _id: 1, email: 'private@example.test', age: 1 },
    { _id: 2, email: 'private@example.test', age: 2 },
    { _id: 3, email: 'other@example.test', age: 'unknown' },
    { _id: 4, email: 'fourth@example.test', age: 4 },
  ]);
  await destination.createCollection('users', { validator: { age: { $type: 'number' } } });
  await destination.collection('users').createIndex({ email: 1 }, { unique: true });

  expect(collectionIn(await expectExit(4, 'run'), 'users')).toMatchObject({ copied: 2, rejected: 2, missing: 0 });
  const rejected = await findings();
  expect(Object.fromEntries(rejected.map(({ key, reason }) => [key, reason]))).toEqual({
    2: 'another document has the same value in the unique index email_1',
    3: "it fails the destination's validator",
  });

  await destination.collection('users').dropIndex('email_1');
  await destination.command({ collMod: 'users', validator: {} });
  expect(collectionIn(await expectExit(0, 'retry'), 'users')).toMatchObject({ copied: 4, rejected: 0 });
  expect(await destination.collection('users').find().sort('_id').toArray()).toEqual(
    await source.collection('users').find().toArray(),
  );
});

test('exact counts catch a loss when nothing is compared', async () => {
  const { source, destination, configure, start } = await stage.scene();
  await seed(source, 'items', 600);
  configure({}, { docsPerSecond: 200 });
  const run = start('run', '--no-verify');
  await waitFor(() => destination.collection<any>('items').findOne({ _id: 0 }));
  await destination.collection<any>('items').deleteOne({ _id: 0 });
  const { code, json } = await run.exited;
  expect(code).toBe(4);
  expect((json as any).collections[0].problems).toEqual([
    'The source has 600 documents and the destination 599. The counts do not add up: docferry expected 600 at the destination.',
  ]);
});
