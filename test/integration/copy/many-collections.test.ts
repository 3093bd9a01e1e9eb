// From 20 brief collections on, each child first tries its collection within its own workflow task.
import type { Db } from 'mongodb';
import { expect, test } from 'vitest';
import { type Scene, seed, useStage } from '../../support/migration.js';
import { assertIdentical, waitFor } from '../../support/oracle.js';
import { holdNextRequest } from '../../support/sickness.js';

const stage = useStage();
const NAMES = Array.from({ length: 24 }, (_, index) => `c${index}`);

async function sceneOfMany(): Promise<Scene> {
  const scene = await stage.scene();
  for (const [index, name] of NAMES.entries()) {
    await seed(scene.source, name, 1 + index);
    if (index % 4 === 0) await scene.source.collection(name).createIndex({ 'nested.n': 1 }, { unique: true });
  }
  return scene;
}

async function untilCreated(destination: Db): Promise<void> {
  await waitFor(async () => (await destination.listCollections().toArray()).length > 0, { intervalMs: 20 });
}

/** How each child has ended, with the message of a failure. */
async function endsOfChildren(name: string): Promise<string[]> {
  const { events } = await stage.temporal.client.workflow.getHandle(name).fetchHistory();
  return events!.flatMap((it) =>
    it.childWorkflowExecutionCompletedEventAttributes
      ? 'completed'
      : (it.childWorkflowExecutionFailedEventAttributes?.failure?.message ?? []),
  );
}

test('each keeps its child, and one that is blocked holds up no other', async () => {
  const { name, source, destination, expectExit } = await sceneOfMany();
  await destination.collection<any>('c7').insertOne({ _id: 3, theirs: true });
  const blocked = await expectExit(1, 'run');
  const unfinished = blocked.collections.filter(({ phase }) => phase !== 'completed');
  expect(unfinished).toMatchObject([{ source: `${name}.c7`, phase: 'blocked' }]);
  const ends = await endsOfChildren(name);
  expect(ends).toHaveLength(NAMES.length);
  const { message, remedy } = unfinished[0]!.fault!;
  expect(ends.filter((it) => it !== 'completed')).toEqual([`${message} ${remedy}`]);

  await destination.collection<any>('c7').deleteOne({ _id: 3 });
  expect((await expectExit(0, 'run')).verdict).toBe('verified');
  await assertIdentical(source, destination);
});

test.each(['SIGKILL', 'SIGINT'] as const)(
  'after %s among many small collections, the same command carries on',
  async (signal) => {
    const { name, source, destination, start, expectExit } = await sceneOfMany();
    await holdNextRequest(stage.destination, { command: 'insert', namespace: `${name}.c23`, milliseconds: 4000 });
    const run = start('run');
    await untilCreated(destination);
    run.signal(signal);
    expect((await run.exited).code).toBe(signal === 'SIGINT' ? 130 : null);
    const status = await expectExit(0, 'run');
    expect(status.collections.map(({ copied }) => copied).sort((a, b) => a - b)).toEqual(NAMES.map((_, it) => 1 + it));
    await assertIdentical(source, destination);
  },
);

test('an abort among many small collections ends the job', async () => {
  const { name, destination, start, expectExit, status } = await sceneOfMany();
  await holdNextRequest(stage.destination, { command: 'insert', namespace: `${name}.c23`, milliseconds: 20_000 });
  const run = start('run');
  await untilCreated(destination);
  await expectExit(0, 'abort');
  await run.exited;
  expect(await status()).toMatchObject({ phase: 'aborted', verdict: null, running: false });
});
