import type { Db, MongoClient } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import type { Assessment } from '../../../src/engine/assessment.js';
import type { RehearsedAssessment } from '../../../src/engine/rehearsal.js';
import { exitedWith, type Scene, seed, useStage } from '../../support/migration.js';
import { startMongod } from '../../support/mongod.js';
import { fingerprint, waitFor } from '../../support/oracle.js';
import { field, insertEmptyTimestamp, insertRaw, rawDocument } from '../../support/raw-bson.js';
import { seedWithRefusals } from '../../support/refused-schema.js';
import { errorsOf, rehearse } from '../../support/rehearsal.js';
import { collectionNames, refusal } from '../../support/safety.js';

const stage = useStage({ destination: { version: '4.4' } });

const scratchOf = ({ name }: Scene): Db => stage.destination.client.db(`_docferry_rehearsal_${name}`);
const databasesOf = async (client: MongoClient) =>
  (await client.db().admin().listDatabases({ nameOnly: true })).databases.map(({ name }) => name).sort();
const plan = async (scene: Scene, code: number) => (await scene.expectExit(code, 'plan')) as unknown as Assessment;

/** Holds the first rehearsal's sample at the source, with its collection made, until the returned call. */
async function startHeldRehearsal(scene: Scene) {
  const admin = stage.source.client.db('admin');
  const configureFailPoint = 'waitInFindBeforeMakingBatch';
  const release = () => admin.command({ configureFailPoint, mode: 'off' });
  const data = { nss: `${scene.name}.items` };
  const { count } = await admin.command({ configureFailPoint, mode: 'alwaysOn', data });
  onTestFinished(async () => void (await release()));
  const running = scene.start('plan', '--rehearse');
  await admin.command({ waitForFailPoint: configureFailPoint, timesEntered: count + 1, maxTimeMS: 120_000 });
  expect(await collectionNames(scratchOf(scene))).toHaveLength(2);
  return { running, release };
}

test('a rehearsal names what run would lose, and leaves nothing behind', async () => {
  const scene = await stage.scene();
  const { name, source, configure, workspace } = scene;
  const names = await seedWithRefusals(source, 20);
  const [original, databases] = [await fingerprint(source), await databasesOf(stage.destination.client)];

  const { problems } = await plan(scene, 0);
  expect(problems.find(({ subject }) => subject === 'new')).toMatchObject({
    severity: 'warning',
    message: expect.stringMatching(
      /MongoDB 4\.4\.\d+, which is older than the 6\.0\.\d+ of the source.*starts with \$/,
    ),
    remedy: expect.stringContaining('--rehearse'),
  });
  const refused = await rehearse(scene, 3);
  expect(
    errorsOf(refused)
      .map(({ loss }) => loss)
      .sort(),
  ).toEqual(names);
  for (const { loss, remedy } of errorsOf(refused)) expect(remedy).toContain(`add "${loss}" to the task's`);
  expect(JSON.stringify(refused.problems)).toContain(`Invalid pipeline for view ${name}.stamps`);
  expect(refused.rehearsal).toMatchObject({
    collections: [
      { source: `${name}.items`, documents: 20, refused: 0, changed: 0 },
      { source: `${name}.stamps`, documents: 0, losses: [`${name}.stamps:view`] },
    ],
    requestUnits: null,
  });
  expect(refused.rehearsal?.rate?.documentsPerSecond).toBeGreaterThan(0);

  configure({ acceptLoss: names });
  const accepted = await workspace.run(['plan', 'migration.json', '--rehearse']);
  exitedWith(0, accepted);
  for (const loss of names) expect(accepted.stdout).toContain(`Accepted loss ${loss}.`);
  expect(accepted.stdout).toMatch(/Rehearsed +Sample +Largest[^]*documents\/s[^]*Only a scratch database was written/);
  expect(await databasesOf(stage.destination.client)).toEqual(databases);
  expect(await fingerprint(source)).toEqual(original);
});

test('the sample holds the largest documents, after the filter and the modifiers', async () => {
  const scene = await stage.scene();
  const { source, configure } = scene;
  await seed(source, 'items', 20_000, 1);
  const large = (id: string, bytes: number, ...more: ReturnType<typeof field>[]) =>
    rawDocument(field('_id', id), field('text', 'x'.repeat(bytes)), ...more);
  const largest = large('largest', 300_000, field('$price', 'a secret'));
  await insertRaw(source, 'items', [
    largest,
    large('fixed', 200_000, field('$old', 1)),
    large('hidden', 400_000, field('$price', 1)),
  ]);
  await insertEmptyTimestamp(source, 'odd', 1);
  await source.collection<any>('odd').insertOne({ _id: 2, at: new Date() });
  await source.collection('odd').createIndex({ at: 1 }, { expireAfterSeconds: 86_400 });
  await source.collection<any>('users').insertMany([1, 2].map((_id) => ({ _id, mail: `secret ${_id}` })));
  await source.collection('users').createIndex({ mail: 1 }, { unique: true });
  configure(
    { filter: { _id: { $ne: 'hidden' } }, modifier: { deleteColumns: ['$old', 'mail'] } },
    { readPreference: 'secondaryPreferred' },
  );

  const outcome = await rehearse(scene, 3);
  const [items, odd, users] = outcome.rehearsal!.collections;
  expect(items).toMatchObject({ documents: 1005, largestBytes: largest.length, refused: 1, changed: 0 });
  expect(items!.findings).toEqual([{ kind: 'rejected', key: '"largest"', reason: expect.stringContaining('code') }]);
  expect(odd).toMatchObject({ documents: 2, refused: 0, changed: 0, losses: [] });
  expect(users!.findings).toMatchObject([{ kind: 'rejected', reason: expect.stringContaining('unique index mail_1') }]);
  expect(errorsOf(outcome)).toHaveLength(2);
  expect(JSON.stringify(outcome)).not.toContain('secret');
});

