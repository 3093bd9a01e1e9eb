import { ApplicationFailure } from '@temporalio/common';
import { describe, expect, test } from 'vitest';
import { ACCEPTED, activityWaits, type FakeJobOptions, useFakeJobs } from '../../support/fake-job.js';
import { waitFor } from '../../support/wait-for.js';

const startJob = useFakeJobs();
const FAULT = { passing: false, timedOut: false, message: 'No primary.', remedy: 'Elect one.' };

/** A job whose copy lasts until the test ends it. */
async function startSlowCopy(options: FakeJobOptions = {}) {
  let copied = false;
  const job = await startJob({
    ...options,
    activities: (_, usual) => ({
      runStage: (request) => activityWaits(() => copied).then(() => usual.runStage(request)),
    }),
  });
  await waitFor(() => job.calls('runStage').length > 0);
  return { ...job, finishCopy: () => (copied = true) };
}

describe('an offline job', () => {
  test('copies each collection, and earns its verdict last', async () => {
    const job = await startJob({ collections: ['orders', 'users'] });
    expect(await job.workflow.result()).toMatchObject({ phase: 'completed' });
    expect(job.calls('runStage').map(({ args }) => args[0].collectionId)).toEqual(
      expect.arrayContaining(['orders', 'users']),
    );
    expect(job.activitiesCalled().filter((name) => name !== 'watch')).toEqual([
      'startJob',
      'runStage',
      'closingCheck',
      'recordResult',
    ]);
  });

  test('stalls on a blocked collection without a closing check, until a retry', async () => {
    let fixed = false;
    const job = await startJob({
      activities: (store, usual) => ({
        runStage: async (request) => {
          if (fixed) return usual.runStage(request);
          store.collections.set('orders', 'blocked');
          return { state: 'blocked', stage: 'copy', verdict: null, fault: FAULT };
        },
      }),
    });
    await job.untilControls(({ stalled }) => stalled);
    expect(await job.workflow.query('status')).toMatchObject({ phase: 'blocked' });
    expect(job.calls('closingCheck')).toEqual([]);
    fixed = true;
    const args = [{ recopy: ['shop.orders'] }];
    expect(await job.workflow.executeUpdate('retry', { args })).toEqual({ reopened: ['orders'], refusal: null });
    expect(await job.workflow.result()).toMatchObject({ phase: 'completed', stalled: false });
    expect(job.calls('retryJob')[0].args[1]).toEqual({ recopy: ['shop.orders'], flows: [] });
  });

  test('gives a source that keeps changing three closing checks, and three more after a retry', async () => {
    const job = await startJob({
      activities: (store) => ({
        closingCheck: async (_job, { lastRound }) => {
          if (lastRound) return { outcome: 'refused', reasons: ['It keeps changing.'] };
          store.collections.set('orders', 'pending');
          return { outcome: 'not-ready' };
        },
      }),
    });
    await job.untilControls(({ stalled }) => stalled);
    await job.workflow.signal('retry');
    await job.untilControls(({ stalled }) => stalled);
    expect(job.calls('closingCheck').map(({ args }) => args[1].lastRound)).toEqual([
      false,
      false,
      true,
      false,
      false,
      true,
    ]);
    expect(job.calls('recordResult')).toEqual([]);
  });

  test('refuses a cut-over at once, and carries on', async () => {
    const job = await startSlowCopy();
    await job.workflow.signal('cutover', { requestId: 'r' });
    const { lastCutover } = await job.untilControls(({ lastCutover }) => lastCutover);
    expect(lastCutover).toEqual({ requestId: 'r', accepted: false, reasons: [expect.stringContaining('offline')] });
    job.finishCopy();
    expect(await job.workflow.result()).toMatchObject({ phase: 'completed' });
  });
});

