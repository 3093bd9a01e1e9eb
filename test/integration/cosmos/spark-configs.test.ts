/** Runs configs as the Spark utility's users write them. */
import { expect, onTestFinished, test } from 'vitest';
import { startCosmosNoSql } from '../../support/cosmos-nosql/index.js';
import { STRICT } from '../../support/cosmos-scene.js';
import { startCosmosSimulator } from '../../support/cosmos-simulator/index.js';
import { exitedWith, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { SPARK_CASES, sparkConfig } from '../../support/spark-configs.js';
import { waitFor } from '../../support/wait-for.js';

const stage = useStage();

test.each(SPARK_CASES)('%s, %s, online: %s', async (mode, unit, online) => {
  const config = sparkConfig(mode, unit, online);
  const database = 'shop';
  const [source, destination] = [stage.source, stage.destination].map(({ client }) => client.db(database));
  const items = source!.collection<any>('items');
  await items.insertMany(Array.from({ length: 70 }, (_, _id) => ({ _id, sku: `code ${_id}` })));
  await items.createIndex({ price: 1 });
  const upstream = `mongodb://127.0.0.1:${stage.destination.port}`;
  const [simulator, nosql] = await Promise.all([
    startCosmosSimulator({ upstream, mode, ...STRICT }),
    startCosmosNoSql(),
  ]);
  const { name, workspace, until } = await stage.scene();
  onTestFinished(async () => {
    await Promise.all([simulator.stop(), nosql.stop(), source!.dropDatabase(), destination!.dropDatabase()]);
  });
  const { old: sourceServer, new: destinationServer, log, state } = config.servers;
  [sourceServer.url, destinationServer.url] = [stage.source.url, simulator.url];
  for (const server of [log, state]) Object.assign(server, { url: nosql.url, key: nosql.key });
  const path = workspace.writeConfig({ ...config, quietSeconds: 1 }, `${name}.json`);

  const run = workspace.spawn(['run', path, '--json']);
  if (config.startStreamToDestination) {
    await until((status) => status.canCutOver);
    await items.updateOne({ _id: 1 }, { $set: { sku: 'changed' } });
    await items.deleteOne({ _id: 2 });
    await waitFor(() => destination!.collection('items').findOne({ sku: 'changed' }));
    await stage.temporal.client.workflow.getHandle(name).signal('cutover');
  }
  exitedWith(0, await run.exited);
  // The simulator keeps a hidden collection for documents that were under two shard key values.
  for (const { name } of await destination!.listCollections({ name: /^__twins/ }).toArray()) {
    expect(await destination!.collection(name).countDocuments()).toBe(0);
    await destination!.dropCollection(name);
  }
  await assertIdentical(source!, destination!);
  const sharding = mode === 'RU' ? { shardKey: 'sku', autoscale: true, throughput: 1000 } : { shardKey: null };
  expect(simulator.stats().collections).toEqual({
    [`${database}.items`]: expect.objectContaining(sharding),
  });

  const mirror = nosql.client.database(config.status.database).container(config.status.collection);
  const mirrored = async () => (await mirror.items.readAll().fetchAll()).resources;
  expect(JSON.stringify(await mirrored())).toContain('items');
  if (unit !== 'SERVER') return;
  expect((await workspace.run(['cleanup', path])).code).toBe(0);
  expect(await mirrored()).toEqual([]);
});
