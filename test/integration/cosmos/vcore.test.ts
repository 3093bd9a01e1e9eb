import { randomBytes } from 'node:crypto';
import { Double, Long } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { Shop } from '../../../demo/shop.js';
import { bytesOf, cosmosScene, indexesOf } from '../../support/cosmos-scene.js';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { awkwardDocuments, insertEmptyTimestamp, insertRaw, keysOfEveryType } from '../../support/raw-bson.js';
import { ENGINES, hasChangeStreams, shard, turnAround } from '../../support/vcore-scene.js';

const stage = useStage();

const SHOP = ['carts', 'customers', 'orders', 'products'];
const incompressible = (): string => randomBytes(3000).toString('base64');

describe.each(ENGINES)('%s', (_, options) => {
  test('the shop moves offline with each loss named, and back', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { name, source, account, start, expectExit } = scene;
    await new Shop(source).seed(300);
    const [email, validator] = [`${name}.customers:index:email_1`, `${name}.orders:validator`];

    const refused = await start('run').exited;
    expect([refused.code, refused.stdout + refused.stderr]).toEqual([3, expect.stringContaining(email)]);
    scene.provide({}, { acceptLoss: [email] });
    const { collections } = await expectExit(4, 'run');
    expect(collections.flatMap(({ problems }) => problems)).toEqual([
      expect.stringMatching(new RegExp(`keyword: required.*${validator}`)),
    ]);
    scene.provide({}, { acceptLoss: [email, validator] });
    await expectExit(0, 'run');
    await scene.assertSameDocuments();
    for (const collection of SHOP) {
      const names = [source, account].map(async (db) => Object.keys(await indexesOf(db, collection)).sort());
      expect(await names[1]).toEqual(await names[0]);
    }
    for (const [collection, filter] of [
      ['products', { $text: { $search: 'lamp' } }],
      ['ordersToShip', {}],
    ] as const) {
      const expected = await source.collection(collection).countDocuments(filter);
      expect([expected > 0, await account.collection(collection).countDocuments(filter)]).toEqual([true, expected]);
    }

    const schema = () =>
      Promise.all([source.collection('orders').options(), ...SHOP.map((it) => indexesOf(source, it))]);
    const before = await schema();
    await account.collection<any>('orders').updateOne({ _id: 1 }, { $set: { status: 'returned' } });
    await account.collection<any>('products').insertOne({ _id: 'sku-new', name: 'tin lamp' });
    await expectExit(0, 'rollback');
    expect(await source.collection<any>('orders').findOne({ _id: 1 })).toMatchObject({ status: 'returned' });
    await scene.assertSameDocuments();
    expect(await schema()).toEqual(before);
  });

  test('the shop moves online while it trades', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { name, source, account, start, until, expectExit } = scene;
    const shop = new Shop(source);
    await shop.seed(300);
    const acceptLoss = [`${name}.customers:index:email_1`, `${name}.orders:validator`];
    scene.provide({}, { acceptLoss }, { mode: 'online' });
    const closing = new AbortController();
    const trading = shop.trade(closing.signal);
    const run = start('run');
    await until(({ phase }) => phase === 'streaming').finally(() => closing.abort());
    expect(await trading).toBeGreaterThan(0);
    await expectExit(0, 'cutover');

    const notes = exitedWith(0, await run.exited).collections.flatMap((collection) => collection.notes);
    for (const loss of acceptLoss) expect(notes.join()).toContain(`Accepted loss ${loss}`);
    await scene.assertSameDocuments();
    expect(await indexesOf(account, 'carts')).toMatchObject({ touchedAt_1: { expireAfterSeconds: 7 * 24 * 3600 } });
  });

  test('other spellings of an index or option are no difference, there and back', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { source, account, start, expectExit } = scene;
    await source.createCollection('items', { validator: { n: { $gte: 0 } } });
    await source.collection<any>('items').insertOne({ _id: 1, n: 1, title: 'oak lamp' });
    await source.collection('items').createIndexes([
      { name: 'words', key: { n: 1, title: 'text', body: 'text' }, weights: { title: 5 } },
      { name: 'some', key: { '$**': 1 }, wildcardProjection: { a: 1, 'b.c': 1 } },
      { name: 'old', key: { place: '2dsphere' }, '2dsphereIndexVersion': 2 },
      { name: 'flat', key: { point: '2d' }, bits: 20, min: -90, max: 90 },
      { name: 'flags', key: { n: -1 }, background: true, sparse: false },
    ]);
    await source.collection('others').createIndex({ '$**': 1 }, { wildcardProjection: { secret: 0, _id: 1 } });
    await expectExit(0, 'run');
    expect(Object.keys(await indexesOf(account, 'items')).sort()).toEqual(['flags', 'flat', 'old', 'some', 'words']);

    await account.collection('others').createIndex({ title: 'text' });
    if (!(await hasChangeStreams(account))) {
      const untouched = turnAround(scene, { mode: 'online' });
      const refused = await start('run').exited;
      expect([refused.code, refused.stdout + refused.stderr]).toEqual([3, expect.stringContaining('no change stream')]);
      expect(await untouched.listCollections().toArray()).toEqual([]);
    }
    const back = turnAround(scene);
    expect((await start('plan').exited).stdout).toContain('(vCore)');
    await expectExit(0, 'run');
    expect(await bytesOf(back, 'items')).toEqual(await bytesOf(source, 'items'));
    const original = await indexesOf(source, 'items');
    expect(await indexesOf(back, 'items')).toMatchObject({ words: original.words, flat: original.flat });
    expect(await indexesOf(back, 'others')).toMatchObject({ title_text: { textIndexVersion: 3 } });
  });

  test('a document that fails a whole command is named, and the rest arrive', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { source, account, expectExit, findings } = scene;
    const pages = source.collection<any>('pages');
    const tooLong = [`page-1${incompressible()}`, `page-7${incompressible()}`];
    const keys = [...Array.from({ length: 900 }, (_, n) => `page-${n}`), ...tooLong];
    await pages.insertMany(keys.map((_id) => ({ _id })));
    const storable = keysOfEveryType().filter((key: any) => key?._bsontype !== 'DBRef' && !(key?.length > 2000));
    await source.collection<any>('odd').insertMany(
      storable.map((_id) => ({ _id })),
      { forceServerObjectId: true },
    );
    // One of them has a field name that is no UTF-8.
    await insertRaw(source, 'odd', awkwardDocuments().toSpliced(6, 1));

    expect(collectionIn(await expectExit(4, 'run'), 'pages')).toMatchObject({ copied: 900, rejected: 2, problems: [] });
    const found = await findings();
    expect(found).toHaveLength(2);
    for (const key of tooLong) {
      expect(found.map((it) => JSON.stringify(it)).find((it) => it.includes(key.slice(0, 40)))).toContain('too long');
    }
    await pages.deleteMany({ _id: { $in: tooLong } });
    for (const name of ['pages', 'odd']) expect(await bytesOf(account, name)).toEqual(await bytesOf(source, name));
  });

  test('changes reach collections that were sharded beforehand, by the keys that they have', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { source, account, start, until, expectExit, findings } = scene;
    const names = ['single', 'compound', 'fresh'];
    await shard(account, 'single', 'group');
    await shard(account, 'compound', 'group', 'nested.n');
    const onEach = async (change: (collection: any) => Promise<unknown>) => {
      for (const name of names) await change(source.collection(name));
    };
    for (const name of names) await seed(source, name, 30);
    await onEach((it) => it.insertMany([{ _id: 'keyless' }, { _id: 'null', group: null }, { _id: 'leaving' }]));
    scene.provide({ shardKey: 'text' }, {}, { mode: 'online' });
    const run = start('run');
    expect((await until((status) => status.canCutOver)).notes.join()).toContain('keeps its shard key group, nested.n');

    const tooLong = incompressible();
    await onEach(async (it) => {
      await it.updateMany({ _id: { $in: [1, 'keyless', 'null'] } }, { $set: { state: 'paid' } });
      await it.updateOne({ _id: 2 }, { $set: { group: 'moved', text: 'moved' } });
      await it.updateOne({ _id: 7 }, [{ $set: { group: { $toDecimal: '$group' } } }]);
      await it.updateOne({ _id: 3 }, { $unset: { group: 1, text: 1 } });
      await it.deleteMany({ _id: { $in: [4, 5, 'leaving'] } });
      await it.insertMany([{ _id: new Double(5), group: 5, nested: { n: 5 } }, { _id: tooLong }, { _id: 'late' }]);
      await it.insertOne({ _id: 'dollar', $price: 1 });
    });
    await insertEmptyTimestamp(source, 'single', 6);
    await until(({ collections }) => collections.every(({ rejected }) => rejected === 1));
    expect(await findings()).toEqual(names.map(() => expect.objectContaining({ kind: 'rejected' })));
    await onEach((it) => it.deleteOne({ _id: tooLong }));
    await expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    for (const name of names) expect(await bytesOf(account, name)).toEqual(await bytesOf(source, name));
  });

  test('a unique index that holds only within a shard key value is a loss, whoever built it and whenever', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { name, source, account, start, expectExit } = scene;
    for (const collection of ['bare', 'prepared', 'later']) {
      await source.collection<any>(collection).insertOne({ _id: 1, tenant: 1, email: 'a' });
      await source.collection(collection).createIndex({ email: 1 }, { unique: true });
      await source.collection(collection).createIndex({ email: 1, tenant: 1 }, { unique: true });
    }
    for (const collection of ['bare', 'prepared']) await shard(account, collection, 'tenant');
    await account.collection('prepared').createIndex({ email: 1 }, { unique: true });
    const lossIn = (collection: string): string => `${name}.${collection}:index:email_1`;
    const lossesNamed = async (code: number, command: string) => {
      const outcome = await start(command).exited;
      exitedWith(code, outcome);
      return [...new Set([...outcome.stdout.matchAll(/add \\"(.*?)\\"/g)].map(([, loss]) => loss))].sort();
    };

    expect(await lossesNamed(3, 'plan')).toEqual([lossIn('bare'), lossIn('prepared')]);
    scene.provide({}, { acceptLoss: [lossIn('bare'), lossIn('prepared')] });
    await expectExit(0, 'run');
    const bare = account.collection<any>('bare');
    await bare.insertOne({ _id: 2, tenant: 2, email: 'a' });
    await bare.deleteOne({ _id: 2 });
    await shard(account, 'later', 'tenant');
    expect(await lossesNamed(4, 'run')).toEqual([lossIn('later')]);
  });

  test('what others wrote is saved before a drop is followed, and a large collection waits for the operator', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { name, source, account, start, until, expectExit } = scene;
    await Promise.all([seed(source, 'small', 20), seed(source, 'large', 5001), seed(source, 'kept', 1)]);
    scene.provide({}, {}, { mode: 'online' });
    const run = start('run');
    await until((status) => status.canCutOver);
    for (const collection of ['small', 'large']) {
      await account.collection<any>(collection).insertOne({ _id: 'theirs' });
      await source.collection(collection).drop();
    }
    const blocked = await until(({ collections }) => collections.some(({ phase }) => phase === 'blocked'));
    expect(collectionIn(blocked, 'large').fault?.remedy).toContain(`retry ${name} --recopy ${name}.large`);
    expect(await account.collection('large').countDocuments()).toBe(5002);

    await account.collection('large').drop();
    await expectExit(0, 'retry');
    await until((status) => status.canCutOver);
    expect((await expectExit(0, 'cutover')).saved).toBe(21);
    exitedWith(0, await run.exited);
    expect((await account.listCollections().toArray()).map((it) => it.name)).not.toContain('small');
    expect(await expectExit(0, 'undo', '--overwrite-live-destination')).toMatchObject({
      restored: 21,
      undone: { command: 'drop' },
    });
    expect(await account.collection<any>('small').findOne({ _id: 'theirs' })).not.toBeNull();
  });

  test('a shard key that documents lack is warned of, and a collection without it is not verified', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    await seed(scene.source, 'items', 20);
    scene.provide({ shardKey: 'Group' });
    expect(JSON.stringify(await scene.expectExit(0, 'plan'))).toContain('20 documents lack the shard key Group');

    await scene.account.createCollection('items');
    scene.provide({ shardKey: 'group' });
    expect(collectionIn(await scene.expectExit(4, 'run'), 'items').problems.join()).toContain('shard key group');
    await shard(scene.account, 'items', 'group');
    await scene.expectExit(0, 'run');
    await scene.assertSameDocuments();
  });

  test('a rollback never deletes a document that did not arrive', async () => {
    const { source, account, expectExit } = await cosmosScene(stage, 'VCORE', options);
    const items = source.collection<any>('items');
    const rejected = { _id: incompressible() };
    await items.insertMany([{ _id: 'kept' }, { _id: 'deleted' }, rejected]);
    await expectExit(4, 'run');
    await account.collection<any>('items').deleteOne({ _id: 'deleted' });
    await expectExit(0, 'rollback', '--delete-extra');
    expect(await items.find().toArray()).toEqual([{ _id: 'kept' }, rejected]);
  });

  test('repair fixes a key that is an equal number of another type', async () => {
    const scene = await cosmosScene(stage, 'VCORE', options);
    const { source, account, expectExit } = scene;
    await source.collection<any>('items').insertMany([{ _id: new Double(2) }, { _id: { n: Long.ONE } }]);
    await account.collection<any>('items').insertMany([{ _id: 2 }, { _id: { n: 1 } }]);
    await expectExit(0, 'compare', '--repair');
    expect(await bytesOf(account, 'items')).toEqual(await bytesOf(source, 'items'));
  });
});

