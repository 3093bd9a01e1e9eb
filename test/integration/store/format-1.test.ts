// What main does with the records of the first release, which name no deployment, destination UUID or position.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';

const stage = useStage();
const released = readFileSync(new URL('../../fixtures/0.1.0/store.jsonl', import.meta.url), 'utf8')
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line));
const sampleOf = (partition: string) => JSON.parse(released.find(({ _id }) => _id.includes(partition)).json);
const only = (sample: object, value: any) => Object.fromEntries(Object.keys(sample).map((key) => [key, value[key]]));
const state = () => stage.destination.client.db('_docferry').collection<any>('state');

/** Cuts a job's records down to the fields that the recorded store of that release has. */
async function downgrade(name: string) {
  await state().deleteMany({ _id: { $regex: `^${name}/(receipts/|followed/|marks/(?!position))` } });
  for await (const { _id, json } of state().find({ _id: { $regex: `^${name}/` } })) {
    let value = JSON.parse(json);
    if (_id.endsWith('/job/record')) value = only(sampleOf('/job/record'), value);
    if (_id.includes('/collections/')) {
      const sample = sampleOf('/collections/');
      value = { ...only(sample, value), details: only(sample.details, value.details) };
    }
    await state().updateOne({ _id }, { $set: { format: 1, json: JSON.stringify(value) } });
  }
}

test('a streaming migration adopts its collections, finds what it could not have seen, and is cut over', async () => {
  const { name, source, destination, configure, start, until, expectExit } = await stage.scene();
  for (const collection of ['altered', 'wiped', 'dropped']) await seed(source, collection, 20);
  await source.collection('altered').createIndex({ group: 1 });
  const series = await source.createCollection('series', { timeseries: { timeField: 't' } });
  await series.insertOne({ t: new Date(0) });
  configure({}, { mode: 'online', quietSeconds: 1 });
  const before = start('run');
  await until((status) => status.canCutOver);
  await before.killGroup();
  await stage.temporal.client.workflow.getHandle(name).terminate();
  await downgrade(name);

  await destination.collection<any>('altered').updateOne({ _id: 3 }, { $set: { theirs: true } });
  await destination.collection('wiped').drop();
  await source.collection('altered').dropIndex('group_1');
  await source.collection('dropped').drop();
  await series.insertOne({ t: new Date(1) });
  const run = start('run');
  await until((status) => status.phase === 'streaming' && collectionIn(status, 'altered').different === 1);
  expect((await expectExit(3, 'cutover')).lastCutover?.reasons[0]).toMatch(/altered: .*different: 1 \(key 3\)/);
  expect(JSON.parse((await state().findOne({ _id: `${name}/job/record` })).json).deployments).toHaveProperty('old');

  await expectExit(0, 'retry', '--recopy', `${name}.altered`);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
});

test('a completed offline migration is compared again before it counts as verified', async () => {
  const { name, source, destination, expectExit, findings } = await stage.scene();
  for (const collection of ['altered', 'wiped']) await seed(source, collection, 20);
  await expectExit(0, 'run');
  await downgrade(name);
  await destination.collection<any>('altered').updateOne({ _id: 3 }, { $set: { theirs: true } });
  await destination.collection('wiped').drop();

  await expectExit(4, 'run');
  expect(await findings()).toMatchObject([{ kind: 'different', key: '3' }]);
  expect(await destination.collection('altered').countDocuments({ theirs: true })).toBe(1);
  await assertIdentical(source, destination, { collections: ['wiped'] });
});
