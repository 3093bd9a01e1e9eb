import { ObjectId } from 'mongodb';
import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { collectionNames, documentsOf, findingLines, ONLINE, refusal, stream } from '../../support/safety.js';

const stage = useStage();

test('filter and modifiers agree in copy, stream and compare, and the original value goes nowhere', async () => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  const people = source.collection<any>('people');
  const person = (_id: number) => ({ _id, first: 'A', last: 'B', age: _id, ssn: 'real-secret', born: new Date(0) });
  await people.insertMany([person(1), person(30), { ...person(2), born: 'unknown' }]);
  await people.createIndex(
    { last: 1, age: -1 },
    { name: 'byName', partialFilterExpression: { last: { $exists: true } } },
  );
  const modifier = {
    renameColumns: { last: 'surname' },
    concatColumns: { full: { separator: ' ', fields: ['first', 'surname'] } },
    timestampColumns: { year: { format: 'yyyy', timestampField: 'born' } },
    stringRandomizeColumns: ['ssn'],
    deleteColumns: ['pasword'],
  };
  configure({ filter: '{age:{$lt:24}}', modifier, acceptLoss: ['*:absent:pasword'] }, ONLINE);

  const run = start('run');
  expect(collectionIn(await until((status) => status.phase === 'streaming'), 'people').rejected).toBe(1);
  const copied = await destination.collection<any>('people').findOne({ _id: 1 });
  expect(copied).toMatchObject({ surname: 'B', full: 'A B', year: '1970', ssn: expect.stringMatching(/^\w{11}$/) });
  await people.updateOne({ _id: 1 }, { $set: { first: 'Z' } });
  await people.updateOne({ _id: 2 }, { $set: { born: new Date(0) } });
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);

  expect(await destination.collection('people').find().project({ full: 1 }).sort('_id').toArray()).toEqual([
    { _id: 1, full: 'Z B' },
    { _id: 2, full: 'A B' },
  ]);
  expect((await destination.collection<any>('people').findOne({ _id: 1 })).ssn).toBe(copied.ssn);
  expect((await destination.collection('people').indexes())[1]).toMatchObject({
    key: { surname: 1, age: -1 },
    partialFilterExpression: { surname: { $exists: true } },
  });
  const written = await stage.destination.client.db('local').collection('oplog.rs').find().toArray();
  expect(JSON.stringify(written)).not.toContain('real-secret');
  await expectExit(0, 'compare');
  expect(JSON.stringify(await expectExit(3, 'rollback'))).toContain('would destroy data');
});

test('a mask that would let real values through stops plan, rehearsal, run and repair before any write', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit } = scene;
  await seed(source, 'people', 300);
  await source.collection<any>('people').insertOne({ _id: 'last', ssn: 'leaked', cards: [{ code: 'leaked' }] });
  await source.collection<any>('staff').insertOne({ _id: 1, SSN: 'kept', emailAddress: 'leaked' });
  await source.createCollection('empty');
  // The card's code is rare, lies in an array, and gets its name from an earlier step.
  const modifier = { renameColumns: { 'cards.code': 'cards.pin' }, deleteColumns: ['ssn', 'cards.pin'] };
  const careless = { stringRandomizeColumns: ['emailAdress', 'text'], copyColumns: { text: ['copy'] } };
  configure({ modifier: { ...modifier, ...careless } });

  const { problems }: any = await expectExit(3, 'plan');
  expect(problems.flatMap((it: any) => (it.severity === 'error' ? it.loss : []))).toEqual([
    '*:unmasked:copy',
    `${name}.staff:unmasked:ssn`,
    '*:absent:emailAdress',
  ]);
  expect(await expectExit(3, 'plan', '--rehearse')).toMatchObject({ rehearsal: null });
  expect(await refusal(scene, 3, 'run')).toContain('emailAdress');
  expect(await refusal(scene, 3, 'compare', '--repair')).toContain('emailAdress');
  expect(await collectionNames(destination)).toEqual([]);

  configure({
    modifier: { ...modifier, deleteColumns: [...modifier.deleteColumns, 'emailAddress'] },
    acceptLoss: [`${name}.staff:unmasked:ssn`],
  });
  await expectExit(0, 'run');
  expect(await documentsOf(destination, 'staff')).toEqual([{ _id: 1, SSN: 'kept' }]);
  const written = await stage.destination.client.db('local').collection('oplog.rs').find().toArray();
  expect(JSON.stringify(written)).not.toContain('leaked');
});

test('an exclusion that just misses its collection stops the run, and one that matches nothing does not', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  for (const collection of ['audit_2020', 'Salaries', 'secrets', 'pay_slips', 'tokens', 'orders', 'logs', 'Logs'])
    await seed(source, collection, 1);
  const excludedCollections = [
    'audit_*',
    'salaries',
    `${name}.secrets`,
    'pay-slips ',
    'token',
    'audit_2021',
    'logs',
    'absent.*',
  ];
  configure({ excludedCollections });
  const { problems }: any = await expectExit(3, 'plan');
  expect(problems.flatMap((it: any) => it.loss ?? [])).toEqual(
    ['audit_2020', 'Salaries', 'secrets', 'pay_slips', 'tokens'].map((it) => `${name}.${it}:not-excluded`),
  );
  await expectExit(3, 'run');
  expect(await collectionNames(destination)).toEqual([]);

  configure({
    excludedCollections: ['audit_.*', 'salaries', 'secrets', 'pay.*', 'tokens', 'logs'],
    acceptLoss: ['*.Salaries:*'],
  });
  await expectExit(0, 'run');
  expect((await collectionNames(destination)).sort()).toEqual(['Logs', 'Salaries', 'orders']);
});

