import type { Db } from 'mongodb';
import { beforeEach, expect, test } from 'vitest';
import { collectionIn, exitedWith, useStageOf } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { collectionNames, refusal, stream } from '../../support/safety.js';
import { startSearchServer, USUAL } from '../../support/search-proxy.js';

const stage = useStageOf({ source: startSearchServer, destination: startSearchServer });

const WORDS = { name: 'words', definition: { mappings: { dynamic: false, fields: { title: { type: 'string' } } } } };
const NEAR = {
  name: 'near',
  type: 'vectorSearch',
  definition: { fields: [{ type: 'vector', path: 'embedding', numDimensions: 3, similarity: 'cosine' }] },
};
const DYNAMIC = { mappings: { dynamic: true } };
/** Its defaults are not among those that docferry knows. */
const PREFIX = { name: 'prefix', definition: { mappings: { fields: { title: { type: 'autocomplete' } } } } };
const RECENT = { viewOn: 'books', pipeline: [{ $match: { $expr: { $gt: ['$year', 2000] } } }] };

async function createBooks(db: Db, name = 'books') {
  const books = db.collection(name);
  await books.insertOne({ title: 'Emma', embedding: [1, 0, 0] });
  await books.createSearchIndexes([WORDS, NEAR]);
  return books;
}

async function searchIndexesOf(db: Db, name = 'books') {
  const listed: any[] = await db.collection(name).listSearchIndexes().toArray();
  const standing = listed.filter(({ status }) => status !== 'DELETING');
  return Object.fromEntries(standing.map(({ name, type, latestDefinition }) => [name, { type, latestDefinition }]));
}

beforeEach(() => {
  for (const server of [stage.source, stage.destination]) Object.assign(server, USUAL);
});

test('they are built, the verdict waits for them, and a comparison misses one that has gone', async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  await createBooks(source);
  expect(JSON.stringify(await scene.expectExit(0, 'plan'))).toContain('built after the copy: words, near');

  stage.destination.builds = 'BUILDING';
  const run = scene.start('run');
  await scene.until((status) => JSON.stringify(status).includes('is still being built'));
  stage.destination.builds = 'STALE';
  await scene.until((status) => JSON.stringify(status).includes('is STALE, and may yet catch up'));
  stage.destination.builds = 'READY';
  expect(exitedWith(0, await run.exited).verdict).toBe('verified');
  expect(await searchIndexesOf(destination)).toEqual(await searchIndexesOf(source));
  expect(Object.keys(await searchIndexesOf(destination))).toEqual(['words', 'near']);

  await destination.collection('books').dropSearchIndex('near');
  expect(collectionIn(await scene.expectExit(4, 'compare'), 'books').problems.join()).toContain(
    'lacks the vector index near',
  );
  await scene.expectExit(0, 'compare', '--repair');
  expect(await searchIndexesOf(destination)).toEqual(await searchIndexesOf(source));
});

test('on a server without search each is a loss, and the documents arrive', async () => {
  const scene = await stage.scene();
  await createBooks(scene.source);
  const servers = { old: { url: stage.source.url }, new: { url: stage.destination.plain.url } };
  scene.configure({}, { servers });
  const { problems } = (await scene.expectExit(3, 'plan')) as any;
  const names = ['words', 'near'].map((name) => `${scene.name}.books:searchIndex:${name}`);
  expect(problems.flatMap((it: any) => it.loss ?? [])).toEqual(names);
  expect(collectionIn(await scene.expectExit(4, 'run'), 'books').problems).toHaveLength(2);
  await assertIdentical(scene.source, scene.destination);

  scene.configure({ acceptLoss: ['*:searchIndex:*'] }, { servers });
  expect(collectionIn(await scene.expectExit(0, 'run'), 'books').notes.join()).toContain(`Accepted loss ${names[1]}`);
});

test("a failed build and the destination's own definition are losses, and the latter is kept", async () => {
  const scene = await stage.scene();
  await createBooks(scene.source);
  await (await scene.destination.createCollection('books')).createSearchIndex({ name: 'words', definition: DYNAMIC });
  await searchIndexesOf(scene.destination);
  stage.destination.builds = 'FAILED';
  const { problems } = collectionIn(await scene.expectExit(4, 'run'), 'books');
  expect(problems).toEqual([
    expect.stringContaining('words in another way'),
    expect.stringContaining('near is FAILED'),
  ]);
  expect((await searchIndexesOf(scene.destination)).words.latestDefinition).toEqual(DYNAMIC);
});

test('a listing that is refused is a limit of the verdict', async () => {
  const scene = await stage.scene();
  await createBooks(scene.source);
  stage.source.deniesListing = true;
  expect((await scene.expectExit(0, 'run')).verdictLimits?.join()).toMatch(
    /Search indexes on the source .*listSearchIndexes.*books/,
  );
});

