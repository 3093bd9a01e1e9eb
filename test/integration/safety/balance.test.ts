import type { Db } from 'mongodb';
import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { findingLines, refusal, stream } from '../../support/safety.js';

const stage = useStage();

const fill = (db: Db, name: string, keys: unknown[]) =>
  db.collection<any>(name).insertMany(keys.map((_id) => ({ _id })));
const keysIn = async (db: Db, name: string) => (await db.collection<any>(name).distinct('_id')).sort();
const range = (from: number, to: number) => Array.from({ length: to - from }, (_, n) => from + n);

/** Without the figures that are zero. */
function figuresOf(status, name: string) {
  const { source, destination, exact } = collectionIn(status, name).balance!;
  const given = (side: object) => Object.fromEntries(Object.entries(side).filter(([, figure]) => figure !== 0));
  return { source: given(source), destination: given(destination), exact };
}

test('a verdict counts what was left out and whose the rest is, and calls no such sides equal', async () => {
  const { name, source, destination, configure, expectExit, workspace } = await stage.scene();
  await seed(source, 'orders', 70);
  await fill(source, 'audit_2020', [1]);
  await fill(destination, 'orders', ['a', 'b', 'c']);
  await fill(destination, 'payroll', [1]);
  configure({ filter: '{ group: 0 }', excludedCollections: ['audit_.*'] });

  for (const command of ['run', 'compare']) {
    const status = await expectExit(0, command);
    expect(figuresOf(status, 'orders')).toEqual({
      source: { held: 70, leftOut: 60, arrived: 10 },
      destination: { held: 13, arrived: 10, others: 3 },
      exact: true,
    });
    expect(status.excluded).toEqual({ count: 1, names: [`${name}.audit_2020`] });
    expect(status.onlyAtDestination).toEqual({ count: 1, names: [`${name}.payroll`] });
  }
  const { stdout } = await workspace.run(['report', 'migration.json']);
  expect(stdout).toMatch(/At the source +Held +Left out +Arrived\n\S+orders +70 +60 +10\n/);
  expect(stdout).toContain(`Left out by an exclusion: ${name}.audit_2020.`);
  expect(stdout).toContain('The destination also holds 3 documents of other origin.');
  expect(stdout).not.toContain('both sides are equal');
});

test("in a merge, an erased document of docferry's is extra, and other people's never are", async () => {
  const { source, destination, expectExit } = await stage.scene();
  await fill(source, 'people', [1, 2, 3]);
  await fill(destination, 'people', ['theirs']);
  await expectExit(0, 'run');
  await source.collection<any>('people').deleteOne({ _id: 2 });
  await fill(destination, 'people', ['theirs too']);

  expect(figuresOf(await expectExit(4, 'run', '--restart'), 'people').destination).toEqual({
    held: 5,
    arrived: 2,
    others: 2,
    findings: 1,
  });
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  expect(await keysIn(destination, 'people')).toEqual([1, 3, 'theirs', 'theirs too']);
});

test('a restored dump is not verified, and loses no document until the config says what it is', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit } = scene;
  await fill(source, 'people', [1, 2]);
  await fill(destination, 'people', [1, 2, 3]);
  // Every session has been replaced since the dump, and one collection has been dropped.
  await fill(source, 'sessions', ['new']);
  await fill(destination, 'sessions', ['old']);
  await fill(destination, 'dropped', [1]);

  const status = await expectExit(4, 'run');
  expect(await findingLines(scene)).toEqual(['people extra 3', 'sessions extra "old"']);
  expect(status.problems).toEqual([expect.stringContaining(`${name}.dropped exists only at the destination`)]);
  expect(collectionIn(status, 'people').notes.join()).toContain('"existingDocuments": "earlier-copy"');
  await expectExit(4, 'compare', '--repair', '--delete-extra');
  expect(await keysIn(destination, 'people')).toEqual([1, 2, 3]);

  configure({ existingDocuments: 'others' });
  expect(figuresOf(await expectExit(0, 'run'), 'people').destination).toEqual({ held: 3, arrived: 2, others: 1 });

  configure({ existingDocuments: 'earlier-copy' });
  await destination.dropCollection('dropped');
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  await assertIdentical(source, destination);
});

