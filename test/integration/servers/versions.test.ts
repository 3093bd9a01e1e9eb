import type { Db } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { ROOT, RUNBOOK_ROLES, runbookLogins } from '../../support/logins.js';
import { collectionIn, exitedWith, useStage } from '../../support/migration.js';
import type { MongoVersion } from '../../support/mongod-executable.js';
import { assertIdentical } from '../../support/oracle.js';
import {
  awkwardDocuments,
  field,
  insertEmptyTimestamp,
  insertRaw,
  keysOfEveryType,
  rawDocument,
} from '../../support/raw-bson.js';
import { documentsOf, ONLINE, refusal, stream } from '../../support/safety.js';

const COLLATION = { locale: 'en', strength: 2 };
const NO_MAJORITY_READS = ['--enableMajorityReadConcern', 'false'];
const serverOf = (version: string, args: string[] = []) => ({
  version: version === '6.0' ? undefined : (version as MongoVersion),
  auth: ROOT,
  args,
});

/** Before 5.0 no top-level name may start with a dollar sign. */
async function insertValues(db: Db, collection: string, versions: string[]): Promise<void> {
  const takesDollars = versions.every((version) => version >= '5.0');
  const documents = awkwardDocuments().filter((it) => takesDollars || !it.includes('$dollar'));
  const keyed = keysOfEveryType().map((key) => rawDocument(field('_id', key)));
  const dotted = rawDocument(field('_id', 'dotted'), field('dot.ted', { $inner: 1 }), field('', 'empty name'));
  await insertRaw(db, collection, [...documents, ...keyed, dotted]);
  await insertEmptyTimestamp(db, collection, 'empty timestamp');
}

async function fill(db: Db, collection: string, count: number): Promise<void> {
  await db.collection<any>(collection).insertMany(Array.from({ length: count }, (_, n) => ({ _id: n, n, text: 'x' })));
}

/** What every tested version can hold. */
async function createShop(db: Db): Promise<void> {
  await db.createCollection('empty');
  await db.collection('indexed').insertOne({ a: 1, words: 'hello', place: [1, 2], at: new Date('2999-01-01') });
  await db.collection('indexed').createIndexes([
    { name: 'order', key: { b: 1, a: -1 }, sparse: true, background: true },
    { name: 'unique', key: { a: 1 }, unique: true, partialFilterExpression: { a: { $gt: 0 } } },
    { name: 'text', key: { words: 'text' }, weights: { words: 5 }, default_language: 'german' },
    { name: 'sphere', key: { place: '2dsphere' } },
    { name: 'hashed', key: { h: 'hashed' } },
    { name: 'wildcard', key: { '$**': 1 }, wildcardProjection: { a: 0 } },
    { name: 'collated', key: { words: 1 }, collation: COLLATION },
    { name: 'ttl', key: { at: 1 }, expireAfterSeconds: 60 },
  ]);
  const collated = await db.createCollection<any>('collated', { collation: COLLATION });
  await collated.insertMany([{ _id: 'B' }, { _id: 'a' }]);
  await collated.createIndex({ plain: 1 }, { collation: { locale: 'simple' } });
  await db.collection<any>('validated').insertOne({ _id: 1, legacy: true });
  await db.command({ collMod: 'validated', validator: { $jsonSchema: { required: ['name'] } } });
  await db.createCollection('names', { viewOn: 'validated', pipeline: [{ $sort: { z: 1, a: -1 } }] });
  const capped = await db.createCollection<any>('capped', { capped: true, size: 102_400, max: 30 });
  await capped.insertMany(Array.from({ length: 40 }, (_, n) => ({ _id: (n * 7919) % 1000 })));
  await db.collection<any>('system.js').insertOne({ _id: 'f', value: 1 });
}

async function assertSameShop(source: Db, destination: Db): Promise<void> {
  await assertIdentical(source, destination);
  expect(await documentsOf(destination, 'system.js')).toEqual(await documentsOf(source, 'system.js'));
  expect(await documentsOf(destination, 'names')).toEqual(await documentsOf(source, 'names'));
  expect(await destination.collection('indexed').countDocuments({ $text: { $search: 'hello' } })).toBe(1);
  await expect(destination.collection('indexed').insertOne({ a: 1 })).rejects.toThrow(/duplicate key/);
}

const ROUTES = [
  ['4.2', '6.0'],
  ['4.4', '6.0'],
  ['5.0', '6.0'],
  ['6.0', '4.4'],
  ['7.0', '8.0'],
  ['8.0', '6.0'],
] as const;

