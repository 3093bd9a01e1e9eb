import { expect, test } from 'vitest';
import { toRaw } from '../../../../src/bson/build.js';
import type { SearchIndex } from '../../../../src/mongo/catalog/search-indexes.js';
import { compareSearchIndexes } from '../../../../src/mongo/schema/search-comparison.js';

const TARGET: any = { task: { acceptLoss: [] }, details: { source: { database: 'shop', collection: 'books' } } };
const READY: SearchIndex = {
  name: 'words',
  type: 'search',
  definition: toRaw({}),
  status: 'READY',
  synonymStatus: '',
  isReady: true,
  owner: 'unstated',
};
const KNOWN = { equality: { holds: () => Promise.resolve(true) }, isOurs: () => Promise.resolve(false) };

test.each<[Partial<SearchIndex>, Partial<SearchIndex>, string[]]>([
  [{}, { synonymStatus: 'BUILDING' }, ['building']],
  [{}, { synonymStatus: 'FAILED' }, ['losses']],
  [{ synonymStatus: 'FAILED' }, { synonymStatus: 'FAILED' }, []],
  [{}, { status: 'STALE', isReady: false }, ['stale']],
  [{}, { status: '', isReady: null }, ['notes']],
  [{}, { owner: 'shared' }, ['losses']],
])('%j at the source and %j at the destination give %j', async (source, destination, expected) => {
  const found = await compareSearchIndexes(TARGET, [{ ...READY, ...source }], [{ ...READY, ...destination }], KNOWN);
  expect(Object.entries(found).flatMap(([kind, list]) => (list.length > 0 ? [kind] : []))).toEqual(expected);
});
