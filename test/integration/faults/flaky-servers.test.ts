import { expect, test } from 'vitest';
import { collectionIn, exitedWith, type Scene, seed, useStage } from '../../support/migration.js';
import { assertIdentical } from '../../support/oracle.js';
import { stream } from '../../support/safety.js';
import { failRequests } from '../../support/sickness.js';

const stage = useStage();
const LOST_CONNECTION = { closeConnection: true };

async function failBothSides(share: number, how: object) {
  const cures = await Promise.all([stage.source, stage.destination].map((server) => failRequests(server, share, how)));
  return () => Promise.all(cures.map((cure) => cure()));
}

/** The activities of a job and its children that had to be attempted again. */
async function retriedActivities({ name }: Scene): Promise<string[]> {
  const { workflow } = stage.temporal.client;
  const eventsOf = async (id: string) => (await workflow.getHandle(id).fetchHistory()).events!;
  const parent = await eventsOf(name);
  const children = parent.flatMap(
    (it) => it.childWorkflowExecutionStartedEventAttributes?.workflowExecution?.workflowId ?? [],
  );
  const started = [parent, ...(await Promise.all(children.map(eventsOf)))]
    .flat()
    .flatMap((it) => it.activityTaskStartedEventAttributes ?? []);
  expect(started.length).toBeGreaterThan(5);
  // Only a fault of docferry's has details: a heartbeat that a busy machine let time out has none.
  return started.flatMap(({ lastFailure }) => (lastFailure?.applicationFailureInfo ? lastFailure.message! : []));
}

test.each([
  ['one request in twenty loses its connection', 0.05, LOST_CONNECTION],
  ['a third are throttled', 1 / 3, { errorCode: 16500 }],
  // The write takes effect, and only then is reported as failed.
  [
    'one write in five is not acknowledged',
    0.2,
    { failCommands: ['insert', 'update'], writeConcernError: { code: 91, errmsg: 'shutting down' } },
  ],
])('when %s, no activity fails and the counts are exact', async (_, share, how) => {
  const scene = await stage.scene();
  const { source, destination, configure, expectExit } = scene;
  await seed(source, 'large', 51_000, 1);
  await source.createCollection('capped', { capped: true, size: 1_000_000 });
  await source
    .collection<any>('capped')
    .insertMany(Array.from({ length: 5000 }, (_, n) => ({ _id: (n * 7919) % 5000 })));
  await source.collection('large').createIndex({ 'nested.n': 1 }, { unique: true });
  configure({ batchCount: 200, partitionSizeMB: 8 });

  const cure = await failBothSides(share, how);
  const status = await expectExit(0, 'run');
  await cure();
  await assertIdentical(source, destination);
  expect(collectionIn(status, 'large')).toMatchObject({ copied: 51_000, checked: 51_000, verdict: 'verified' });
  expect(collectionIn(status, 'capped')).toMatchObject({ copied: 5000, verdict: 'verified' });
  expect(await retriedActivities(scene)).toEqual([]);
});

test('changes arrive and the cut-over passes while connections keep being lost', async () => {
  const scene = await stage.scene();
  const { source, destination, expectExit, until } = scene;
  await seed(source, 'items', 3000);
  const run = await stream(scene, {}, { streamingBatchSize: 20 });
  await expectExit(0, 'pause');
  await source.collection('items').updateMany({ group: { $lt: 3 } }, { $set: { changed: true } });
  await source.collection('items').deleteMany({ group: 6 });

  const cure = await failBothSides(0.05, LOST_CONNECTION);
  await expectExit(0, 'resume');
  await until((status) => status.changesApplied >= 1715 && status.canCutOver);
  await expectExit(0, 'cutover');
  exitedWith(0, await run.exited);
  await cure();
  await assertIdentical(source, destination);
});
