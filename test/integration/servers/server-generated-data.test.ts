/** What a server keeps for itself: stored functions, Atlas's databases, the state of Queryable Encryption. */
import { expect, test } from 'vitest';
import { exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { collectionNames, documentsOf, stream } from '../../support/safety.js';

const stage = useStage();

// It covers the whole server, so it comes first.
test("a whole server moves without Atlas's databases, and without an excluded collection's encryption state", async () => {
  const scene = await stage.scene();
  const { name, source, destination } = scene;
  await seed(source, 'items', 5);
  const stateOf = (prefix: string) =>
    Object.fromEntries(['esc', 'ecc', 'ecoc'].map((kind) => [`${kind}Collection`, `${prefix}.${kind}`]));
  for (const [collection, prefix] of Object.entries({ patients: 'enxcol_.patients', cards: 'unusual' })) {
    await source.command({ create: collection, encryptedFields: { ...stateOf(prefix), fields: [] } });
    await source.createCollection(`${prefix}.esc`);
  }
  const probe = (side: 'source' | 'destination') =>
    stage[side].client.db('__mdb_internal_atlas').collection<any>('probe');
  const beat = () => probe('source').updateOne({ _id: 1 }, { $inc: { n: 1 } }, { upsert: true });
  await beat();
  const task = { migrationUnit: 'SERVER', source: { serverName: 'old' }, excludedCollections: ['patients', 'cards'] };
  const run = await stream(scene, task);

  const beating = setInterval(() => void beat(), 200);
  await scene.expectExit(0, 'cutover').finally(() => clearInterval(beating));
  const { notes } = exitedWith(0, await run.exited);
  expect(notes.filter((note) => note.includes('Queryable'))).toEqual([expect.stringMatching(`^${name}.unusual.esc: `)]);
  expect(await collectionNames(destination)).toEqual(['items', 'unusual.esc']);
  expect(await probe('destination').countDocuments()).toBe(0);
});

test("dropping a database takes docferry's stored functions away, also in a rollback, and new ones arrive", async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  const functions = source.collection<any>('system.js');
  await seed(source, 'items', 5);
  await functions.insertMany([{ _id: 'old' }, { _id: 'again', value: 1 }]);
  const run = await stream(scene);
  await source.dropDatabase();
  await seed(source, 'items', 2);
  await waitFor(async () => (await destination.collection('items').countDocuments()) === 2);
  await functions.insertOne({ _id: 'again', value: 2 });

  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
  expect(await documentsOf(destination, 'system.js')).toEqual([{ _id: 'again', value: 2 }]);

  const rollback = scene.start('rollback', '--online');
  await scene.until((status) => status.kind === 'rollback' && status.canCutOver);
  await destination.dropDatabase();
  await seed(destination, 'items', 3);
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await rollback.exited);
  await assertIdentical(destination, source);
  expect(await documentsOf(source, 'system.js')).toEqual([]);
});

test("dropping a database spares someone else's stored function", async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await seed(source, 'items', 5);
  await source.collection<any>('system.js').insertOne({ _id: 'ours' });
  const run = await stream(scene);
  await destination.collection<any>('system.js').insertOne({ _id: 'theirs' });
  await source.dropDatabase();
  await seed(source, 'items', 2);

  await scene.expectExit(4, 'cutover', '--keep-destination-writes');
  await run.exited;
  expect(await documentsOf(destination, 'system.js')).toEqual([{ _id: 'theirs' }]);
});