test('an index that is listed while it is still being built is not verified', async () => {
  const { name, source, destination, expectExit } = await cosmosScene(stage, 'VCORE', { openSource: true });
  for (const db of [source, destination]) await seed(db, 'items', 10);
  await source.collection('items').createIndex({ group: 1 });
  const hang = (mode: string) =>
    destination.admin().command({ configureFailPoint: 'hangAfterStartingIndexBuild', mode });
  await hang('alwaysOn');
  const building = destination.collection('items').createIndex({ group: 1 });
  try {
    await waitFor(async () => 'group_1' in (await indexesOf(destination, 'items')));
    expect((await expectExit(4, 'compare')).collections).toMatchObject([
      { source: `${name}.items`, problems: [expect.stringContaining('group_1 is still being built')] },
    ]);
  } finally {
    await hang('off').then(() => building);
  }
});

test.each(['SAMPLE', 'PAGINATE_BY_SIZE'])(
  '%s: ranges stay small, and each document is sorted only a few times',
  async (partitioner) => {
    const scene = await cosmosScene(stage, 'VCORE', { openSource: true });
    const { name, source, destination, simulator, expectExit } = scene;
    const documents = 52_000;
    // Too large for the closing check to compare it once more in one go.
    await seed(destination, 'items', documents, 700);
    const tasks = [
      {
        migrationUnit: 'DATABASE',
        source: { serverName: 'new', databases: [name] },
        destination: { serverName: 'old' },
        partitioner,
        partitionSizeMB: 2,
      },
    ];
    scene.configure({}, { ...scene.settings(), tasks, copyPartitions: 1 });
    await expectExit(0, 'run');
    await assertIdentical(destination, source);
    const { sortedDocuments, largestSort } = simulator!.stats();
    // One slot alone would get four ranges, and the size asks for 19. A sort of the rest for each would cost far more.
    expect(largestSort).toBeLessThan(documents / 5);
    expect(sortedDocuments).toBeLessThan(25 * documents);
  },
);