test('one key of the source that no sample meets shows an earlier copy', async () => {
  const scene = await stage.scene();
  await fill(scene.source, 'people', range(0, 501));
  await fill(scene.destination, 'people', [...range(-200, 0), 500]);
  expect(collectionIn(await scene.expectExit(4, 'run', '--no-verify'), 'people').extra).toBe(200);
});

test("docferry's own earlier copy is known from its records, whatever its keys", async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit } = scene;
  await fill(source, 'people', [1, 2]);
  await fill(source, 'sessions', ['old']);
  await fill(source, 'dropped', [1]);
  await expectExit(0, 'run');
  await source.collection<any>('people').updateOne({ _id: 1 }, { $set: { changed: true } });
  await source.collection('sessions').deleteMany();
  await source.dropCollection('dropped');

  for (const night of [2, 3]) {
    const { problems } = await expectExit(4, 'run', '--restart');
    expect(await findingLines(scene), `night ${night}`).toEqual(['people different 1', 'sessions extra "old"']);
    expect(problems).toEqual([expect.stringContaining(`${name}.dropped was copied earlier`)]);
  }
  await destination.dropCollection('dropped');
  await expectExit(0, 'compare', '--repair', '--delete-extra');
  await assertIdentical(source, destination);
});

test('a stream onto a restored dump is cut over only once the leftovers are settled', async () => {
  const scene = await stage.scene();
  const { name, source, destination, configure, expectExit, start, until } = scene;
  await fill(source, 'orders', [1, 2]);
  await fill(destination, 'orders', [1, 2, 3]);
  const flags = { startStreamToIntermediate: true, startStreamToDestination: true, quietSeconds: 1 };
  configure({}, flags);
  const first = start('run');
  await until((status) => collectionIn(status, 'orders').extra === 1 && status.phase === 'streaming');
  await expectExit(0, 'retry', '--recopy', `${name}.orders`);
  await until((status) => status.phase === 'streaming' && status.backlog === 0);
  expect(await refusal(scene, 3, 'cutover')).toContain('"existingDocuments": "earlier-copy"');
  expect(await keysIn(destination, 'orders')).toEqual([1, 2, 3]);
  first.signal('SIGINT');
  await first.exited;

  configure({ existingDocuments: 'earlier-copy' }, flags);
  const second = start('run');
  await expectExit(0, 'retry', '--recopy', `${name}.orders`);
  await until((status) => status.canCutOver);
  expect(figuresOf(await expectExit(0, 'cutover'), 'orders')).toEqual({
    source: { held: 2, arrived: 2 },
    destination: { held: 2, arrived: 2 },
    exact: true,
  });
  exitedWith(0, await second.exited);
});

test('a cut-over calls the estimates of a large collection estimates', async () => {
  const scene = await stage.scene();
  await seed(scene.source, 'events', 200_000, 0);
  await stream(scene);
  const { code, stdout } = await scene.workspace.run(['cutover', 'migration.json']);
  expect(code).toBe(0);
  expect(stdout).toMatch(/events +about 200,000 +200,000\n/);
});

test('with "others", what someone adds to a destination that began empty is never deleted', async () => {
  const { source, destination, configure, expectExit } = await stage.scene();
  await source.collection<any>('items').insertMany([{ _id: 1 }, { _id: 'erased' }]);
  configure({ existingDocuments: 'others' });
  await expectExit(0, 'run');
  await destination.collection<any>('items').insertOne({ _id: 'theirs' });
  await source.collection<any>('items').deleteOne({ _id: 'erased' });
  const { collections } = await expectExit(0, 'compare', '--repair', '--delete-extra');
  expect(await destination.collection('items').distinct('_id')).toEqual([1, 'theirs']);
  expect(collections[0]!.balance?.destination).toMatchObject({ arrived: 1, others: 1 });
});

test('a collection that was copied before it was excluded is named as being at the destination', async () => {
  const { name, source, configure, expectExit } = await stage.scene();
  for (const collection of ['items', 'audit']) await source.collection<any>(collection).insertOne({ _id: 1 });
  await expectExit(0, 'run');
  configure({ excludedCollections: ['audit'] });
  expect((await expectExit(0, 'run', '--restart')).onlyAtDestination?.names).toEqual([`${name}.audit`]);
});
