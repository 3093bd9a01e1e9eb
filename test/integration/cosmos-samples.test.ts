/** Runs the Spark utility's published configs. They carry no licence, so they are read from outside the project. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { startCosmosNoSql } from '../support/cosmos-nosql/index.js';
import { STRICT } from '../support/cosmos-scene.js';
import { startCosmosSimulator } from '../support/cosmos-simulator/index.js';
import { exitedWith, useStage } from '../support/migration.js';
import { assertIdentical } from '../support/oracle.js';
import { waitFor } from '../support/wait-for.js';

const FOLDER = fileURLToPath(new URL('../../../shared/samples/spark-utility/', import.meta.url));
const samples = existsSync(FOLDER) ? readdirSync(FOLDER).filter((file) => file.endsWith('.json')) : [];
const stage = samples.length > 0 ? useStage() : null!;

test.skipIf(samples.length === 0).each(samples.length > 0 ? samples : ['none'])('%s runs end to end', async (file) => {
  const config = JSON.parse(readFileSync(FOLDER + file, 'utf8').replace(/^\uFEFF/, ''));
  const [database = 'shop'] = config.tasks[0].source.databases ?? [];
  const [source, destination] = [stage.source, stage.destination].map(({ client }) => client.db(database));
  const items = source!.collection<any>('MIGTestCollection');
  await items.insertMany(Array.from({ length: 70 }, (_, _id) => ({ _id, itemcode: `code ${_id}` })));
  await items.createIndex({ price: 1 });
  const mode = file.startsWith('RU') ? 'RU' : 'VCORE';
  const upstream = `mongodb://127.0.0.1:${stage.destination.port}`;
  const [simulator, nosql] = await Promise.all([
    startCosmosSimulator({ upstream, mode, ...STRICT }),
    startCosmosNoSql(),
  ]);
  const { name, workspace, until } = await stage.scene();
  onTestFinished(async () => {
    await Promise.all([simulator.stop(), nosql.stop(), source!.dropDatabase(), destination!.dropDatabase()]);
  });
  const { sourceServer, destinationServer, intermediateServer, statusServer } = config.servers;
  [sourceServer.url, destinationServer.url] = [stage.source.url, simulator.url];
  for (const server of [intermediateServer, statusServer]) Object.assign(server, { url: nosql.url, key: nosql.key });
  const path = workspace.writeConfig({ ...config, quietSeconds: 1 }, `${name}.json`);

  const run = workspace.spawn(['run', path, '--json']);
  if (config.startStreamToDestination) {
    await until((status) => status.canCutOver);
    await items.updateOne({ _id: 1 }, { $set: { itemcode: 'changed' } });
    await items.deleteOne({ _id: 2 });
    await waitFor(() => destination!.collection('MIGTestCollection').findOne({ itemcode: 'changed' }));
    await stage.temporal.client.workflow.getHandle(name).signal('cutover');
  }
  exitedWith(0, await run.exited);
  await assertIdentical(source!, destination!);
  const sharding = mode === 'RU' ? { shardKey: 'itemcode', autoscale: true, throughput: 1000 } : { shardKey: null };
  expect(simulator.stats().collections).toEqual({
    [`${database}.MIGTestCollection`]: expect.objectContaining(sharding),
  });

  const mirror = nosql.client.database(config.status.database).container(config.status.collection);
  const mirrored = async () => (await mirror.items.readAll().fetchAll()).resources;
  expect(JSON.stringify(await mirrored())).toContain('MIGTestCollection');
  if (file !== samples[0]) return;
  expect((await workspace.run(['cleanup', path])).code).toBe(0);
  expect(await mirrored()).toEqual([]);
});