test('Ctrl-C removes the scratch database, and the next rehearsal removes a killed one', async () => {
  const scene = await stage.scene();
  const { name, source, workspace, configure } = scene;
  await seed(source, 'items', 20);
  const interrupted = await startHeldRehearsal(scene);
  interrupted.running.signal('SIGINT');
  exitedWith(130, await interrupted.running.exited);
  expect(await databasesOf(stage.destination.client)).not.toContain(scratchOf(scene).databaseName);
  await interrupted.release();

  const killed = await startHeldRehearsal(scene);
  await killed.running.killGroup();
  await killed.release();
  const leftovers = await collectionNames(scratchOf(scene));
  await stage.destination.client.db(`${name}_kept`).collection('mine').insertOne({});
  configure({ migrationUnit: 'SERVER', source: { serverName: 'new' }, destination: { serverName: 'old' } });
  const moved = (await plan(scene, 0)).collections.map((it) => it.source);
  expect(moved).toContain(`${name}_kept.mine`);
  expect(moved.join()).not.toContain('rehearsal');
  expect(await collectionNames(scratchOf(scene))).toEqual(leftovers);

  configure();
  const next = await workspace.run(['plan', 'migration.json', '--rehearse']);
  exitedWith(0, next);
  expect(next.stderr).toContain('Removed what an earlier rehearsal had left');
  expect(await databasesOf(stage.destination.client)).not.toContain(scratchOf(scene).databaseName);
});

test('of two rehearsals at once the newer answers, and the older says so', async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'items', 20);
  const older = await startHeldRehearsal(scene);
  const olders = await collectionNames(scratchOf(scene));
  const newer = scene.start('plan', '--rehearse');
  await waitFor(async () => (await collectionNames(scratchOf(scene))).every((it) => !olders.includes(it)));
  await older.release();

  expect(exitedWith(3, await older.running.exited)).toEqual({
    error: expect.objectContaining({ message: expect.stringContaining('Another rehearsal') }),
  });
  const { rehearsal } = exitedWith(0, await newer.exited) as unknown as RehearsedAssessment;
  expect(rehearsal?.collections).toMatchObject([{ documents: 20, refused: 0, changed: 0 }]);
  expect(await databasesOf(stage.destination.client)).not.toContain(scratchOf(scene).databaseName);
});

test("a user's database of the scratch name and the real destination are left alone", async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await seed(source, 'items', 20);
  await destination.collection<any>('items').insertOne({ _id: 'theirs' });
  await scratchOf(scene).collection('rehearsal-notes').insertOne({});
  const before = await Promise.all([scratchOf(scene), destination].map((db) => fingerprint(db)));

  expect(await refusal(scene, 3, 'plan', '--rehearse')).toContain('holds rehearsal-notes, which no rehearsal made');
  expect(await fingerprint(scratchOf(scene))).toEqual(before[0]);
  scene.configure({}, { name: 'Another.Name' });
  expect((await rehearse(scene, 0)).rehearsal?.database).toMatch(/^_docferry_rehearsal_[0-9a-f]{16}$/);
  expect(await fingerprint(destination)).toEqual(before[1]);
});

test('names that clash in letter case, or are too long, stop plan and run', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure } = scene;
  await seed(source, 'items', 1);
  await destination.collection('other').insertOne({});
  const taskTo = (database: string) => ({
    migrationUnit: 'DATABASE',
    source: { serverName: 'old', databases: [name] },
    destination: { serverName: 'new', databases: [database] },
  });
  await seed(source, 'n'.repeat(200), 1);
  const [fits, tooLong] = ['d'.repeat(54), 'd'.repeat(55)];
  configure({}, { tasks: [name.toUpperCase(), 'Twin', 'twin', 'Ärger', 'ärger', fits, tooLong].map(taskTo) });

  const errors = errorsOf(await plan(scene, 3)).map(({ message }) => message);
  expect(errors.sort()).toEqual([
    expect.stringMatching(new RegExp(`^The destination .* has a database ${name}, .*letter case`)),
    expect.stringMatching(/^The full name has 256 bytes, and the destination .* allows at most 255\.$/),
    expect.stringMatching(/^The migration also writes to [Tt]win on the destination .*, .*letter case/),
  ]);
  expect(await refusal(scene, 3, 'run')).toContain('letter case');
  // The server agrees with what was let through.
  for (const database of ['Ärger', 'ärger', fits])
    await stage.destination.client.db(database).createCollection('n'.repeat(200));
});

