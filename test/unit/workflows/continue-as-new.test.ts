import { expect, test } from 'vitest';
import type { Range } from '../../../src/job/stages.js';
import { activityWaits, useFakeJobs } from '../../support/fake-job.js';
import { waitFor } from '../../support/wait-for.js';

const startJob = useFakeJobs(40);

test('a migration waits for its children, and hands its controls and a waiting cut-over to the next run', async () => {
  let copied = false;
  const job = await startJob({
    online: true,
    activities: (_, usual) => ({
      runStage: (request) => activityWaits(() => copied).then(() => usual.runStage(request)),
    }),
  });
  await job.workflow.signal('cutover', { requestId: 'early' });
  for (let rate = 1; rate <= 8; rate++) {
    await job.workflow.signal('throttle', rate);
    await waitFor(() => job.calls('storeControls').at(-1)?.args[1].docsPerSecond === rate);
  }
  await job.workflow.signal('pause');
  const [first, ...later] = await job.histories();
  expect([first.events!.length > 40, later]).toEqual([true, []]);

  copied = true;
  await waitFor(async () => (await job.histories()).length > 1);
  expect(await job.untilControls(({ lastCutover }) => lastCutover)).toMatchObject({
    paused: true,
    docsPerSecond: 8,
    lastCutover: { requestId: 'early', reasons: [expect.stringContaining('paused')] },
  });
  await waitFor(() => job.calls('captureChanges').length > 1 && job.calls('applyChanges').length > 1);
  await job.workflow.signal('resume');
  await job.workflow.signal('cutover');
  expect(await job.workflow.result()).toMatchObject({ phase: 'completed', docsPerSecond: 8 });
  expect([job.calls('startJob').length, job.calls('runStage').length]).toEqual([1, 1]);
});

test('a collection saves its checkpoints before it continues as new, and no slice is done twice or lost', async () => {
  const SLICES = 15;
  const WORKING = { state: 'working', stage: 'copy', fault: null, verdict: null } as const;
  let ranges: Range[] = [{ id: '0', span: SLICES, tally: {} }];
  let total: unknown;
  const job = await startJob({
    activities: (_, usual) => ({
      runStage: async (request) => {
        const open = { stage: 'copy', step: 1, ranges, slots: 1 } as const;
        return total ? usual.runStage(request) : { ...WORKING, open };
      },
      runRange: async ({ range }) => {
        const rest = {
          ...range,
          span: (range.span as number) - 1 || null,
          tally: { read: (range.tally.read ?? 0) + 1 },
        };
        return { range: rest, slots: 1, fault: null, tooSlow: false };
      },
      saveState: async ({ events: [event] }) => {
        if (event?.type === 'rangesStopped') ranges = event.ranges;
        if (event?.type === 'stageDone') total = event.tally;
        return WORKING;
      },
    }),
  });
  await job.workflow.result();
  expect(job.calls('saveState').length).toBeGreaterThan(2);
  expect([total, job.calls('runRange').length]).toEqual([{ read: SLICES }, SLICES]);
});
