import { serialize } from 'bson';
import { expect, test } from 'vitest';
import { placesWrittenBy } from '../../../../src/mongo/cutover/running-writes.js';

const placesOf = (operation: object) =>
  placesWrittenBy(Buffer.from(serialize(operation))).map((it) => `${it.database}.${it.collection ?? '*'}`);
const running = (command: object) => ({
  client: 'app',
  op: 'command',
  ns: 'a.$cmd',
  command: { ...command, $db: 'a' },
});
const ending = (stage: object) => ({ aggregate: 'c', pipeline: [{ $match: {} }, stage] });

test.each<[object, string[]]>([
  [{ insert: 'c' }, ['a.c']],
  [{ findAndModify: 'c', update: {} }, ['a.c']],
  [{ update: 'system.buckets.c' }, ['a.c']],
  [{ insert: 'tmp.agg_out.1' }, ['a.*']],
  [ending({ $out: 'd' }), ['a.d']],
  [ending({ $out: { db: 'b', coll: 'd' } }), ['b.d']],
  [ending({ $merge: { into: 'd' } }), ['a.d']],
  [ending({ $merge: { into: { db: 'b', coll: 'd' } } }), ['b.d']],
  [{ mapReduce: 'c', out: { merge: 'd', db: 'b' } }, ['b.d']],
  [{ bulkWrite: 1, nsInfo: [{ ns: 'b.c' }, { ns: 'b.d' }] }, ['b.c', 'b.d']],
  [{ renameCollection: 'b.c', to: 'b.d' }, ['b.c', 'b.d']],
  [{ dropDatabase: 1 }, ['a.*']],
  [ending({ $count: 'n' }), []],
  [{ mapReduce: 'c', out: { inline: 1 } }, []],
  [{ createIndexes: 'c' }, []],
])('%j writes to %j', (command, places) => {
  expect(placesOf(running(command))).toEqual(places);
});

test("a statement and a cursor's first command count, and the server's own work does not", () => {
  expect(placesOf({ client_s: 'router', op: 'update', ns: 'a.c', command: {} })).toEqual(['a.c']);
  const cursor = { originatingCommand: running(ending({ $merge: 'd' })).command };
  expect(placesOf({ client: 'app', op: 'getmore', ns: 'a.c', command: { getMore: 1 }, cursor })).toEqual(['a.d']);
  expect(placesOf({ desc: 'TTLMonitor', op: 'remove', ns: 'a.c' })).toEqual([]);
});
