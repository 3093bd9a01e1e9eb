import { expect, test, vi } from 'vitest';
import { JobHandle, type WorkflowSnapshot } from '../../../src/client/job-handle.js';
import { NO_CONTROLS } from '../../../src/job/status.js';
import { status } from '../cli/status-fixture.js';

const beat = (observedAt: number, running = true) => ({ running, status: status({ observedAt }) }) as WorkflowSnapshot;

test.each([
  { worker: 'answers at once', answersQuery: 1, later: [], controls: NO_CONTROLS, queries: 1 },
  { worker: 'is busy twice', answersQuery: 3, later: [beat(2), beat(3)], controls: NO_CONTROLS, queries: 3 },
  { worker: 'is gone', answersQuery: 2, later: [beat(1)], controls: null, queries: 1 },
  { worker: 'dies meanwhile', answersQuery: 3, later: [beat(2), beat(2)], controls: null, queries: 2 },
  { worker: 'ends the job', answersQuery: 2, later: [beat(2, false)], controls: null, queries: 1 },
  { worker: 'only ever beats', answersQuery: 4, later: [beat(2), beat(3), beat(4)], controls: null, queries: 3 },
])('a worker that $worker is asked $queries times', async ({ answersQuery, later, controls, queries }) => {
  let asked = 0;
  const workflow = {
    probe: vi.fn(async () => (++asked === answersQuery ? NO_CONTROLS : null)),
    describe: async () => later[asked - 1] ?? null,
  };
  expect(await JobHandle.prototype.insist.call(workflow, beat(1))).toEqual(controls);
  expect(workflow.probe).toHaveBeenCalledTimes(queries);
});