test("online, the cut-over follows the source's changes, and nobody else's index is dropped", async () => {
  const scene = await stage.scene();
  const { source, destination } = scene;
  const books = await createBooks(source);
  for (const name of ['doomed', 'adopted']) await createBooks(source, name);
  const run = await stream(scene);
  for (const name of ['books', 'adopted'])
    await destination.collection(name).createSearchIndex({ name: 'theirs', definition: DYNAMIC });
  await books.updateSearchIndex('words', DYNAMIC);
  await books.dropSearchIndex('near');
  await books.createSearchIndex({ ...NEAR, name: 'late' });
  for (const name of ['doomed', 'adopted']) await source.collection(name).drop();
  await waitFor(async () => (await destination.collection('adopted').countDocuments()) === 0);
  await scene.until((status) => status.canCutOver);

  // The changed index answers queries all along, but by its old definition.
  stage.destination.builds = 'BUILDING';
  expect(await refusal(scene, 3, 'cutover', '--timeout', '5')).toContain('is still being built');
  stage.destination.builds = 'READY';
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  const theirs = { type: 'search', latestDefinition: DYNAMIC };
  expect(await searchIndexesOf(destination)).toEqual({ ...(await searchIndexesOf(source)), theirs });
  expect(await collectionNames(destination)).toEqual(['adopted', 'books']);
  expect((await searchIndexesOf(destination, 'adopted')).theirs).toEqual(theirs);
});

test("mongot's own definitions are read, a view's index stays the view's, and no status is not waited for", async () => {
  const scene = await stage.scene();
  for (const server of [stage.source, stage.destination]) server.lists = 'internal';
  await createBooks(scene.source);
  await scene.destination.createCollection('books');
  const recent = await scene.source.createCollection('recent', RECENT);
  await recent.createSearchIndex({ name: 'fresh', definition: DYNAMIC });
  const status = await scene.expectExit(0, 'run');
  expect(collectionIn(status, 'books').notes.join()).toContain('whether it is ready cannot be seen');
  expect(status.verdictLimits?.join() ?? '').not.toContain('Search indexes');
  const owners = await stage.destination.ownersIn(scene.destination.databaseName, 'books');
  expect(owners).toEqual({ words: null, near: null, fresh: 'recent' });
});

test('filled-in defaults are no loss, and an index of unknown owner stays off the view', async () => {
  const scene = await stage.scene();
  stage.destination.lists = 'filled';
  await (await createBooks(scene.source)).createSearchIndex(PREFIX);
  await scene.source.createCollection('recent', RECENT);
  const status = await scene.expectExit(0, 'run');
  expect(collectionIn(status, 'recent').notes.join()).toContain("this view's or its collection's: words, near, prefix");
  expect(status.verdictLimits?.join()).toMatch(/taken to be the collection's.*recent/);
  const owners = await stage.destination.ownersIn(scene.destination.databaseName, 'books');
  expect(owners).toEqual({ words: null, near: null, prefix: null });
  await scene.expectExit(0, 'compare');
  // A new job has forgotten how the destination lists them.
  await scene.expectExit(0, 'run', '--restart');
});

test('synonyms that stay behind are a warning, and failed ones a loss', async () => {
  const scene = await stage.scene();
  const synonyms = [{ name: 'alike', analyzer: 'lucene.standard', source: { collection: 'thesaurus' } }];
  await (await createBooks(scene.source)).createSearchIndex({ name: 'wide', definition: { ...DYNAMIC, synonyms } });
  await scene.source.collection('thesaurus').insertOne({ mappingType: 'equivalent', synonyms: ['book', 'tome'] });
  expect(JSON.stringify(await scene.expectExit(0, 'plan'))).not.toContain('takes synonyms');
  scene.configure({ excludedCollections: ['thesaurus'] });
  expect(JSON.stringify(await scene.expectExit(0, 'plan'))).toContain('wide takes synonyms from thesaurus');
  stage.destination.synonyms = 'FAILED';
  const { problems } = collectionIn(await scene.expectExit(4, 'run'), 'books');
  expect(problems).toEqual([expect.stringContaining('the synonyms of the search index wide are FAILED')]);
});

test('through outages, a vector index that cannot be updated is recreated', async () => {
  const scene = await stage.scene();
  const books = await createBooks(scene.source);
  Object.assign(stage.destination, { flickers: true, updatesVectors: false, lists: 'filled' });
  const run = await stream(scene);
  await books.updateSearchIndex('near', { fields: [{ ...NEAR.definition.fields[0], similarity: 'euclidean' }] });
  await books.updateSearchIndex('words', PREFIX.definition);
  stage.source.flickers = true;
  await scene.expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  for (const server of [stage.source, stage.destination]) Object.assign(server, USUAL);
  expect(await searchIndexesOf(scene.destination)).toEqual(await searchIndexesOf(scene.source));
});
