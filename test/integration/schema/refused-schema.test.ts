import type { Db } from 'mongodb';
import { expect, test } from 'vitest';
import type { Assessment } from '../../../src/engine/assessment.js';
import type { JobStatus } from '../../../src/job/status.js';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, fingerprint } from '../../support/oracle.js';
import { seedWithRefusals } from '../../support/refused-schema.js';
import { collectionNames, indexNames, interrupt, ONLINE, refusal } from '../../support/safety.js';

const stage = useStage({ destination: { version: '4.4' } });

const lossNamesIn = (texts: string[]) =>
  texts.flatMap((text) => /add "(.*?)" to the task's/.exec(text)?.[1] ?? []).sort();
const problemsOf = (status: JobStatus) => status.collections.flatMap(({ problems }) => problems);
const notesOf = (status: JobStatus) => status.collections.flatMap(({ notes }) => notes).join('\n');
const hashOf = async (db: Db, name: string) => (await fingerprint(db))[name]!.hash;

test.each([
  ['small', 20],
  ['large', 51_000],
])('what the destination refuses of a %s collection is named, and all else arrives', async (size, documents) => {
  const { source, destination, configure, expectExit } = await stage.scene();
  const names = await seedWithRefusals(source, documents);
  const original = await fingerprint(source);

  const problems = problemsOf(await expectExit(4, 'run'));
  expect(lossNamesIn(problems)).toEqual(names);
  expect(problems).toHaveLength(names.length);
  expect(problems.join('\n')).toMatch(/refused the validator: Unrecognized expression '\$tsIncrement'/);
  expect(problems.join('\n')).toMatch(/refused the index narrow: \$and only supported in partialFilterExpression/);
  expect(await hashOf(destination, 'items')).toBe(original.items!.hash);
  expect(await indexNames(destination, 'items')).toEqual(['_id_', 'fine']);
  expect(Object.keys(await destination.collection('items').options())).toEqual(['collation']);
  if (size === 'large') return;

  expect(lossNamesIn(problemsOf(await expectExit(4, 'run')))).toEqual(names);
  configure({ acceptLoss: ['*'] });
  const accepted = await expectExit(0, 'run');
  for (const name of names) expect(notesOf(accepted)).toContain(`Accepted loss ${name}.`);
  await expectExit(0, 'compare');

  // The old source is the better copy of its schema.
  await expectExit(0, 'rollback', '--delete-extra');
  expect(await fingerprint(source)).toEqual(original);

  // A pattern accepts what was refused, and not what has gone missing since.
  await destination.collection('items').dropIndex('fine');
  expect(problemsOf(await expectExit(4, 'compare'))).toEqual(['The index fine is missing at the destination.']);
});

test('a refusal holds up the cut-over until it is fixed or accepted, while changes arrive', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, start, until, expectExit } = scene;
  const names = await seedWithRefusals(source, 20);
  configure({}, ONLINE);
  const first = start('run');
  await until((status) => problemsOf(status).length === names.length);
  await source.collection<any>('items').insertOne({ _id: 'late', nested: { n: -1 } });
  await until((status) => status.changesApplied > 0 && !status.canCutOver);
  expect(await refusal(scene, 3, 'cutover')).toContain('items');

  await source.command({ collMod: 'stamps', viewOn: 'items', pipeline: [] });
  await until((status) => problemsOf(status).length === names.length - 1);
  await interrupt(first);
  configure({ acceptLoss: [`${name}.items:*`] }, ONLINE);
  const second = start('run');
  await until((status) => status.canCutOver);
  await expectExit(0, 'cutover');
  exitedWith(0, await second.exited);
  expect(await hashOf(destination, 'items')).toBe(await hashOf(source, 'items'));
  expect(await destination.collection('stamps').countDocuments()).toBe(21);
  expect((await destination.collection('items').indexInformation({ full: true })).at(-1)).toMatchObject({
    unique: true,
  });
});

test('plan names each feature that an older destination lacks', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit } = scene;
  await source.createCollection('series', { timeseries: { timeField: 't' } });
  await source.createCollection('clustered', { clusteredIndex: { key: { _id: 1 }, unique: true } });
  await source.createCollection('images', { changeStreamPreAndPostImages: { enabled: true } });
  await source.createCollection('sorted', {
    viewOn: 'images',
    pipeline: [{ $set: { list: { $sortArray: { input: '$list', sortBy: 1 } } } }],
  });
  await source.command({ collMod: 'images', validator: { $expr: { $getField: 'a' } }, validationLevel: 'moderate' });
  await seed(source, 'clustered', 20);
  await source.collection('images').createIndex({ a: 1 }, { partialFilterExpression: { a: { $in: [1, 2] } } });
  await source.collection('images').createIndex({ b: 1, c: 'hashed' }, { hidden: true });

  const { problems } = (await expectExit(3, 'plan')) as unknown as Assessment;
  const parts = [
    'clustered:clustered',
    'images:changeStreamPreAndPostImages',
    'images:index:a_1',
    'images:validator',
    'sorted:view',
  ];
  const names = parts.map((part) => `${name}.${part}`);
  const series = `${name}.series:timeseries`;
  expect(lossNamesIn(problems.map(({ remedy }) => remedy ?? ''))).toEqual([...names, series].sort());
  expect(await refusal(scene, 3, 'run')).toContain(series);

  configure({ acceptLoss: [series] });
  const status = await expectExit(4, 'run');
  expect(lossNamesIn(problemsOf(status))).toEqual(names);
  expect(collectionIn(status, 'clustered')).toMatchObject({ copied: 20, checked: 20 });
  configure({ acceptLoss: [series, ...names] });
  await expectExit(0, 'plan');
  await expectExit(0, 'run');
  expect(await collectionNames(destination)).toEqual(['clustered', 'images']);
  expect(await indexNames(destination, 'images')).toEqual(['_id_', 'b_1_c_hashed']);
});

test('an index that the documents break is built once they are repaired', async () => {
  const { source, destination, expectExit } = await stage.scene();
  await seed(source, 'places', 20);
  await source.collection('places').createIndex({ spot: '2dsphere' });
  await destination
    .collection<any>('places')
    .insertOne({ _id: 'odd', spot: { type: 'Point', coordinates: [4242, 1] } });

  const [problem] = problemsOf(await expectExit(4, 'run'));
  expect(problem).toContain("index spot_2dsphere: Can't extract geo keys: longitude/latitude is out of bounds");
  expect(problem).not.toContain('4242');
  await destination.collection<any>('places').deleteOne({ _id: 'odd' });
  await expectExit(0, 'run');
  await assertIdentical(source, destination);
});

test('an index that was prepared under the same name is a loss, and a rollback keeps the original', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  await seed(source, 'users', 5);
  await source.collection('users').createIndex({ 'nested.n': 1 }, { name: 'byNumber', unique: true });
  await destination.collection('users').createIndex({ 'nested.n': 1 }, { name: 'byNumber' });
  const [original, loss] = [await fingerprint(source), `${name}.users:index:byNumber`];

  expect(JSON.stringify(await expectExit(0, 'plan'))).toContain(loss);
  expect(lossNamesIn(problemsOf(await expectExit(4, 'run')))).toEqual([loss]);
  configure({ acceptLoss: [loss] });
  await expectExit(0, 'run');
  await expectExit(0, 'rollback');
  expect(await fingerprint(source)).toEqual(original);
});
