import { expect, onTestFinished, test, vi } from 'vitest';
import type { WorkflowSnapshot } from '../../../src/client/job-handle.js';
import { LiveStatus, type WatchedWorkflow } from '../../../src/client/live-status.js';
import type { JobKind } from '../../../src/job/job.js';
import { NO_CONTROLS } from '../../../src/job/status.js';
import { collection, status } from '../cli/status-fixture.js';

function workflow(kind: JobKind, snapshot: Partial<WorkflowSnapshot> | null) {
  const fake = {
    snapshot,
    job: { name: 'shop', kind },
    describe: vi.fn(async () => fake.snapshot && ({ underWay: true, ...fake.snapshot } as WorkflowSnapshot)),
    probe: vi.fn<WatchedWorkflow['probe']>(async () => NO_CONTROLS),
    result: async () => status({ kind, phase: 'completed', verdict: 'verified' }),
  };
  return fake;
}

const beat = (copied: number, observedAt = Date.now()) => status({ observedAt, collections: [collection({ copied })] });

test('says so when no job runs', async () => {
  expect(await new LiveStatus('shop', [workflow('migrate', null)]).view()).toMatchObject({
    status: null,
    error: { kind: 'usage', message: 'No job of shop is running.' },
  });
});

test('keeps the last heartbeat between two, and is not ready without a worker', async () => {
  const migrate = workflow('migrate', { running: true, status: { ...beat(7), online: true, canCutOver: true } });
  const watched = new LiveStatus('shop', [migrate]);
  const [first] = await Promise.all([watched.view(), watched.view()]);
  expect(first.status).toMatchObject({ running: true, workerPolling: true, canCutOver: true });
  expect(migrate.probe).toHaveBeenCalledOnce();
  migrate.snapshot = { running: true, status: null };
  expect((await watched.view()).status).toMatchObject({ collections: [{ copied: 7 }] });
  migrate.probe.mockResolvedValue(null);
  expect((await watched.view()).status).toMatchObject({ workerPolling: false, canCutOver: false });
});

test('samples without asking a worker, and again for a job that has restarted', async () => {
  const migrate = workflow('migrate', { running: true, status: beat(1, Date.now() - 3000) });
  const watched = new LiveStatus('shop', [migrate]);
  await watched.sample();
  expect(migrate.probe).not.toHaveBeenCalled();
  migrate.snapshot = { running: true, status: beat(5, Date.now() - 1000) };
  expect((await watched.view()).samples).toMatchObject([{ copied: 1 }, { copied: 5 }]);
  migrate.snapshot = { running: true, status: { ...beat(2), startedAt: 99 } };
  expect((await watched.view()).samples).toMatchObject([{ copied: 2 }]);
});

test('gives the outcome of the job that ran last, and says that the servers were not asked', async () => {
  const compare = workflow('compare', { running: true, status: status({ kind: 'compare' }) });
  const watched = new LiveStatus('shop', [workflow('migrate', { running: false }), compare]);
  await watched.sample();
  compare.snapshot = { running: false };
  expect((await watched.view()).status).toMatchObject({
    ...{ kind: 'compare', verdict: 'verified', running: false },
    verdictLimits: [expect.stringContaining('not known')],
  });
});

test('does not wait for a Temporal that is silent', async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const migrate = workflow('migrate', null);
  migrate.describe.mockReturnValue(new Promise(() => undefined));
  const view = new LiveStatus('shop', [migrate]).view();
  await vi.runAllTimersAsync();
  expect(await view).toMatchObject({ status: null, error: { kind: 'refused' } });
});
