import { expect, test } from 'vitest';
import { isAnotherDestination, isSameDestination } from '../../../../src/mongo/job/destination-identity.js';

test.each<[string, object, object | null, boolean, boolean]>([
  ['the same UUID', { destinationKind: 'collection', destinationUuid: 'a' }, { uuid: 'a' }, false, true],
  ['recreated', { destinationKind: 'collection', destinationUuid: 'a' }, { uuid: 'b' }, true, false],
  ['dropped', { destinationKind: 'collection', destinationUuid: 'a' }, null, true, false],
  ['not created yet', { destinationKind: null, destinationUuid: null }, null, false, false],
  ['a record of format 1', { destinationKind: 'collection' }, { uuid: 'b' }, false, true],
])('a destination: %s', (_, details: any, now: any, another, same) => {
  expect([isAnotherDestination(details, now), isSameDestination(details, now)]).toEqual([another, same]);
});