test('a validator or view that names a modified field is a loss', async () => {
  const { name, source, configure, expectExit } = await stage.scene();
  await source.createCollection('people', { validator: { $jsonSchema: { required: ['ssn'] } } });
  await source.createCollection('staff', { validator: { age: { $gte: 0 } } });
  await source.createCollection('cities', { viewOn: 'people', pipeline: [{ $group: { _id: '$home.town' } }] });
  await source.createCollection('numbers', { viewOn: 'people', pipeline: [{ $project: { ssn: 1 } }] });
  await source.collection('people').insertOne({ ssn: 'real', home: { town: 'Ulm' } });
  const modifier = { renameColumns: { 'home.town': 'home.city' }, deleteColumns: ['ssn'] };
  configure({ modifier });
  const { problems }: any = await expectExit(3, 'plan');
  const acceptLoss = problems.flatMap((it: any) => it.loss ?? []).sort();
  expect(acceptLoss).toEqual([`${name}.cities:outdated:view`, `${name}.people:outdated:validator`]);
  await expectExit(3, 'run');
  configure({ modifier, acceptLoss });
  await expectExit(0, 'run');
});

test('another spelling or a taken name that turns up while streaming is rejected', async () => {
  const scene = await stage.scene();
  const { source, destination, until } = scene;
  await source.collection<any>('people').insertOne({ _id: 1, ssn: 'streamed-secret' });
  await stream(scene, { modifier: { renameColumns: { phone: 'contact' }, deleteColumns: ['ssn'] } });
  await source.collection<any>('people').insertMany([
    { _id: 2, Ssn: 'streamed-secret' },
    { _id: 3, phone: 'a', contact: 'b' },
  ]);
  await source.collection<any>('later').insertOne({ _id: 1, SSN: 'streamed-secret' });
  await until((status) => collectionIn(status, 'people').rejected + collectionIn(status, 'later').rejected === 3);

  expect(await findingLines(scene)).toEqual(['later rejected 1', 'people rejected 2', 'people rejected 3']);
  expect(await documentsOf(destination, 'people')).toEqual([{ _id: 1 }]);
  expect(await documentsOf(destination, 'later')).toEqual([]);
});

test('sources merge, and RANDOM_ID keeps a conflicting document findable', async () => {
  const { name, source, destination, configure, start, until, expectExit } = await stage.scene();
  await source.collection<any>('east').insertMany([
    { _id: 1, from: 'east' },
    { _id: 2, from: 'east' },
  ]);
  await source.createCollection('west');
  configure(
    {
      migrationUnit: 'COLLECTION',
      source: { serverName: 'old', databases: [name], collections: ['east', 'west'] },
      destination: { serverName: 'new', collections: ['all', 'all'] },
      uniqueConstraintViolationHandling: 'RANDOM_ID',
    },
    { mode: 'online', quietSeconds: 1 },
  );
  const run = start('run');
  await until((status) => status.canCutOver);
  const west = source.collection<any>('west');
  await west.insertMany([1, 2, 3].map((_id) => ({ _id, from: 'west' })));
  await until((status) => status.changesApplied >= 3);
  await west.updateOne({ _id: 1 }, { $set: { changed: true } });
  await west.deleteOne({ _id: 2 });
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);

  expect(await destination.collection('all').find().sort('_id').toArray()).toEqual([
    { _id: 1, from: 'east' },
    { _id: 2, from: 'east' },
    { _id: 3, from: 'west' },
    { _id: expect.any(ObjectId), from: 'west', changed: true, __old__id__: 1 },
  ]);
  await expectExit(0, 'compare');
});

test('a modifier may rewrite _id offline', async () => {
  const { source, destination, configure, expectExit } = await stage.scene();
  await source.collection<any>('items').insertMany([
    { _id: 1, code: 'b' },
    { _id: 2, code: 'a' },
  ]);
  configure({ modifier: { copyColumns: { _id: ['old'], code: ['_id'] } } });
  await expectExit(0, 'run');
  expect(await destination.collection('items').find().sort('_id').toArray()).toEqual([
    { _id: 'a', code: 'a', old: 2 },
    { _id: 'b', code: 'b', old: 1 },
  ]);
  await destination.collection<any>('items').deleteOne({ _id: 'a' });
  expect(collectionIn(await expectExit(0, 'compare', '--repair'), 'items').repaired).toBe(1);
});

test('an offline rollback undoes renames, and spares what the filter left at the source', async () => {
  const { name, source, destination, configure, expectExit } = await stage.scene();
  await seed(source, 'items', 70);
  await source.collection('items').createIndex({ text: 1 });
  const task = { filter: '{ group: { $lt: 3 } }', modifier: { renameColumns: { text: 'body' } } };
  configure(task);
  await expectExit(0, 'run');
  const moved = destination.collection<any>('items');
  await moved.updateOne({ _id: 0 }, { $set: { body: 'edited' } });
  await moved.deleteOne({ _id: 1 });

  expect(collectionIn(await expectExit(4, 'rollback'), 'items').extra).toBe(1);
  await expectExit(0, 'rollback', '--delete-extra');
  expect(await source.collection<any>('items').findOne({ _id: 0 })).toEqual({
    _id: 0,
    group: 0,
    nested: { n: 0 },
    text: 'edited',
  });
  expect(await source.collection('items').countDocuments()).toBe(69);

  configure({ ...task, rollback: { serverName: 'old', databases: [`${name}_back`] } });
  await expectExit(0, 'rollback', '--restart');
  await source.collection('items').deleteMany({ group: { $gte: 3 } });
  await assertIdentical(source, stage.source.client.db(`${name}_back`));
});