test('plan and MongoDB 4.2 agree on the longest name', async () => {
  const old = await startMongod({ version: '4.2', replicaSet: false });
  onTestFinished(() => old.stop());
  const scene = await stage.scene();
  const { name, source, configure } = scene;
  const [fits, tooLong] = [120, 121].map((bytes) => 'n'.repeat(bytes - name.length - 1)) as [string, string];
  for (const collection of [fits, tooLong]) await source.createCollection(collection);
  configure({}, { servers: { old: { url: stage.source.url }, new: { url: old.url } } });
  expect(errorsOf(await plan(scene, 3)).map(({ subject }) => subject)).toEqual([`${name}.${tooLong}`]);
  await expect(old.client.db(name).createCollection(tooLong)).rejects.toThrow('too long');
  await old.client.db(name).createCollection(fits);

  await source.dropCollection(tooLong);
  await rehearse(scene, 0);
});

test('from 4.2, a login is told its missing grant, and needs no more than that', async () => {
  const auth = { user: 'root', password: 'root-password' };
  const [old, guarded] = await Promise.all([startMongod({ version: '4.2' }), startMongod({ auth })]);
  onTestFinished(async () => void (await Promise.all([old.stop(), guarded.stop()])));
  const scene = await stage.scene();
  const { name, configure } = scene;
  const source = old.client.db(name);
  const documents = Array.from({ length: 1500 }, (_, _id) => ({ _id, text: 'x'.repeat(_id === 1400 ? 50_000 : 1) }));
  await source.collection<any>('items').insertMany(documents);
  await source.command({ collMod: 'items', validator: { absent: { $exists: true } } });
  await source.createCollection('shown', { viewOn: 'items', pipeline: [] });
  await source.collection<any>('system.js').insertOne({ _id: 'one', value: 1 });
  const admin = guarded.client.db('admin');
  const roles = [
    ['readWrite', name],
    ['dbAdmin', name],
    ['readWrite', '_docferry'],
  ].map(([role, db]) => ({ role, db }));
  await admin.command({ createUser: 'mover', pwd: 'mover-password', roles });
  const url = guarded.url.replace('root:root-password', 'mover:mover-password');
  configure({}, { servers: { old: { url: old.url }, new: { url } } });

  const denied = await rehearse(scene, 3);
  expect(denied.rehearsal).toBeNull();
  expect(denied.problems.filter(({ severity }) => severity !== 'note')).toHaveLength(1);
  const grant = /grantRolesToUser\(USER, (.*)\)/.exec(errorsOf(denied)[0]!.remedy!)![1]!;
  await admin.command({ grantRolesToUser: 'mover', roles: JSON.parse(grant) });
  const [items] = (await rehearse(scene, 0)).rehearsal!.collections;
  expect(items).toMatchObject({ documents: 1005, refused: 0 });
  expect(items!.largestBytes).toBeGreaterThan(50_000);
  expect(await databasesOf(guarded.client)).toEqual(['admin', 'config', 'local']);
});

test('time series, clustered and capped collections are rehearsed with their expiry', async () => {
  const scene = await stage.scene();
  const { name, source, configure } = scene;
  const expireAfterSeconds = 86_400;
  await source.createCollection('series', { timeseries: { timeField: 't', metaField: 'm' }, expireAfterSeconds });
  await source.collection('series').insertMany([1, 2, 3].map((m) => ({ t: new Date(), m })));
  await source.collection('series').createIndex({ m: 1, t: 1 });
  await source.createCollection('clustered', { clusteredIndex: { key: { _id: 1 }, unique: true }, expireAfterSeconds });
  await source.createCollection('capped', { capped: true, size: 4096, max: 2 });
  for (const collection of ['clustered', 'capped']) await source.collection(collection).insertMany([{}, {}]);
  configure({ destination: { serverName: 'old', databases: [`${name}_copy`] } });
  const databases = await databasesOf(stage.source.client);

  const { rehearsal } = await rehearse(scene, 0);
  expect(rehearsal?.collections.map(({ documents }) => documents)).toEqual([2, 2, 3]);
  expect(await databasesOf(stage.source.client)).toEqual(databases);
});

test('Cassandra is not rehearsed', async () => {
  const { workspace } = await stage.scene();
  const file = workspace.writeConfig(
    ['origin.host=127.0.0.1', 'target.host=127.0.0.1', 'target.port=1', 'origin.port=2']
      .map((it) => `spark.cdm.connect.${it}\n`)
      .join('') + 'spark.cdm.schema.origin.keyspaceTable=shop.orders\n',
    'cdm.properties',
  );
  const outcome = await workspace.run(['plan', file, '--rehearse']);
  exitedWith(2, outcome);
  expect(outcome.stderr).toContain('this config is for Cassandra');
});
