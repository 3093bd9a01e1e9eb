/** Documents whose shard key changes, where `_id` is unique only under one of its values. */
import type { Collection } from 'mongodb';
import { describe, expect, test } from 'vitest';
import { clusterFor, OUTSIDE_CLUSTERS, shard } from '../../support/cluster.js';
import { cosmosScene, STRICT } from '../../support/cosmos-scene.js';
import { collectionIn, useStage, useStageOf } from '../../support/migration.js';
import { startMongod } from '../../support/mongod.js';
import { documentsOf, findingLines, stream } from '../../support/safety.js';

const move = (items: Collection<any>, _id: unknown, $set: object) => items.updateOne({ _id }, { $set });

describe.runIf(!OUTSIDE_CLUSTERS.destination)('into a sharded cluster', () => {
  const stage = useStageOf({
    source: () => startMongod(),
    destination: () => clusterFor('destination', { version: '6.0' }),
  });

  test('they arrive, or are rejected and keep their old version', async () => {
    const scene = await stage.scene();
    const { source, destination } = scene;
    const [parts, seats] = [source.collection<any>('parts'), source.collection<any>('seats')];
    await parts.insertMany(
      Array.from({ length: 12 }, (_, n) => ({
        _id: { tenant: n % 4, n },
        ...[{ region: 'north' }, { region: null }, {}][n % 3],
      })),
    );
    await shard(destination, 'parts', { region: 1, '_id.tenant': 1 }, { middle: { region: null, '_id.tenant': 2 } });
    await seats.insertMany([1, 2, 3, 4, 5, 6, 7, 8].map((_id) => ({ _id, seat: _id })));
    await destination.createCollection('seats', { validator: { broken: { $exists: false } } });
    await destination.collection('seats').createIndex({ seat: 1 }, { unique: true });
    await shard(destination, 'seats', { seat: 1 }, { middle: { seat: 50 } });
    await stream(scene);

    await parts.updateMany({}, { $set: { v: 1 } });
    await parts.updateMany({ '_id.n': { $in: [0, 3] } }, { $unset: { region: 1 } });
    await parts.updateMany({ '_id.n': { $in: [1, 2] } }, { $set: { region: 'south' } });
    await parts.insertOne({ _id: { tenant: 3, n: 99 } });
    await parts.deleteMany({ '_id.n': { $in: [4, 5, 6] } });
    await stage.source.client.withSession((session) =>
      session.withTransaction(async () => {
        const changes = [{ seat: 2 }, { seat: 1 }, { seat: 60, broken: true }, { seat: 40, broken: true }];
        for (const [index, $set] of [...changes, { seat: [5] }, { seat: 8 }, { seat: 70 }].entries())
          await seats.updateOne({ _id: index + 1 }, { $set }, { session });
      }),
    );
    await scene.expectExit(3, 'cutover');
    expect(await documentsOf(destination, 'parts')).toEqual(await documentsOf(source, 'parts'));
    expect(await findingLines(scene)).toEqual([3, 4, 5, 6].map((key) => `seats rejected ${key}`));
    // Within one shard, each new try of a rejected move takes the old version away for a moment.
    const seatsThere = async () => (await documentsOf(destination, 'seats')).map(({ seat }) => seat);
    await expect.poll(seatsThere, { timeout: 20_000 }).toEqual([2, 1, 3, 4, 5, 6, 70, 8]);

    await seats.updateMany({ _id: { $in: [3, 4, 5, 6] } }, [{ $project: { seat: { $add: ['$_id', 80] } } }]);
    await scene.expectExit(0, 'cutover');
    expect(await documentsOf(destination, 'seats')).toEqual(await documentsOf(source, 'seats'));
  });
});

describe('into Cosmos DB', () => {
  const stage = useStage();

  test.each([
    ['RU', STRICT],
    ['VCORE', { openSource: true }],
  ] as const)('on %s a rejected one keeps its old version', async (mode, account) => {
    const scene = await cosmosScene(stage, mode, account);
    const items = scene.source.collection<any>('items');
    await items.insertMany([1, 2].map((_id) => ({ _id, region: 'north' })));
    scene.provide({ shardKey: 'region' }, {}, { mode: 'online' });
    scene.start('run');
    await scene.until((status) => status.canCutOver);

    await move(items, 1, { region: 'south' });
    await move(items, 2, { region: ['east', 'west'] });
    await scene.until((status) => collectionIn(status, 'items').rejected === 1 && status.backlog === 0);
    expect(await documentsOf(scene.account, 'items')).toEqual([
      { _id: 1, region: 'south' },
      { _id: 2, region: 'north' },
    ]);

    await move(items, 2, { region: 'east' });
    await scene.expectExit(0, 'cutover');
    expect(await documentsOf(scene.account, 'items')).toEqual(await documentsOf(scene.source, 'items'));
  });
});
