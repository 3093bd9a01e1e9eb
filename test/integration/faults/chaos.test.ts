import { expect, test } from 'vitest';
import { assertConverged, type Chaos, CHAOS_SERVERS, migrateThroughChaos } from '../../support/chaos/scenario.js';
import { useStage } from '../../support/migration.js';

const stage = useStage(CHAOS_SERVERS);

test.each([1, 2])(
  'seed %i: both sides are identical after faults of every kind',
  { timeout: 400_000 },
  async (seed) => {
    const scene = await stage.scene();
    const { operations } = await migrateThroughChaos(stage, scene, { seed });
    expect(operations).toBeGreaterThan(100);
    await assertConverged(scene);
  },
);

test(
  'without the lease, a woken worker leaves a stale document behind, which stops the cut-over',
  { timeout: 600_000 },
  async () => {
    const workerEnv = {
      NODE_OPTIONS: `--import ${new URL('../../support/chaos/lease-off.mjs', import.meta.url).href}`,
    };
    const chaos: Chaos = { seed: 1, faults: ['freezeWorkers'], activities: ['documents'], workerEnv };
    // The woken capture may queue the key again. If that is applied after the stale write, it fixes the document.
    for (let tries = 0; tries < 5; tries++) {
      const scene = await stage.scene();
      const refusal = await migrateThroughChaos(stage, scene, chaos).then(() => '', String);
      const frozen = await scene.destination.collection('frozen').findOne();
      if (frozen?.version === 3) {
        expect(refusal).toMatch(/frozen: Someone else has written to the destination.*different: 1/);
        await expect(assertConverged(scene)).rejects.toThrow(/hash/);
        return;
      }
      if (refusal) expect(refusal).toMatch(/Someone else has written to the destination/);
      else await assertConverged(scene);
    }
    expect.fail('The stale write never came last.');
  },
);