describe('a cut-over', () => {
  test('that comes early waits for the copy, and takes the place of the applier', async () => {
    const job = await startSlowCopy({ online: true });
    await job.workflow.signal('cutover', { requestId: 'early', blockWrites: true });
    expect(await job.controls()).toMatchObject({ cutoverRequested: true, cuttingOver: false });
    expect(job.calls('cutoverStep')).toEqual([]);
    job.finishCopy();
    expect(await job.workflow.result()).toMatchObject({ lastCutover: { requestId: 'early', accepted: true } });
    expect(job.calls('cutoverStep').map(({ args }) => `${args[1].memory} > ${args[1].step}`)).toEqual([
      ...['null > prepare', 'prepare > block', 'block > data', 'data > constraints', 'constraints > close'],
    ]);
    expect(job.calls('undoCutover')).toEqual([]);
    expect(job.calls('applyChanges').map(({ ended }) => ended)).toEqual([true]);
  });

  test('whose time runs out during the copy is refused, and is not tried later', async () => {
    const job = await startSlowCopy({ online: true });
    await job.workflow.signal('cutover', { timeoutSeconds: 0.1 });
    const { lastCutover } = await job.untilControls(({ lastCutover }) => lastCutover);
    expect(lastCutover?.reasons[0]).toContain('The time ran out');
    job.finishCopy();
    await waitFor(() => job.calls('runStage')[0]?.ended);
    expect(await job.controls()).toMatchObject({ cutoverRequested: false, cuttingOver: false });
    expect(job.calls('cutoverStep')).toEqual([]);
  });

  test('that is put off is tried again, and one that fails is refused and leaves changes being applied', async () => {
    const outcomes = [
      async () => ({ outcome: 'not-ready' }) as const,
      () => Promise.reject(ApplicationFailure.create({ nonRetryable: true, details: [FAULT] })),
      async () => ACCEPTED,
    ];
    const job = await startJob({ online: true, activities: () => ({ cutoverStep: () => outcomes.shift()!() }) });
    await job.workflow.signal('cutover');
    const { lastCutover } = await job.untilControls(({ lastCutover }) => lastCutover);
    expect(lastCutover).toMatchObject({ accepted: false, reasons: ['No primary. Elect one.'] });
    expect(job.calls('undoCutover')).toHaveLength(2);
    expect(await job.details()).toMatch(/after a refused cut-over[^]*- No primary. Elect one./);
    await waitFor(() => job.calls('applyChanges').some(({ ended }) => !ended));
    await job.workflow.signal('cutover');
    expect(await job.workflow.result()).toMatchObject({ phase: 'completed', lastCutover: { accepted: true } });
  });

  test('begins again after a write at the source, and as an update answers with its outcome', async () => {
    let writes = 1;
    const job = await startJob({
      online: true,
      activities: (_, usual) => ({
        cutoverStep: async (ref, request) =>
          request.step === 'data' && writes-- > 0
            ? { outcome: 'again', memory: null }
            : usual.cutoverStep(ref, request),
      }),
    });
    await expect(job.workflow.executeUpdate('cutover', { args: ['now'] })).rejects.toThrow();
    expect(await job.workflow.executeUpdate('cutover')).toMatchObject({
      requestId: null,
      accepted: true,
      verdict: 'verified',
      reasons: [],
    });
    expect(
      job
        .calls('cutoverStep')
        .map(({ args }) => args[1].step)
        .join(' '),
    ).toBe('prepare quiet data prepare quiet data constraints close');
    await job.workflow.result();
    expect(await job.details()).toContain('**Verdict:** verified, and cut over');
  });

  test.each([
    ['its block has lasted too long', 'had been blocked for', []],
    ['the job is aborted', 'has been aborted', ['abort']],
  ])('lifts its block when a step hangs and %s', async (_, reason, signals) => {
    const job = await startJob({
      online: true,
      activities: () => ({
        cutoverStep: async (_job, { step }) =>
          step === 'data'
            ? (activityWaits(() => false) as Promise<never>)
            : { outcome: 'passed', blockMs: signals.length > 0 ? 60_000 : 2000, memory: step },
      }),
    });
    const answer = job.workflow.executeUpdate('cutover', { args: [{ blockWrites: true }] });
    await waitFor(() => job.calls('cutoverStep').length === 3);
    for (const signal of signals) await job.workflow.signal(signal);
    expect(await answer).toMatchObject({ accepted: false, reasons: [expect.stringContaining(reason)] });
    expect(job.calls('undoCutover').map(({ args }) => args[1].memory)).toEqual(['block']);
  });

  test.each([
    ['paused', { online: true }, ['pause'], ['resume']],
    ['not applied', { online: true, applying: false }, ['resume'], ['retry', { flows: [{ apply: true }] }]],
  ] as const)('is refused while the migration is %s', async (reason, options, [cause], [remedy, ...args]) => {
    const job = await startJob(options);
    await job.workflow.signal(cause);
    await job.workflow.signal('cutover');
    expect((await job.untilControls(({ lastCutover }) => lastCutover)).lastCutover?.reasons[0]).toContain(reason);
    await job.workflow.signal(remedy, ...args);
    await job.workflow.signal('cutover');
    expect(await job.workflow.result()).toMatchObject({ lastCutover: { accepted: true } });
  });
});

