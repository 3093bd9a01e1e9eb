import { expect, test } from 'vitest';
import { DEFAULT_JOB_OPTIONS } from '../../../src/job/job.js';
import { assertMayStart, assertMayUndo, otherDeployment } from '../../../src/job/rules.js';
import { jobRecord, ONLINE_FLOWS } from '../../support/records.js';

const start = (kind: 'migrate' | 'compare' | 'rollback', options: object, records: object) => () =>
  assertMayStart({ ...jobRecord({ kind }), options: { ...DEFAULT_JOB_OPTIONS, ...options }, restart: false }, records);

test('beside a running migration only a plain comparison may start', () => {
  const records = { migrate: jobRecord() };
  expect(start('compare', {}, records)).not.toThrow();
  expect(start('compare', { repair: true }, records)).toThrow('a repair beside it');
  expect(start('rollback', {}, records)).toThrow('both directions');
});

test.each([
  jobRecord({ state: 'completed', finishedAt: 5, flows: ONLINE_FLOWS }),
  jobRecord({ state: 'aborted', earlierCutoverAt: 5 }),
])('after a cut-over, also one before a restart, a repair needs its own flag', (migrate) => {
  expect(start('compare', { repair: true }, { migrate })).toThrow('the destination is the truth');
  expect(start('compare', { repair: true, overwriteLiveDestination: true }, { migrate })).not.toThrow();
});

test('a deployment is another one only by a fact that both readings have', () => {
  const job = jobRecord({ deployments: { old: { name: 'rs0', id: 'a' } } });
  expect(otherDeployment(job, { old: { name: 'rs0' } })).toBeNull();
  expect(otherDeployment(job, { old: { name: 'rs0', id: 'b' } })).toContain('its id is b, and was a');
});

const ended = (kind, flows, state = 'completed') =>
  jobRecord({
    kind,
    state,
    finishedAt: 5,
    generation: kind,
    ...(flows === 'online' && { flows: ONLINE_FLOWS }),
  } as any);

test.each([
  ['compare', ended('migrate', 'offline'), undefined, null],
  ['migrate', ended('migrate', 'online', 'running'), undefined, null],
  ['migrate', ended('migrate', 'online'), undefined, 'the destination'],
  ['compare', ended('migrate', 'online'), ended('rollback', 'online'), 'the destination'],
  ['rollback', ended('migrate', 'offline'), ended('rollback', 'offline'), null],
  ['rollback', ended('migrate', 'offline'), ended('rollback', 'online'), 'the old source'],
  ['rollback', ended('migrate', 'online'), ended('rollback', 'offline'), 'the old source'],
  ['rollback', ended('migrate', 'online'), ended('rollback', 'online', 'aborted'), null],
])('an undo is refused where it would write to a live side: %#', (kind, migrate, rollback, live) => {
  const saver = { migrate, rollback }[kind] ?? ended(kind, 'offline');
  const undo = () => assertMayUndo(saver, { migrate, rollback }, 'docferry undo shop');
  if (live) expect(undo).toThrow(`into ${live}`);
  else expect(undo).not.toThrow();
});
