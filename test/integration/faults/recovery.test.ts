import { expect, test } from 'vitest';
import { collectionIn, exitedWith, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';

const stage = useStage();
const DOCUMENTS = 80_000;

async function insertsSeen(): Promise<number> {
  return (await stage.destination.client.db('admin').command({ serverStatus: 1 })).opcounters.insert;
}

async function childrenOf(name: string) {
  const { workflow } = stage.temporal.client;
  const { pendingChildren } = (await workflow.getHandle(name).describe()).raw;
  return Promise.all(pendingChildren!.map(({ workflowId }) => workflow.getHandle(workflowId!).describe()));
}

test('the same command finishes the job after everything was killed, repeating little', async () => {
  const { source, destination, configure, start, workspace } = await stage.scene({ embeddedTemporal: true });
  await seed(source, 'items', DOCUMENTS);
  const capped = await source.createCollection<any>('capped', { capped: true, size: 2 ** 24 });
  await capped.insertMany(Array.from({ length: 30_000 }, (_, n) => ({ _id: (n * 7919) % 30_011 })));
  configure({ partitionSizeMB: 4 }, { docsPerSecond: 8000 });
  const before = await insertsSeen();
  start('run');
  await waitFor(async () => (await destination.collection('items').estimatedDocumentCount()) > DOCUMENTS / 2);
  await workspace.killEverything();

  const resumed = start('run');
  await waitFor(() => workspace.embeddedServer());
  await workspace.run(['throttle', '--docs-per-second', '0']);
  const status = exitedWith(0, await resumed.exited);
  await assertIdentical(source, destination);
  expect(status.collections.map(({ copied }) => copied)).toEqual([30_000, DOCUMENTS]);
  // Starting again from nothing would repeat more than half of the documents.
  expect((await insertsSeen()) - before - DOCUMENTS - 30_000).toBeLessThan(DOCUMENTS / 3);
});

test('a run outlives SIGKILL of either server', async () => {
  const { source, destination, configure, start } = await stage.scene();
  await seed(source, 'items', DOCUMENTS);
  await stage.source.client.db('admin').command({ fsync: 1 });
  configure({ partitionSizeMB: 4 }, { docsPerSecond: 20_000 });
  const run = start('run');
  for (const [server, share] of [
    [stage.source, 0.1],
    [stage.destination, 0.5],
  ] as const) {
    await waitFor(async () => (await destination.collection('items').estimatedDocumentCount()) > DOCUMENTS * share);
    await server.restart();
  }
  expect(collectionIn(exitedWith(0, await run.exited), 'items')).toMatchObject({
    copied: DOCUMENTS,
    checked: DOCUMENTS,
  });
  await assertIdentical(source, destination);
});

test('a blocked collection keeps its checkpoints, and a range that keeps timing out is split', async () => {
  const { name, source, destination, configure, start, expectExit } = await stage.scene();
  await seed(source, 'items', DOCUMENTS);
  const [batchCount, pageDocuments] = [125, 2000];
  configure({ partitionSizeMB: 1000, batchCount });
  const failInserts = (mode: object | string, errorCode?: number) =>
    stage.destination.client.db('admin').command({
      configureFailPoint: 'failCommand',
      mode,
      data: { failCommands: ['insert'], namespace: `${name}.items`, errorCode },
    });
  await failInserts({ skip: (16 * pageDocuments) / batchCount }, 14031);
  const { copied, phase } = collectionIn(await expectExit(1, 'run'), 'items');
  expect([phase, copied >= 15 * pageDocuments && copied < DOCUMENTS]).toEqual(['blocked', true]);

  const before = await insertsSeen();
  await failInserts('alwaysOn', 50);
  const run = start('run');
  await waitFor(
    async () => {
      for (const { workflowId } of await childrenOf(name)) {
        const { events } = await stage.temporal.client.workflow.getHandle(workflowId).fetchHistory();
        if (events!.some((it) => it.activityTaskScheduledEventAttributes?.activityType?.name === 'divideRange'))
          return true;
      }
    },
    { intervalMs: 500 },
  );
  await failInserts('off');
  expect(collectionIn(exitedWith(0, await run.exited), 'items').copied).toBe(DOCUMENTS);
  // As the failpoint lifts, each of the four running ranges may land a page behind a failed one, and sends it again.
  expect((await insertsSeen()) - before).toBeLessThan(DOCUMENTS - copied + 4 * pageDocuments + 1000);
  await assertIdentical(source, destination);
});

test('what remains of one long range is split when slots are idle', async () => {
  const { name, source, destination, configure, start, expectExit } = await stage.scene();
  await seed(source, 'items', DOCUMENTS);
  configure({ partitionSizeMB: 1000 }, { docsPerSecond: 1000 });
  const run = start('run', '--no-verify');
  await waitFor(async () => (await childrenOf(name)).some(({ raw }) => raw.pendingActivities!.length >= 4), {
    intervalMs: 500,
  });
  await expectExit(0, 'throttle', '--docs-per-second', '0');
  expect(collectionIn(exitedWith(0, await run.exited), 'items').copied).toBe(DOCUMENTS);
  await assertIdentical(source, destination);
});
