import { isDeepStrictEqual } from 'node:util';
import type { Db } from 'mongodb';
import { fingerprint } from '../../test/support/oracle.js';
import type { Dataset } from './datasets.js';

/** The collections whose `dbHash`, count, options or indexes are not as expected. */
export async function differingCollections(db: Db, expected: Dataset['expected'], indexes = true): Promise<string[]> {
  const actual = await fingerprint(db);
  const names = new Set([...Object.keys(expected), ...Object.keys(actual)]);
  const ignored = indexes ? {} : { indexes: null };
  return [...names].filter((name) => {
    return !isDeepStrictEqual({ ...actual[name], ...ignored }, { ...expected[name], ...ignored });
  });
}

export async function checkCopy(db: Db, expected: Dataset['expected'], indexes = true): Promise<void> {
  const differing = await differingCollections(db, expected, indexes);
  if (differing.length > 0) throw new Error(`the copy differs in ${differing.slice(0, 5).join(', ')}`);
}
