import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { behindProxy } from '../../support/proxy.js';
import { findingLines, refusal, stream } from '../../support/safety.js';

const stage = useStage();

/** The source's address, behind which no change event names the collection `items`. */
function withoutEvents(): Promise<string> {
  const name = Buffer.from('\x02coll\0\x06\0\0\0items', 'latin1');
  return behindProxy(stage.source, (_, upstream) =>
    upstream.prependListener('data', (reply: Buffer) => {
      for (let at = reply.indexOf(name); at >= 0; at = reply.indexOf(name)) reply.write('z', at + name.length - 1);
    }),
  );
}

test('changes that no event reported are found while streaming, and those in flight are not', async () => {
  const scene = await stage.scene();
  const { name, source, destination, expectExit, until } = scene;
  await seed(source, 'items', 4100, 1);
  await seed(source, 'busy', 50);
  const servers = { old: { url: await withoutEvents() }, new: { url: stage.destination.url } };
  const run = await stream(scene, {}, { servers });

  const [items, busy] = [source.collection<any>('items'), source.collection<any>('busy')];
  let isBusy = true;
  const writes = (async () => {
    for (let n = 0; isBusy; n++) {
      await busy.updateMany({}, { $inc: { group: 1 } });
      await (n % 2 === 0 ? busy.insertOne({ _id: 'job' }) : busy.deleteOne({ _id: 'job' }));
      await new Promise((resolve) => setTimeout(resolve, 50));
    }
  })();
  const changedAt = Date.now();
  await items.updateOne({ _id: 7 }, { $set: { paid: true } });
  await items.deleteMany({ _id: { $in: [8, 4099] } });
  await items.insertOne({ _id: 'new' });
  let falseAlarms = 0;
  await until(
    (status) => {
      const { missing, different, extra } = collectionIn(status, 'busy');
      falseAlarms += missing + different + extra;
      const isFresh = status.observedAt - status.oldestComparisonSeconds! * 1000 > changedAt;
      return isFresh && collectionIn(status, 'items').extra > 0;
    },
    'every document to be compared again',
    240_000,
  ).finally(() => (isBusy = false));
  await writes;
  expect(falseAlarms).toBe(0);
  expect(await findingLines(scene)).toEqual(['items different 7', 'items extra 4099', 'items extra 8']);
  const theirs = destination.collection<any>('items');
  expect(await theirs.countDocuments({ _id: { $in: [8, 4099, 'new'] } })).toBe(3);
  expect(await theirs.countDocuments({ paid: true })).toBe(0);

  expect(await refusal(scene, 3, 'cutover')).toContain(`docferry retry ${name} --recopy ${name}.items`);
  await expectExit(0, 'retry', '--recopy', `${name}.items`);
  const { oldestComparisonSeconds, finishedAt } = await expectExit(0, 'cutover');
  expect(finishedAt! - oldestComparisonSeconds! * 1000).toBeGreaterThan(changedAt - 1000);
  exitedWith(0, await run.exited);
  await assertIdentical(source, destination);
}, 300_000);
