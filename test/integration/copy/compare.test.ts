import { BSON, type Db, Double, Long } from 'mongodb';
import { expect, test } from 'vitest';
import { collectionIn, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { Random } from '../../support/random.js';
import { awkwardDocuments, field, insertEmptyTimestamp, insertRaw, rawDocument } from '../../support/raw-bson.js';

const stage = useStage();
const shown = (key: unknown) => (typeof key === 'number' ? String(key) : BSON.EJSON.stringify(key));
const summary = (findings: any[]) =>
  findings.map((it) => [it.source.split('.')[1], it.kind, it.key, it.variant, it.paths].join(' ').trim()).sort();

async function copyByAnotherTool(source: Db, destination: Db, name: string, options = {}) {
  await destination.createCollection(name, options);
  await destination.collection(name).insertMany(await source.collection(name).find().toArray());
}

test('exactly the damage that was done is found, and then repaired', async () => {
  const { source, destination, configure, expectExit, findings } = await stage.scene();
  const text = 'x'.repeat(6000);
  const documentOf = (_id: unknown) => ({ _id, count: 1, nested: { a: 1, list: [1, 2] }, text });
  const damages: [(_id: unknown) => object | null, string][] = [
    [() => null, 'missing %'],
    [(_id) => ({ ...documentOf(_id), text: `${text.slice(1)}y` }), 'different % value text'],
    [(_id) => ({ ...documentOf(_id), count: Long.fromInt(1) }), 'different % number-type count'],
    [(_id) => ({ ...documentOf(_id), count: '1' }), 'different % value count'],
    [(_id) => ({ ...documentOf(_id), nested: { list: [1, 2], a: 1 } }), 'different % field-order nested'],
    [(_id) => ({ ...documentOf(_id), nested: { a: 1, list: [1] }, more: 1 }), 'different % value nested.list.1,more'],
  ];
  const expected: string[] = [];
  // Each seed has a collection. The first is large enough for 16 ranges, whose borders fall on every 200th key.
  for (const [index, size] of [3200, 400, 400, 30, 1].entries()) {
    const random = new Random(index);
    const name = `seed${index}`;
    const keys = Array.from({ length: size }, (_, n) => (n < size / 2 ? 2 * n : `k${String(n).padStart(5, '0')}`));
    await source.collection<any>(name).insertMany(keys.map(documentOf));
    const damaged: object[] = [];
    for (const [n, key] of keys.entries()) {
      const atBorder = n % 200 === 0 || n % 200 === 199 || n === size - 1;
      const [damage, finding] = random.below(atBorder ? 2 : 40) === 0 ? random.pick(damages) : [documentOf, null];
      damaged.push(...[damage(key)].filter((it) => it !== null));
      if (finding) expected.push(`${name} ${finding.replace('%', shown(key))}`);
      if (random.below(atBorder ? 3 : 100) > 0) continue;
      const extra = random.pick([typeof key === 'number' ? key + 1 : `${key}+`, { beside: key }]);
      damaged.push(documentOf(extra));
      expected.push(
        `${name} extra ${typeof extra === 'object' ? BSON.EJSON.stringify(extra, { relaxed: false }) : shown(extra)}`,
      );
    }
    await destination.collection<any>(name).insertMany([...damaged, { _id: new BSON.MaxKey() }]);
    expected.push(`${name} extra {"$maxKey":1}`);
  }
  configure({ partitioner: 'PAGINATE_INTO_PARTITIONS', existingDocuments: 'earlier-copy' });

  await expectExit(4, 'compare');
  expect(summary(await findings('compare'))).toEqual(expected.sort());
  await expectExit(4, 'compare', '--repair');
  expect(summary(await findings('compare'))).toEqual(expected.filter((line) => line.includes(' extra ')));
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  await assertIdentical(source, destination);
});

test('a repair keeps awkward values, and follows a key that differs only in its number type', async () => {
  const { source, destination, expectExit } = await stage.scene();
  await insertRaw(source, 'values', [...awkwardDocuments(), rawDocument(field('_id', new Double(1)))]);
  await insertEmptyTimestamp(source, 'values', 'empty timestamp');
  const keys = await source.collection('values').distinct('_id');
  await destination.collection('values').insertMany(keys.map((_id) => ({ _id })));
  await source.collection('absent').createIndex({ a: 1 }, { unique: true });

  const status = await expectExit(0, 'compare', '--repair');
  expect(collectionIn(status, 'values').repaired).toBe(keys.length);
  await assertIdentical(source, destination);
});

test('differences of schema and order are found, and tolerated kinds are not', async () => {
  const { source, destination, configure, expectExit, findings } = await stage.scene();
  await source.collection<any>('loose').insertOne({ _id: 1, a: 1, b: 2 });
  await destination.collection<any>('loose').insertOne({ _id: 1, b: new Double(2), a: 1 });
  await source.collection('indexed').createIndexes([{ key: { a: 1 } }, { key: { b: 1 }, unique: true }]);
  await destination.collection('indexed').createIndexes([{ key: { b: 1 } }, { key: { c: 1 } }]);
  await source.createCollection('view', { viewOn: 'loose', pipeline: [{ $limit: 1 }] });
  await destination.createCollection('view', { viewOn: 'loose', pipeline: [{ $limit: 2 }] });
  for (const [db, order] of [
    [source, [1, 2, 3]],
    [destination, [1, 3, 2]],
  ] as const) {
    await (
      await db.createCollection<any>('capped', { capped: true, size: 4096 })
    ).insertMany(order.map((_id) => ({ _id })));
  }
  await source.collection<any>('collated').insertMany(['B', 'a', 'c', 'D'].map((_id) => ({ _id })));
  await copyByAnotherTool(source, destination, 'collated', { collation: { locale: 'en', strength: 2 } });
  await destination.collection<any>('collated').deleteOne({ _id: 'c' });
  await destination.collection<any>('collated').insertOne({ _id: 'C' });
  configure({}, { tolerate: ['field-order', 'number-type'] });

  const status = await expectExit(4, 'compare');
  expect(Object.fromEntries(status.collections.map((it) => [it.source.split('.')[1], it.problems]))).toEqual({
    loose: [],
    indexed: [
      'The index a_1 is missing at the destination.',
      'The index b_1 differs in unique.',
      'The index c_1 exists only at the destination.',
    ],
    view: ["The view's option pipeline differs."],
    capped: ['The documents of this capped collection are in a different order.'],
    collated: ["The collection's option collation differs."],
  });
  expect(summary(await findings('compare'))).toEqual(['collated extra "C"', 'collated missing "c"']);

  await expectExit(4, 'compare', '--repair', '--delete-extra');
  await assertIdentical(source, destination, { collections: ['capped'] });
  expect(await destination.collection('indexed').indexExists('a_1')).toBe(true);
  expect(await destination.collection('collated').distinct('_id')).toEqual(['a', 'B', 'c', 'D']);
});

test('a time series is compared by its measurements, whatever their buckets', async () => {
  const { source, destination, expectExit, findings } = await stage.scene();
  const timeseries = { timeField: 't', metaField: 'm' };
  const measurements = Array.from({ length: 300 }, (_, n) => ({
    _id: n,
    t: new Date(1.7e12 + (n >> 1) * 1e5),
    m: n % 3,
    v: n,
  }));
  const damaged = [...measurements.slice(2), { ...measurements[1], v: -1 }];
  for (const [name, copy] of [
    ['equal', measurements.toReversed()],
    ['damaged', damaged],
  ] as const) {
    await (await source.createCollection<any>(name, { timeseries })).insertMany(measurements);
    await (await destination.createCollection<any>(name, { timeseries })).insertMany(copy);
  }

  const status = await expectExit(4, 'compare');
  expect(collectionIn(status, 'equal')).toMatchObject({ verdict: 'verified', checked: 300 });
  expect((await findings('compare')).map(({ kind, paths }) => [kind, paths])).toEqual([
    ['different', ['v']],
    ['missing', undefined],
  ]);
  await expectExit(0, 'compare', '--repair');
  await assertIdentical(source, destination);
});

test('a sample says that it is one, guardrail names large documents, and an unread range is never equal', async () => {
  const { source, destination, expectExit, findings } = await stage.scene();
  for (const db of [source, destination]) {
    await seed(db, 'items', 4000);
    await db.collection<any>('items').insertOne({ _id: 'large', text: 'x'.repeat(5000) });
  }
  const sample = await expectExit(0, 'compare', '--sample', '10');
  expect(sample).toMatchObject({ verdict: 'sampled', samplePercent: 10 });
  expect(sample.collections[0]!.checked).toBeLessThan(1000);

  await expectExit(4, 'guardrail', '--limit', '4KB');
  expect(await findings('guardrail')).toMatchObject([{ kind: 'oversized', key: '"large"', bytes: 5031 }]);

  const admin = stage.destination.client.db('admin');
  const data = { failCommands: ['find'], namespace: `${destination.databaseName}.items`, errorCode: 8 };
  await admin.command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
  const unread = await expectExit(1, 'compare').finally(() =>
    admin.command({ configureFailPoint: 'failCommand', mode: 'off' }),
  );
  expect(unread.collections[0]).toMatchObject({ phase: 'blocked', verdict: null });
  expect((await expectExit(0, 'compare')).verdict).toBe('verified');
});
