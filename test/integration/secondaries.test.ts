import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { MongoClient } from 'mongodb';
import { exitedWith, seed, useStage } from '../support/migration.js';
import { assertIdentical, waitFor } from '../support/oracle.js';

const stage = useStage({ source: { members: 2 } });

test('the copy reads from a secondary, compressed, and waits for one that lags', async ({ onTestFinished }) => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  await seed(source, 'items', 2000);
  const { hosts, primary } = await source.command({ hello: 1 });
  const secondary = new MongoClient(`mongodb://${hosts.find((host: string) => host !== primary)}`, {
    directConnection: true,
  });
  onTestFinished(() => secondary.close());
  const admin = secondary.db('admin');
  const replication = (mode: string) => admin.command({ configureFailPoint: 'rsSyncApplyStop', mode });
  await replication('alwaysOn');
  await source.collection('items').deleteMany({ group: 0 }, { writeConcern: { w: 1 } });

  configure({}, { mode: 'online', quietSeconds: 1, readPreference: 'secondaryPreferred', compression: 'zlib' });
  const run = start('run', '--no-verify');
  await waitFor(async () => run.hasExited || (await destination.listCollections().toArray()).length > 0);
  await sleep(1500);
  expect(await destination.collection('items').countDocuments(), run.output).toBe(0);
  await replication('off');
  expect((await until((status) => status.canCutOver)).collections[0]!.copied).toBe(1714);
  expect((await admin.command({ top: 1 })).totals[`${source.databaseName}.items`].queries.count).toBeGreaterThan(0);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
  const { network } = await stage.destination.client.db('admin').command({ serverStatus: 1 });
  expect(network.compression.zlib.decompressor.bytesOut).toBeGreaterThan(200_000);
});
