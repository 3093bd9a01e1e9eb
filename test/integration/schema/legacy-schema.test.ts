import { expect, onTestFinished, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, fingerprint, waitFor } from '../../support/oracle.js';
import { indexNames, stream } from '../../support/safety.js';

const stage = useStage({ source: { version: '4.4', args: ['--setParameter', 'ttlMonitorEnabled=false'] } });
const DOCUMENTS = Array.from({ length: 10 }, (_, n) => ({ n, same: 1 }));

async function failPoint(name: string) {
  const set = (mode: string) => stage.source.client.db('admin').command({ configureFailPoint: name, mode });
  onTestFinished(() => set('off') as Promise<never>);
  await set('alwaysOn');
  return () => set('off');
}

test('legacy index definitions are tidied, named, and equal in both directions', async () => {
  const { source, destination, expectExit } = await stage.scene();
  await failPoint('skipIndexCreateFieldNameValidation');
  await source.collection('old').insertMany(DOCUMENTS);
  const indexes = [
    { name: 'unknown', key: { n: 1 }, safe: true, unique: 'yes' },
    { name: 'empty', key: { b: 1 }, sparse: null, bucketSize: 1 },
    { name: 'never', key: { c: 1 }, expireAfterSeconds: NaN },
    { name: 'fraction', key: { d: 1 }, expireAfterSeconds: 86_400.5 },
    { name: 'nearby', key: { spot: 'geoHaystack', n: 1 }, bucketSize: 1 },
  ];
  await source.command({ createIndexes: 'old', indexes });
  const original = await fingerprint(source);

  const { notes } = collectionIn(await expectExit(0, 'run'), 'old');
  expect(notes.map((note) => /^Tidied the index (\w+)/.exec(note)?.[1])).toEqual(indexes.map(({ name }) => name));
  expect(
    (await destination.collection('old').indexes()).slice(1).toSorted((a, b) => a.name!.localeCompare(b.name!)),
  ).toEqual([
    { name: 'empty', key: { b: 1 }, v: 2 },
    { name: 'fraction', key: { d: 1 }, v: 2, expireAfterSeconds: 86_400 },
    { name: 'never', key: { c: 1 }, v: 2, expireAfterSeconds: 2 ** 31 - 1 },
    { name: 'unknown', key: { n: 1 }, v: 2, unique: true },
  ]);
  await expectExit(0, 'compare');
  await expectExit(0, 'rollback');
  expect(await fingerprint(source)).toEqual(original);
});

test('an index that is still being built at the source does not move', async () => {
  const { source, destination, expectExit } = await stage.scene();
  const items = source.collection('items');
  await items.insertMany(DOCUMENTS);
  const release = await failPoint('hangAfterInitializingIndexBuild');
  const doomed = items.createIndex({ same: 1 }, { unique: true }).catch((error) => error.code);
  await waitFor(() => items.indexExists('same_1'));

  const status = await expectExit(0, 'run');
  expect(collectionIn(status, 'items').notes).toEqual([expect.stringContaining('same_1 is still being built')]);
  await release();
  expect(await doomed).toBe(11000);
  await assertIdentical(source, destination);
});

test('a unique and a plain index on one key both arrive, in whichever order they came', async () => {
  // Before 5.0 a source cannot have such twins, so this goes from the newer server to itself.
  const scene = await stage.scene();
  const [source, destination] = [scene.destination, stage.destination.client.db(`${scene.name}_copy`)];
  const twins = { strict: { name: 'strict', unique: true }, plain: { name: 'plain' } };
  const orders = { a: [twins.strict, twins.plain], b: [twins.plain, twins.strict], late: [twins.strict] };
  for (const [name, indexes] of Object.entries(orders)) {
    await seed(source, name, 10);
    for (const options of indexes) await source.collection(name).createIndex({ 'nested.n': 1 }, options);
  }
  const run = await stream(scene, {
    source: { serverName: 'new', databases: [scene.name] },
    destination: { serverName: 'new', databases: [destination.databaseName] },
  });
  await source.collection('late').createIndex({ 'nested.n': 1 }, twins.plain);
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  expect(await indexNames(destination, 'late')).toEqual(['_id_', 'plain', 'strict']);
  await assertIdentical(source, destination);
});