test('a collection that appears while streaming gets a child', async () => {
  const job = await startJob({ online: true });
  await waitFor(() => job.calls('runStage')[0]?.ended);
  job.store.giveWork('later');
  await expect.poll(() => job.store.collections.get('later'), { timeout: 20_000 }).toBe('done');
  expect(job.calls('listWork')).toEqual([]);
});

test('pause, resume and throttle reach the store', async () => {
  const job = await startSlowCopy();
  const saved = () => job.calls('storeControls').at(-1)?.args[1];
  for (const [signal, argument, expected] of [
    ['pause', undefined, { paused: true, docsPerSecond: null }],
    ['throttle', { docsPerSecond: 500 }, { paused: true, docsPerSecond: 500 }],
    ['resume', undefined, { paused: false, docsPerSecond: 500 }],
    ['throttle', 0, { paused: false, docsPerSecond: null }],
  ] as const) {
    await job.workflow.signal(signal, argument);
    await expect.poll(saved, { timeout: 20_000 }).toMatchObject(expected);
  }
});

describe('the end of a job that did not complete', () => {
  test.each(['signal', 'cancellation'])(
    'an abort by %s is recorded only after all writers have stopped',
    async (way) => {
      let writers: boolean[] = [];
      const job = await startJob({
        online: true,
        activities: (_, usual) => ({
          runStage: () => activityWaits(() => false) as Promise<never>,
          recordAbort: (...args) => {
            writers = [...job.calls('runStage'), ...job.calls('applyChanges')].map(({ ended }) => ended);
            return usual.recordAbort(...args);
          },
        }),
      });
      await waitFor(() => job.calls('runStage').length > 0 && job.calls('applyChanges').length > 0);
      await (way === 'signal' ? job.workflow.signal('abort') : job.workflow.cancel());
      expect(await job.workflow.result()).toMatchObject({ phase: 'aborted' });
      expect(writers).toEqual([true, true]);
      expect(await job.details()).toContain('**Aborted.**');
    },
  );

  test('an abort that cannot be recorded still ends the job, and says what to do', async () => {
    const recordAbort = () => Promise.reject(ApplicationFailure.nonRetryable('The store is gone.'));
    const job = await startJob({ online: true, activities: () => ({ recordAbort }) });
    await job.workflow.signal('abort');
    expect(await job.workflow.result()).toMatchObject({
      phase: 'aborted',
      notes: [expect.stringContaining('docferry abort again')],
    });
  });

  test.each([
    ['taken-over', /carried on from another/],
    ['erased', /records are gone/],
  ] as const)('a job that is %s fails here without touching the store', async (closed, message) => {
    const job = await startJob({ online: true });
    job.store.closed = closed;
    await expect(job.workflow.result()).rejects.toMatchObject({ cause: { message: expect.stringMatching(message) } });
    expect(job.calls('recordResult')).toEqual([]);
  });
});
