import { type Db, Decimal128, type Document, Long } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { roleWith, ROOT, runbookLogins } from '../../support/logins.js';
import { collectionIn, exitedWith, type Scene, type Stage, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { indexNames, stream } from '../../support/safety.js';

const timeseries = { timeField: 't', metaField: 'sensor' };
const at = (seconds: number) => new Date(1.7e12 + seconds * 1000);
const readings = (count: number, from = 0) =>
  Array.from({ length: count }, (_, n) => ({
    t: at(from + n),
    sensor: { id: 1 },
    v: n,
    ...(n % 3 === 0 && { nested: { word: `w${n}`, list: [n, 0.5] } }),
  }));

/** MongoDB 5.0 puts these into one bucket. Under the collation, "a" sorts before "B". */
const MIXED = [
  ...[{ x: 5 }, true, 1, 'B', 'a', 'c', null, { x: 'five' }, { x: 7, y: [1, 'one'] }, [3], ['three'], at(0)],
  ...[Long.fromInt(-4), Decimal128.fromString('2.5')],
].map((v, n) => ({ t: at(n), sensor: 'mixed', v }));

const QUERIES: Document[] = [
  ...[{ 'v.x': 5 }, { 'v.x': 'five' }, { 'v.x': { $gt: 5 } }, { 'v.y': 'one' }, { v: true }, { v: 3 }, { v: 'three' }],
  ...[{ v: { $lt: 0 } }, { v: { $gte: 2 } }, { v: { $lt: 'b' } }, { v: { $gt: 'b' } }, { v: { $gte: at(0) } }],
  ...[
    { t: { $gte: at(5), $lt: at(9) } },
    { t: { $lt: new Date(0) } },
    { t: { $gt: new Date('2050-01-01') } },
    { 'sensor.id': 1, 'nested.word': 'w3' },
  ],
];

/** The source's answers are taken past its shortcuts over buckets, which on 5.0 are wrong for mixed types themselves. */
async function expectSameAnswers({ source, destination }: Scene, name: string): Promise<void> {
  const idsOf = async (db: Db, pipeline: Document[]) =>
    (await db.collection(name).aggregate(pipeline).toArray()).map(({ _id }) => String(_id)).sort();
  let found = 0;
  for (const $match of QUERIES) {
    const expected = await idsOf(source, [{ $_internalInhibitOptimization: {} }, { $match }]);
    expect(await idsOf(destination, [{ $match }]), JSON.stringify($match)).toEqual(expected);
    found += expected.length;
  }
  expect(found).toBeGreaterThan(0);
}

async function loginsForBuckets(stage: Stage, scene: Scene) {
  const resource = { db: scene.name, system_buckets: '' };
  return runbookLogins(stage, scene, {
    source: [await roleWith(stage.source, { resource, actions: ['find'] })],
    destination: [await roleWith(stage.destination, { resource, actions: ['find', 'insert', 'update', 'remove'] })],
  });
}

const bucketsOf = (db: Db, name: string) => db.collection(`system.buckets.${name}`);

describe('from 5.0 to 6.0', () => {
  const stage = useStage({ source: { version: '5.0', auth: ROOT }, destination: { auth: ROOT } });

  test('plan names the privilege for buckets, and with it mixed types answer queries alike', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    const options = { timeseries, collation: { locale: 'en' }, expireAfterSeconds: 1e9 };
    const mixed = await source.createCollection('mixed', options);
    await mixed.insertMany([...MIXED, ...readings(5)]);
    await mixed.createIndex({ sensor: 1, t: -1 });
    expect(await bucketsOf(source, 'mixed').countDocuments({ meta: 'mixed' })).toBe(1);
    const distant = await source.createCollection('distant', { timeseries });
    for (const t of [new Date('1960-01-01'), at(6), new Date('2100-01-01')]) await distant.insertOne({ t, v: 3 });
    // Large enough to be cut into ranges, each with some mixed buckets.
    const large = await source.createCollection('large', { timeseries });
    const text = 'x'.repeat(30_000);
    await large.insertMany(readings(600).map((it, n) => ({ ...it, t: at(n * 60), v: n % 50 ? n : { x: 5 }, text })));

    scene.configure({}, await runbookLogins(stage, scene));
    const { problems } = (await scene.expectExit(3, 'plan')) as any;
    const remedies = problems.filter((it: any) => it.subject.endsWith('.mixed')).map((it: any) => it.remedy);
    const privilege = `{"resource":{"db":"${scene.name}","system_buckets":""},"actions":`;
    expect(remedies).toEqual([
      `Grant readAnyDatabase, or a role with the privilege ${privilege}["find"]}.`,
      `Grant readWriteAnyDatabase, or a role with the privilege ${privilege}["find","insert","update","remove"]}.`,
    ]);

    scene.configure({ partitionSizeMB: 5 }, await loginsForBuckets(stage, scene));
    const status = await scene.expectExit(0, 'run');
    expect(status.verdict).toBe('verified');
    expect(collectionIn(status, 'large').copied).toBe(600);
    await assertIdentical(source, destination);
    for (const name of ['mixed', 'distant', 'large']) await expectSameAnswers(scene, name);
  });

  test('online and as root, mixed buckets that grow or appear arrive by the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    const series = await source.createCollection('series', { timeseries });
    await series.insertMany(MIXED.slice(0, 4));
    const run = await stream(scene);
    await series.insertMany([...MIXED.slice(4), ...readings(5)]);
    await (await source.createCollection('appeared', { timeseries })).insertMany(MIXED);

    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).verdict).toBe('verified');
    await assertIdentical(source, destination);
    for (const name of ['series', 'appeared']) await expectSameAnswers(scene, name);
  });

  test("another tool's copy of a mixed bucket is not verified, though its bytes are equal", async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    await (await source.createCollection('series', { timeseries })).insertMany(MIXED.slice(0, 3));
    await destination.createCollection('series', { timeseries });
    await bucketsOf(destination, 'series').insertMany(await bucketsOf(source, 'series').find().toArray());
    expect(await destination.collection('series').countDocuments({ 'v.x': 5 })).toBe(0);

    expect(collectionIn(await scene.expectExit(4, 'compare'), 'series').problems.join()).toContain('A query misses');
  });
});

