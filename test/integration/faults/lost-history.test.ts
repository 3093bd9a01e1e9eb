import { expect, test } from 'vitest';
import { seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';

// The oplog is trimmed only up to a checkpoint, so checkpoints must be frequent too.
const stage = useStage({ source: { args: ['--oplogSize', '1', '--syncdelay', '1'] } });

test('lost oplog history blocks the cut-over until retry --recopy has repaired the gap', async () => {
  const { source, destination, configure, start, until, expectExit } = await stage.scene();
  for (const collection of ['items', 'doomed']) await seed(source, collection, 100);
  configure({}, { mode: 'online', quietSeconds: 1 });
  const first = start('run');
  await until((status) => status.canCutOver);
  first.signal('SIGINT');
  await first.exited;

  await source.collection('items').deleteMany({ group: 1 });
  await source.collection('items').updateMany({ group: 2 }, { $set: { unseen: true } });
  await source.collection('doomed').drop();
  await seed(source, 'unseen', 10);
  const { operationTime } = await source.command({ ping: 1 });
  const { client } = stage.source;
  await waitFor(async () => {
    await client
      .db('noise')
      .collection('filler')
      .insertOne({ data: Buffer.alloc(500_000) });
    return (await client.db('local').collection('oplog.rs').findOne())!.ts.greaterThan(operationTime);
  });

  start('run');
  expect((await until((status) => status.phase === 'blocked')).cutoverBlockers.join()).toContain('retry --recopy');
  expect(JSON.stringify(await expectExit(3, 'cutover'))).toContain('oplog');
  await expectExit(0, 'retry', '--recopy', `${source.databaseName}.items`);
  await expectExit(0, 'cutover');
  await assertIdentical(source, destination);
});
