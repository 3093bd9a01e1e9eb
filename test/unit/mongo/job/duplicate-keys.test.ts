import { expect, test } from 'vitest';
import { encode, toRaw } from '../../../../src/bson/build.js';
import { DuplicateKeys } from '../../../../src/mongo/job/mapped-document.js';

const CLUSTER: any = { server: { capabilities: { topology: 'sharded cluster' } } };

function repeatedIn(duplicates: DuplicateKeys, ...pages: (number | bigint)[][]): string[][] {
  return pages.map((keys) =>
    duplicates.among({ documents: () => keys.map((_id) => encode({ _id })) }).map(({ key }) => key),
  );
}

test('a scan finds a repeated key within a page, across two pages, and across a checkpoint', () => {
  const scan = new DuplicateKeys(CLUSTER, { inKeyOrder: true, after: toRaw(1) });
  expect(repeatedIn(scan, [1, 2], [3, 3, 3, 4], [4, 5], [6])).toEqual([['1'], ['3'], ['4'], []]);
});

test('a lookup finds one in any order, and as a number of another type', () => {
  expect(repeatedIn(new DuplicateKeys(CLUSTER, { inKeyOrder: false }), [7n, 2], [3], [7])).toEqual([[], [], ['7']]);
});
