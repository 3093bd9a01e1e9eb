import fc from 'fast-check';
import { expect, test } from 'vitest';
import { balanceOf } from '../../../src/job/balance.js';
import { NO_FINDINGS } from '../../../src/job/findings.js';
import { DEFAULT_JOB_OPTIONS } from '../../../src/job/job.js';
import { next } from '../../../src/lifecycle/next.js';
import { collectionRecord, jobRecord, ONLINE_FLOWS } from '../../support/records.js';

const [offline, online] = [jobRecord(), jobRecord({ flows: ONLINE_FLOWS })];
const fault = { passing: false, timedOut: false, message: 'The disk is full.', remedy: null };
const consent = { reason: 'consent', undoId: 'u', deletesExtra: true, sparesForeignWrites: false };
const balance = (held) => balanceOf({ held, arrived: 3 }, { held: 3, arrived: 3 }, { exact: true });
const finished = (result = {}, findings = NO_FINDINGS) => ({
  type: 'finished',
  result: { problems: [], notes: [], ...result },
  findings,
});
const stage = (tally?) => [{ type: 'stageStarted' }, { type: 'stageDone', tally }];
const UP_TO_FINISH = [
  ...stage(),
  ...stage({ written: 3 }),
  ...stage(),
  ...stage(),
  ...stage({ read: 3 }),
  ...stage(),
  ...stage(),
];

const after = (job, ...events) =>
  events.reduce((record, event, at) => next(job, record, event, at) ?? record, collectionRecord('items'));

test.each([
  ['verified', offline, finished({ balance: balance(3) })],
  ['differences', offline, finished({ balance: balance(4) })],
  ['differences', offline, finished({ problems: ['An index is missing.'] })],
  ['differences', offline, finished({}, { ...NO_FINDINGS, rejected: 1 })],
  ['sampled', offline, finished({ isPartial: true })],
  ['counted', jobRecord({ options: { ...DEFAULT_JOB_OPTIONS, verify: false } }), finished()],
])('the last stage gives the verdict %s (%#)', (verdict, job, event) => {
  expect(after(job, ...UP_TO_FINISH, event)).toMatchObject({
    state: 'completed',
    verdict,
    tallies: { copy: { written: 3 } },
  });
});

test('a blocked collection goes on from its checkpoints, and a transient error blocks nothing', () => {
  const ranges = [
    { id: '0', span: null, tally: { read: 5 } },
    { id: '1', span: 'rest', tally: { read: 1 } },
  ];
  const copying = [...stage(), { type: 'stageStarted' }, { type: 'rangesStopped', ranges }];
  expect(after(offline, ...copying, { type: 'failed', fault: { ...fault, passing: true } }).state).toBe('working');
  const blocked = [...copying, { type: 'failed', fault }];
  expect(after(offline, ...blocked, { type: 'stageDone' })).toMatchObject({ state: 'blocked', stage: 'copy', fault });
  expect(after(offline, ...blocked, { type: 'retried', consent: null })).toMatchObject({
    ...{ state: 'pending', stage: 'copy', fault: null },
    ranges: [{ span: null, tally: { read: 5 } }, ranges[1]],
  });
});

test('a retry leaves a verified collection alone, and consent lasts for one pass', () => {
  const verified = [...UP_TO_FINISH, finished()];
  expect(next(offline, after(offline, ...verified), { type: 'retried', consent: null }, 0)).toBeNull();
  const recopied = [...verified, { type: 'retried', consent }];
  expect(after(offline, ...recopied)).toMatchObject({
    state: 'pending',
    stage: 'retry',
    permit: consent,
    verdict: null,
  });
  expect(after(offline, ...recopied, finished())).toMatchObject({ permit: null, repair: false });
});

test.each([
  [{ type: 'schemaChanged', permit: null }, 'finish', ['copy', 'compare']],
  [{ type: 'verificationOutdated', repair: true }, 'compare', ['copy']],
  [{ type: 'sourceReplaced', permit: null }, 'prepare', []],
])('%j sends a streamed collection back to %s', (event, stage, kept) => {
  const record = after(online, ...UP_TO_FINISH, finished(), event);
  expect([record.state, record.stage, record.verdict, Object.keys(record.tallies)]).toEqual([
    'pending',
    stage,
    null,
    kept,
  ]);
});

test('a change does not skip the copy of a collection that was blocked in it', () => {
  const events = [...stage(), { type: 'failed', fault }, { type: 'schemaChanged', permit: null }];
  expect(after(online, ...events)).toMatchObject({ state: 'pending', stage: 'copy' });
});

test('whatever happens, the step never falls, and only the last stage gives a good verdict', () => {
  const events = fc.constantFrom(
    ...[...stage(), finished(), { type: 'failed', fault }, { type: 'retried', consent }, { type: 'dropped' }],
    ...[{ type: 'undone' }, { type: 'differenceFound' }, { type: 'balanceTaken', balance: balance(3) }],
    ...[
      { type: 'schemaChanged', permit: null },
      { type: 'learned', details: { a: 1 } },
    ],
    ...[
      { type: 'listed', plan: collectionRecord('items') },
      { type: 'verificationOutdated', repair: false },
    ],
  );
  const holds = (job, some) => {
    let record = collectionRecord('items');
    for (const event of some) {
      const changed = next(job, record, event, 0) ?? record;
      expect(changed.step).toBeGreaterThanOrEqual(record.step);
      if (changed.verdict === 'verified' && record.verdict !== 'verified') expect(event.type).toBe('finished');
      if (record.state === 'dropped' && event.type !== 'listed') expect(changed.state).toBe('dropped');
      record = changed;
    }
  };
  fc.assert(fc.property(fc.constantFrom(offline, online), fc.array(events, { maxLength: 40 }), holds), { seed: 1 });
});
