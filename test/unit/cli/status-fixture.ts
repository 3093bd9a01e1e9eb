import type { Status } from '../../../src/client/follow.js';
import { NO_FINDINGS } from '../../../src/job/findings.js';
import { type CollectionStatus, NO_CONTROLS } from '../../../src/job/status.js';

export function collection(fields: Partial<CollectionStatus> = {}): CollectionStatus {
  return {
    ...NO_FINDINGS,
    ...{ source: 'shop.orders', destination: fields.source ?? 'shop.orders', phase: 'copying', stage: 'copy' },
    ...{ copied: 0, copiedBytes: 0, checked: 0, repaired: 0, estimatedDocuments: 1000, backlog: 0, durationMs: 0 },
    ...{ verdict: null, problems: [], notes: [], fault: null },
    ...fields,
  };
}

export function status(fields: Partial<Status> = {}): Status {
  return {
    ...NO_CONTROLS,
    ...{ name: 'shop', kind: 'migrate', online: false, phase: 'copying', running: true, workerPolling: true },
    ...{ lagSeconds: null, backlog: 0, changesApplied: 0, canCutOver: false, cutoverBlockers: [] },
    ...{ verdict: null, samplePercent: null, fault: null, notes: [], tallies: {} },
    ...{ startedAt: 0, finishedAt: null, observedAt: 1000, collections: [collection()] },
    ...fields,
  };
}
