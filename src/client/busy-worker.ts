import type { ControlState } from '../job/status.js';
import type { JobHandle, WorkflowSnapshot } from './job-handle.js';

/** With a query's timeout, this gives a worker about 10 s. */
const MOST_QUERIES = 3;

interface AskedJob {
  workflow: Pick<JobHandle, 'describe' | 'probe'>;
  /** Taken before the call. */
  snapshot: WorkflowSnapshot;
}

/** Null when no worker answers. One that is too busy for a query still sends heartbeats, and is asked again. */
export async function controlsFromWorker({ workflow, snapshot }: AskedJob): Promise<ControlState | null> {
  let beatAt = snapshot.status?.observedAt;
  for (let queries = 1; ; queries++) {
    const controls = await workflow.probe();
    if (controls || queries === MOST_QUERIES) return controls;
    const now = await workflow.describe();
    if (!now?.running || now.status?.observedAt === beatAt) return null;
    beatAt = now.status?.observedAt;
  }
}
