import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import { expect, test } from 'vitest';
import { exitedWith, useStage } from '../support/migration.js';
import { assertIdentical } from '../support/oracle.js';

const ROOMY = { cacheGigabytes: 2 };
const stage = useStage({ source: ROOMY, destination: ROOMY });
const IDLE_SECONDS = 30;
/** Temporal ends a workflow at 51,200 events or 50 MB. */
const SAFE_HISTORY = { events: 25_000, bytes: 25 * 2 ** 20 };

async function createCollections(db: Db, count: number): Promise<void> {
  const names = Array.from({ length: count }, (_, index) => `c${index}`).values();
  const lane = async () => {
    for (const name of names) await db.collection(name).insertMany([{ name }, { name, second: true }]);
  };
  await Promise.all(Array.from({ length: 8 }, lane));
}

async function expectSafeHistories(name: string): Promise<string> {
  const longest = { events: 0, bytes: 0 };
  const query = `TaskQueue="docferry-${name}" AND WorkflowType!="collection"`;
  for await (const { workflowId, runId } of stage.temporal.client.workflow.list({ query })) {
    const { historyLength, historySize = 0 } = await stage.temporal.client.workflow
      .getHandle(workflowId, runId)
      .describe();
    longest.events = Math.max(longest.events, historyLength);
    longest.bytes = Math.max(longest.bytes, historySize);
  }
  expect(longest.events).toBeGreaterThan(0);
  expect(longest.events).toBeLessThan(SAFE_HISTORY.events);
  expect(longest.bytes).toBeLessThan(SAFE_HISTORY.bytes);
  return `the longest history has ${longest.events} events and ${(longest.bytes / 2 ** 20).toFixed(1)} MB`;
}

/** User and system time, which Linux counts in hundredths of a second. */
function cpuSeconds(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

test('500 collections online', async () => {
  const { name, source, destination, configure, start, until, expectExit } = await stage.scene();
  await createCollections(source, 500);
  configure({}, { mode: 'online' });
  const run = start('run');
  await until((status) => status.canCutOver, 'the copy', 600_000);

  if (process.platform === 'linux') {
    await sleep(10_000);
    const processes = {
      docferry: run.pid,
      Temporal: stage.temporal.pid,
      source: stage.source.pid,
      destination: stage.destination.pid,
    };
    const before = Object.values(processes).map(cpuSeconds);
    await sleep(IDLE_SECONDS * 1000);
    const shares = Object.entries(processes).map(
      ([label, pid], index) => `${label} ${((cpuSeconds(pid) - before[index]!) / IDLE_SECONDS).toFixed(3)}`,
    );
    console.log(`Cores used while idle: ${shares.join(', ')}.`);
  }
  for (let index = 0; index < 500; index++) await source.collection(`c${index}`).insertOne({ streamed: true });
  const started = performance.now();
  await expectExit(0, 'cutover');
  const seconds = ((performance.now() - started) / 1000).toFixed(1);
  expect(exitedWith(0, await run.exited).collections).toHaveLength(500);
  await assertIdentical(source, destination);
  console.log(`500 collections: cut-over took ${seconds} s; ${await expectSafeHistories(name)}.`);
});

test('2,500 collections offline', async () => {
  const { name, source, destination, expectExit } = await stage.scene();
  await createCollections(source, 2500);
  const started = performance.now();
  expect((await expectExit(0, 'run')).collections).toHaveLength(2500);
  const seconds = Math.round((performance.now() - started) / 1000);
  await assertIdentical(source, destination);
  console.log(`2,500 collections took ${seconds} s; ${await expectSafeHistories(name)}.`);
});
