import { expect, test } from 'vitest';
import type { CollectionRecord } from '../../../src/job/collection-record.js';
import { NO_FINDINGS } from '../../../src/job/findings.js';
import type { JobRecord } from '../../../src/job/job.js';
import { ChangeLog } from '../../../src/store/change-log.js';
import { readJobStatus } from '../../../src/store/job-status.js';
import { collectionRecord, emptyJobStore, jobRecord, ONLINE_FLOWS } from '../../support/records.js';

async function stored(job: Partial<JobRecord>, ...collections: Partial<CollectionRecord>[]) {
  const jobStore = emptyJobStore();
  await jobStore.saveJob(jobRecord(job));
  for (const [index, fields] of collections.entries())
    await jobStore.write('collections', `c${index}`, collectionRecord(`c${index}`, fields));
  return jobStore;
}

async function streaming(collection: Partial<CollectionRecord> = {}, capture = {}) {
  const jobStore = await stored({ flows: ONLINE_FLOWS }, { state: 'streaming', startedAt: 0, ...collection });
  const caughtUp = { token: null, position: '0', savedAt: Date.now(), behindMs: 0, historyLost: false };
  await new ChangeLog(jobStore).updateCapture('old', () => ({ ...caughtUp, ...capture }));
  return jobStore;
}

test.each([
  ['verified', 'verified', 'verified'],
  ['verified', 'counted', 'counted'],
  ['differences', 'verified', 'differences'],
] as const)('collections that are %s and %s make a job %s, once it is completed', async (first, second, verdict) => {
  const collections = [first, second].map((verdict) => ({ state: 'completed' as const, verdict }));
  expect(await readJobStatus(await stored({ state: 'completed' }, ...collections))).toMatchObject({ verdict });
  expect(await readJobStatus(await stored({}, ...collections))).toMatchObject({ verdict: null, phase: 'verifying' });
});

test('running ranges count with their latest figures, and those of an earlier step not at all', async () => {
  const ranges = ['0', '1'].map((id) => ({ id, span: {}, tally: { written: 10 } }));
  const jobStore = await stored({}, { state: 'working', stage: 'copy', step: 2, startedAt: 0, ranges });
  await jobStore.saveProgress({ collection: 'c0', step: 2, range: '0', tally: { written: 30 }, fault: null });
  await jobStore.saveProgress({ collection: 'c0', step: 1, range: '1', tally: { written: 500 }, fault: null });
  expect(await readJobStatus(jobStore)).toMatchObject({ phase: 'copying', collections: [{ copied: 40 }] });
});

test('a stream that has caught up may be cut over, also with conflicts that the config passes over', async () => {
  const jobStore = await streaming({ findings: { ...NO_FINDINGS, rejected: 2, ignored: 2 } });
  expect(await readJobStatus(jobStore)).toMatchObject({ phase: 'streaming', canCutOver: true, cutoverBlockers: [] });
});

test.each([
  ['Not copied yet', { state: 'working', stage: 'copy' }, {}],
  ['Blocked', { state: 'blocked' }, {}],
  ['Someone else has written', { findings: { ...NO_FINDINGS, extra: 1 } }, {}],
  ['Rejected or differing', { findings: { ...NO_FINDINGS, rejected: 1 } }, {}],
  ['oplog was overwritten', {}, { historyLost: true }],
  ['catching up', {}, { behindMs: 60_000 }],
] as const)('"%s" stands before a cut-over', async (blocker, collection, capture) => {
  const status = await readJobStatus(await streaming(collection, capture));
  expect(status).toMatchObject({ canCutOver: false, cutoverBlockers: [expect.stringContaining(blocker)] });
});

test.each([
  ['Differing for now', 60_000],
  ['Someone else has written', 0],
])('a difference reads "%s" while its collection is %i ms behind', async (blocker, behindMs) => {
  const jobStore = await streaming({ findings: { ...NO_FINDINGS, different: 1 } });
  const segment = { server: 'old', database: 'shop', collection: 'c0', keys: '', position: null };
  await new ChangeLog(jobStore).append([
    { collectionId: 'c0', at: Date.now() - behindMs, kind: 'writes', count: 1, segment },
  ]);
  const status = await readJobStatus(jobStore);
  expect(status?.canCutOver).toBe(false);
  expect(status?.cutoverBlockers.filter((it) => !it.includes('catching up'))).toEqual([
    expect.stringContaining(blocker),
  ]);
});
