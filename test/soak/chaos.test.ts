import { afterAll, test } from 'vitest';
import { assertConverged, CHAOS_SERVERS, migrateThroughChaos } from '../support/chaos/scenario.js';
import { useStage } from '../support/migration.js';

const stage = useStage(CHAOS_SERVERS);
const first = Number(process.env.SOAK_FIRST_SEED ?? 100);
const seeds = Array.from({ length: Number(process.env.SOAK_SEEDS ?? 20) }, (_, index) => first + index);
const survived = { seeds: 0, faults: 0, operations: 0 };

test.each(seeds)('seed %i', async (seed) => {
  const scene = await stage.scene();
  const { faults, operations } = await migrateThroughChaos(stage, scene, { seed });
  await assertConverged(scene);
  survived.seeds++;
  survived.faults += faults;
  survived.operations += operations;
});

afterAll(() => {
  console.log(
    `Survived ${survived.seeds} of ${seeds.length} seeds, with ${survived.faults} faults and ${survived.operations} operations.`,
  );
});