describe.each(ROUTES)("from %s to %s, with the runbook's roles", (from, to) => {
  // The old destination has no majority reads either, which it must not need.
  const stage = useStage({ source: serverOf(from), destination: serverOf(to, to === '4.4' ? NO_MAJORITY_READS : []) });

  test('offline, the schema and every value arrive', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    await createShop(source);
    await insertValues(source, 'values', [from, to]);
    // Large enough to be cut into ranges.
    await source.collection('values').insertMany(Array.from({ length: 180 }, () => ({ text: 'x'.repeat(100_000) })));
    scene.configure({ partitionSizeMB: 6 }, await runbookLogins(stage, scene));

    const status = await scene.expectExit(0, 'run');
    expect(status).toMatchObject({ phase: 'completed', verdict: 'verified' });
    await assertSameShop(source, destination);
    const collatorOf = async (db: Db) => (await db.collection('collated').options()).collation.version;
    const differs = (await collatorOf(source)) !== (await collatorOf(destination));
    expect(collectionIn(status, 'collated').notes.join().includes('collates by ICU')).toBe(differs);
  });

  test('online, changes of data and schema arrive by the cut-over', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    await createShop(source);
    for (const collection of ['items', 'doomed', 'before']) await fill(source, collection, 20);
    await source.collection('items').createIndexes([{ key: { n: 1 }, unique: true }, { key: { text: 1 } }]);
    await source.createCollection('values');
    const seesAll = from === '4.2' || from >= '6.0';
    const logins = await runbookLogins(stage, scene, { source: seesAll ? RUNBOOK_ROLES.optionalAtSource() : [] });
    const run = await stream(scene, {}, logins);

    const items = source.collection<any>('items');
    await insertValues(source, 'values', [from, to]);
    await source.collection('values').updateMany({ _id: { $type: 'number' } }, { $set: { changed: true } });
    await items.deleteOne({ _id: 1 });
    await stage.source.client.withSession((session) =>
      session.withTransaction(async () => {
        await items.updateOne({ _id: 2 }, { $set: { n: 1 } }, { session });
        await items.updateOne({ _id: 3 }, { $set: { n: 2 } }, { session });
      }),
    );
    await source.collection<any>('capped').insertMany([{ _id: 'late' }, { _id: 'later' }]);
    await source.collection<any>('collated').deleteOne({ _id: 'a' });
    await source.collection<any>('collated').insertOne({ _id: 'A' });
    await source.collection<any>('system.js').updateOne({ _id: 'f' }, { $set: { value: 2 } });
    await source.collection('doomed').drop();
    await source.renameCollection('before', 'after');
    await items.aggregate([{ $match: { n: 2 } }, { $out: 'output' }]).toArray();
    await items.dropIndex('text_1');
    await items.createIndex({ n: -1, text: 1 }, { unique: true });
    await source.command({ collMod: 'items', validator: { never: { $exists: true } }, validationLevel: 'moderate' });
    await items.updateOne({ _id: 4 }, { $set: { predatesValidator: true } });
    await source.command({ collMod: 'indexed', index: { name: 'ttl', expireAfterSeconds: 120 } });
    await source.command({ collMod: 'names', viewOn: 'items', pipeline: [{ $project: { n: 1 } }] });
    await source.createCollection('appeared');

    await scene.expectExit(0, 'cutover');
    const status = exitedWith(0, await run.exited);
    expect(status).toMatchObject({ phase: 'completed', verdict: 'verified' });
    expect(status.verdictLimits.join().includes('applyOps')).toBe(!seesAll);
    await assertSameShop(source, destination);
  });
});

describe('from a 4.4 without majority reads', () => {
  const stage = useStage({ source: serverOf('4.4', NO_MAJORITY_READS), destination: serverOf('6.0') });

  test('online is refused with the remedy, and offline works even if it should read a secondary', async () => {
    const scene = await stage.scene();
    await fill(scene.source, 'items', 20);
    const logins = await runbookLogins(stage, scene);
    scene.configure({}, { ...logins, ...ONLINE });
    expect(JSON.stringify(await scene.expectExit(3, 'plan'))).toContain('--enableMajorityReadConcern true');
    expect(await refusal(scene, 3, 'run')).toContain('Majority reads are switched off');

    scene.configure({}, { ...logins, readPreference: 'secondaryPreferred' });
    expect((await scene.expectExit(0, 'run')).notes.join()).toContain('reads from the primary');
    await assertIdentical(scene.source, scene.destination);
  });
});
