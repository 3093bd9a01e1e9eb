import { expect, test } from 'vitest';
import { decideRepair, type KeyFacts, type RepairTerms } from '../../../../src/mongo/repair/decision.js';
import { finding } from '../../../support/records.js';

const CONSENT = { reason: 'consent', undoId: 'u', deletesExtra: false, sparesForeignWrites: false } as const;
const foreign = finding('different', 'k', { cause: 'foreign-write' });

test.each<[string, KeyFacts['kind'], Partial<KeyFacts & RepairTerms>, string]>([
  ['a difference alone', 'different', { adds: 'all' }, 'record'],
  ['an extra document alone', 'extra', { adds: 'all', shared: true }, 'record'],
  ['a missing document', 'missing', { adds: 'undeleted' }, 'no reason'],
  ['a document that someone deleted', 'missing', { adds: 'undeleted', isOthers: true }, 'record'],
  ['a gap in a capped collection', 'missing', { adds: 'all', recopiedWhole: true }, 'pass'],
  ['a conflict in a shared destination', 'different', { shared: true }, 'no reason'],
  ['a difference under consent', 'different', { permit: CONSENT, earlier: foreign }, 'consent'],
  ['an extra document under a consent to overwrite', 'extra', { permit: CONSENT }, 'record'],
  ['an extra document under a consent to delete', 'extra', { permit: { ...CONSENT, deletesExtra: true } }, 'consent'],
  [
    "someone's write that the consent spares",
    'different',
    { permit: { ...CONSENT, sparesForeignWrites: true }, earlier: foreign },
    'record',
  ],
  ['a captured change that was rejected', 'different', { earlier: finding('rejected', 'k') }, 'source-change'],
  [
    'a rejected write that followed no change',
    'different',
    { earlier: finding('rejected', 'k', { cause: 'uncaptured' }) },
    'no reason',
  ],
  ["docferry's own write", 'extra', { isOwnWrite: true }, 'own-write'],
])('%s', (_, kind, given, expected) => {
  const decision = decideRepair(
    { kind, earlier: undefined, isOwnWrite: false, isOthers: false, ...given },
    { permit: null, adds: undefined, rollback: null, shared: false, recopiedWhole: false, ...given },
  );
  expect(decision.action === 'write' ? (decision.reason?.reason ?? 'no reason') : decision.action).toBe(expected);
});
