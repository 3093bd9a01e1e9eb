import { expect, test } from 'vitest';
import { migrateThroughChaos } from '../../support/chaos/scenario.js';
import { type Account, accounts, cosmosScene, indexesOf, type Mode } from '../../support/cosmos-scene.js';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { refusal } from '../../support/safety.js';
import { hasChangeStreams } from '../../support/vcore-scene.js';
import { waitFor } from '../../support/wait-for.js';

const stage = useStage();

const cases = (mode: Mode, options?: Parameters<typeof accounts>[1]) =>
  accounts(mode, options).map(([name, account]): [Mode, string, Account] => [mode, name, account]);

test.each([...cases('RU', { strict: { version: '4.0', replicaLagMs: 300 } }), ...cases('VCORE').slice(1)])(
  '%s, %s: online there and back, with shard keys that change and deletes that no stream reports',
  async (mode, _, options) => {
    const scene = await cosmosScene(stage, mode, options);
    const { source, account, simulator, start, until, expectExit } = scene;
    await seed(source, 'items', 300);
    const items = source.collection<any>('items');
    await items.updateMany({}, [{ $set: { seat: '$_id' } }]);
    await items.createIndex({ group: 1, seat: 1 }, { unique: true, name: 'seat' });
    scene.provide({ shardKey: 'group', ...(mode === 'RU' && { throughput: 20_000 }) }, {}, { mode: 'online' });
    const run = start('run');
    const streaming = await until((status) => status.canCutOver);
    expect(streaming.notes.join().includes('carry no deletes')).toBe(mode === 'RU');

    await items.updateMany({ group: 1 }, { $set: { group: 'moved' } });
    await items.deleteMany({ group: 2 });
    for (const [_id, seat] of [
      [0, -1],
      [7, 0],
      [0, 7],
    ])
      await items.updateOne({ _id }, { $set: { seat } });
    await seed(source, 'later', 20);
    await expectExit(0, 'cutover');
    exitedWith(0, await run.exited);
    await scene.assertSameDocuments();
    expect(await indexesOf(account, 'items')).toMatchObject({ seat: { unique: true } });

    const moved = account.collection<any>('items');
    await moved.deleteOne({ _id: 3, group: 3 });
    await moved.updateOne({ _id: 4, group: 4 }, { $set: { after: 'cut-over' } });
    if (!simulator && mode === 'VCORE' && !(await hasChangeStreams(account))) {
      expect((await start('rollback', '--online').exited).code).toBe(3);
      await expectExit(0, 'rollback', '--delete-extra');
      return scene.assertSameDocuments();
    }
    if (mode === 'RU') {
      const careful = start('rollback', '--online');
      await until((status) => status.kind === 'rollback' && status.phase === 'streaming');
      await moved.deleteOne({ _id: 6, group: 6 });
      expect(await refusal(scene, 3, 'cutover')).toContain('extra: 2 (keys 3, 6)');
      expect(await items.countDocuments({ _id: { $in: [3, 6] } })).toBe(2);
      await expectExit(0, 'abort');
      exitedWith(5, await careful.exited);
    }
    const rollback = start('rollback', '--online', '--delete-extra', '--restart');
    await Promise.race([
      until((status) => status.kind === 'rollback' && status.canCutOver),
      rollback.exited.then((it) => exitedWith(0, it)),
    ]);
    await moved.insertOne({ _id: 'streamed', group: 5, seat: -2 });
    await moved.deleteOne({ _id: 5, group: 5 });
    await waitFor(() => items.findOne({ _id: 'streamed' }), { timeoutMs: 60_000 });
    await expectExit(0, 'cutover');
    exitedWith(0, await rollback.exited);
    expect(await items.countDocuments({ _id: { $in: [3, 5] } })).toBe(0);
    await scene.assertSameDocuments();
    if (scene.simulator) expect(scene.simulator.stats().ruCommands > 0).toBe(mode === 'RU');
  },
);

test('a change that the feed reports before the replicas show it arrives all the same', async () => {
  const scene = await cosmosScene(stage, 'RU', { replicaLagMs: 1000 });
  // Each read goes to the lagging replica with a chance of a half.
  const names = Array.from({ length: 8 }, (_, n) => `items${n}`);
  for (const name of names) await seed(scene.source, name, 1);
  // A store on the account would itself wait for the replicas.
  const status = { serverName: 'old', database: `${scene.name}_state`, collection: 'state' };
  scene.provide({}, {}, { mode: 'online', status });
  const run = scene.start('run');
  await scene.until((it) => it.canCutOver);
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  scene.start('rollback', '--online');
  await scene.until((it) => it.kind === 'rollback' && it.canCutOver);
  for (const name of names) await scene.account.collection<any>(name).insertOne({ _id: 'late' });
  for (const name of names) await waitFor(() => scene.source.collection<any>(name).findOne({ _id: 'late' }));
});

test.each(accounts('RU', { strict: { replicaLagMs: 300 } }).slice(1))(
  '%s: both sides hold the same after chaos, although reads lag',
  { timeout: 400_000 },
  async (_, options) => {
    const scene = await cosmosScene(stage, 'RU', options);
    const { simulator } = scene;
    for (const [index, kind] of (['timeout', 'throttle', 'unavailable'] as const).entries()) {
      for (let turn = 1; turn <= 10; turn++) {
        simulator?.inject({
          kind,
          applied: 'half',
          perItem: turn % 2 === 0,
          skip: 20 * turn + 5 * index,
          namespace: `${scene.name}.items`,
        });
      }
    }
    const { operations } = await migrateThroughChaos(stage, scene, {
      seed: 3,
      faults: simulator ? ['killWorker', 'destinationStepsDown', 'failWrites'] : ['killWorker', 'restartTemporal'],
      activities: ['documents', 'schema'],
      settings: scene.settings({ throughput: 10_000 }, { acceptLoss: ['*:validator'] }),
    });
    expect(operations).toBeGreaterThan(50);
    if (simulator) expect(simulator.stats().staleReads).toBeGreaterThan(50);
    await scene.assertSameDocuments();
    expect(await indexesOf(scene.account, 'seats')).toEqual({ group_1: { unique: true } });
  },
);
