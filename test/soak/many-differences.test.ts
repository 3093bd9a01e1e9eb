import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { exitedWith, seed, useStage } from '../support/migration.js';
import type { Running } from '../support/process.js';

const stage = useStage({ source: { cacheGigabytes: 1 }, destination: { cacheGigabytes: 1 } });

/** A process that kept a million differences would die under these limits. */
const withHeapOf = (megabytes: number) => ({ env: { NODE_OPTIONS: `--max-old-space-size=${megabytes}` } });

async function peakMegabytes(running: Running): Promise<number> {
  let peak = 0;
  const sampler = setInterval(() => {
    if (running.hasExited || process.platform !== 'linux') return;
    const kilobytes = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${running.pid}/status`, 'utf8'))?.[1];
    peak = Math.max(peak, Number(kilobytes ?? 0) / 1024);
  }, 100);
  await running.exited;
  clearInterval(sampler);
  return Math.round(peak);
}

test.each([100_000, 1_000_000])('%i differences go to the store, and can all be streamed', async (count) => {
  const { name, source, workspace } = await stage.scene();
  await seed(source, 'items', count);
  const compare = workspace.spawn(['compare', 'migration.json', '--json'], withHeapOf(192));
  const comparing = await peakMegabytes(compare);
  expect(exitedWith(4, await compare.exited).collections[0]!.missing).toBe(count);

  const report = workspace.spawn(['report', 'migration.json', '--differences', '--job', 'compare'], withHeapOf(64));
  const reporting = await peakMegabytes(report);
  expect((await report.exited).stdout.split('\n').length - 1).toBe(count);
  const { historyLength } = await stage.temporal.client.workflow.getHandle(`${name}:compare`).describe();
  console.log(
    `${count} differences: compare peaked at ${comparing} MB with ${historyLength} events, report at ${reporting} MB.`,
  );
});