describe('from 6.0 to 5.0', () => {
  const stage = useStage({ source: { auth: ROOT }, destination: { version: '5.0', auth: ROOT } });

  async function createCompressed({ source }: Scene) {
    const series = await source.createCollection('series', { timeseries });
    await series.insertMany(readings(2100));
    expect(await bucketsOf(source, 'series').countDocuments({ 'control.version': 2 })).toBe(2);
    return series;
  }

  test('compressed buckets arrive readable, and a repair brings back a lost one', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    await createCompressed(scene);
    const anyDatabase = (role: string) => [{ role, db: 'admin' }];
    const roles = { source: anyDatabase('readAnyDatabase'), destination: anyDatabase('readWriteAnyDatabase') };
    scene.configure({}, await runbookLogins(stage, scene, roles));
    expect((await scene.expectExit(0, 'run')).verdict).toBe('verified');
    await assertIdentical(source, destination);
    await expectSameAnswers(scene, 'series');

    await bucketsOf(destination, 'series').deleteOne({ 'control.min.v': 0 });
    await scene.expectExit(0, 'compare', '--repair');
    await assertIdentical(source, destination);
  });

  test('online, with an index at the destination as servers from 6.3 on make it by themselves', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    const series = await createCompressed(scene);
    await series.insertOne({ t: at(0), sensor: 'leaving' });
    const run = await stream(scene, {}, await loginsForBuckets(stage, scene));
    await destination.collection('series').createIndex({ sensor: 1, t: 1 });
    await series.createIndex({ sensor: 1, t: 1 }, { name: 'same keys' });
    await series.insertMany(readings(1000, 2100));
    await series.deleteMany({ sensor: 'leaving' });

    await scene.expectExit(0, 'cutover');
    const status = exitedWith(0, await run.exited);
    expect(collectionIn(status, 'series')).toMatchObject({ verdict: 'verified', notes: [] });
    expect(await indexNames(destination, 'series')).toEqual(['sensor_1_t_1']);
    await assertIdentical(source, destination, { indexes: false });
    await expectSameAnswers(scene, 'series');
  });
});

describe.each([
  ['6.0', '8.0'],
  ['8.0', '6.0'],
] as const)('from %s to %s', (from, to) => {
  const stage = useStage({ source: { version: from, auth: ROOT }, destination: { version: to, auth: ROOT } });

  test('buckets of every format answer queries alike, also those that change until the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    const series = await source.createCollection('series', { timeseries, expireAfterSeconds: 1e9 });
    await series.createIndex({ 'nested.word': 1 });
    await series.insertMany([...readings(2100), ...MIXED]);
    // MongoDB 8.0 has a format of its own for measurements that arrive out of order.
    for (const seconds of [9, 3, 7]) await series.insertOne({ t: at(seconds), sensor: 'unordered', v: seconds });
    expect(await bucketsOf(source, 'series').distinct('control.version')).toEqual(from === '8.0' ? [2, 3] : [1, 2]);
    const distant = await source.createCollection('distant', { timeseries: { ...timeseries, granularity: 'hours' } });
    for (const t of [new Date('1960-01-01'), at(6), new Date('2100-01-01')]) await distant.insertOne({ t, v: 3 });
    const run = await stream(scene, {}, await loginsForBuckets(stage, scene));
    await series.insertMany(readings(1000, 2100));
    await series.insertOne({ t: at(5), sensor: 'unordered', v: 5 });

    await scene.expectExit(0, 'cutover');
    expect(exitedWith(0, await run.exited).verdict).toBe('verified');
    await assertIdentical(source, destination, { indexes: false });
    expect(await indexNames(destination, 'series')).toEqual(['nested.word_1', 'sensor_1_t_1']);
    for (const name of ['series', 'distant']) await expectSameAnswers(scene, name);
    await destination.collection('series').insertOne({ t: at(4), sensor: 'unordered', v: 4 });
    expect(await destination.collection('series').countDocuments({ sensor: 'unordered' })).toBe(5);
  });
});
