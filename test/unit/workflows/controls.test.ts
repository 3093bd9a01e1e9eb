import { expect, test } from 'vitest';
import { planningStatus } from '../../../src/job/status.js';
import { activityWaits, useFakeJobs } from '../../support/fake-job.js';

const startJob = useFakeJobs();

test('a signal with odd input is ignored and noted, and changes no limit', async () => {
  const job = await startJob({ online: true });
  await job.workflow.signal('throttle', 500);
  const odd = {
    abort: ['no'],
    throttle: [null, 'fast', -1, '', true, [], {}, { docsPerSecnd: 5 }, { docsPerSecond: 'x' }],
    retry: ['orders', { recopy: 'orders' }, { recopy: [1] }, { flows: [null] }],
    cutover: ['now', { timeoutSeconds: 'soon' }, { blockWrites: 'yes' }, { blockwrites: true }],
    cutOver: [undefined],
  };
  for (const [name, inputs] of Object.entries(odd)) for (const input of inputs) await job.workflow.signal(name, input);

  expect(await job.controls()).toMatchObject({ docsPerSecond: 500, cutoverRequested: false, lastCutover: null });
  const { notes } = await job.workflow.query<{ notes: string[] }>('status');
  expect(notes).toEqual(
    ['abort', 'throttle', 'retry', 'cutover', 'unknown name'].map((it) => expect.stringContaining(it)),
  );
  await job.workflow.signal('cutover');
  expect(await job.workflow.result()).toMatchObject({ phase: 'completed' });
  expect(job.calls('retryJob')).toEqual([]);
});

test('a cut-over is refused at its deadline although the store never answers', async () => {
  const job = await startJob({
    online: true,
    activities: () => ({ startJob: () => activityWaits(() => false) as Promise<never> }),
  });
  await job.workflow.signal('cutover', { requestId: 'r', timeoutSeconds: 0.2 });
  const { lastCutover } = await job.untilControls((state) => state.lastCutover);
  expect(lastCutover).toMatchObject({ requestId: 'r', accepted: false });
});

test.each([
  ['verified', 'COMPLETED'],
  ['counted', 'FAILED'],
  ['differences', 'FAILED'],
] as const)('with failUnlessVerified, the verdict %s leaves the workflow %s', async (verdict, state) => {
  const job = await startJob({
    input: { failUnlessVerified: true },
    activities: (_, usual) => ({ recordResult: async (ref) => ({ ...(await usual.recordResult(ref)), verdict }) }),
  });
  const failure = await job.workflow.result().then(
    () => undefined,
    (error) => error.cause.type,
  );
  expect((await job.workflow.describe()).status.name).toBe(state);
  expect(failure).toBe(state === 'FAILED' ? 'NotVerified' : undefined);
});

test('the current details give the phase, the lag and what blocks the cut-over', async () => {
  const status = { ...planningStatus({ name: 'shop', kind: 'migrate' }, true), collectionsOmitted: 0 };
  const job = await startJob({ online: true });
  const shown = { ...status, phase: 'streaming', cutoverBlockers: ['[a](b) in my_db is blocked.'] };
  for (const report of ['junk', { status: 1 }, { status: shown, freshSeconds: 60 }])
    await job.workflow.signal('progress', report);
  const details = await job.details();
  expect(details).toContain('**Phase:** streaming');
  expect(details).toContain('**Lag:** not known');
  expect(details).toMatch(/Before cut-over[^]*in my_db is blocked/);
  expect(details).not.toContain('[a](b)');
});
