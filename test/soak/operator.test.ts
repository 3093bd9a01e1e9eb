import { afterAll, test } from 'vitest';
import { Fault } from '../support/operator/fault.js';
import { useOperator } from '../support/operator/scenario.js';
import { Tally } from '../support/operator/tally.js';

const total = new Tally();
const play = useOperator(total);
const first = Number(process.env.SOAK_FIRST_SEED ?? 100);
const seeds = Array.from({ length: Number(process.env.SOAK_SEEDS ?? 50) }, (_, index) => first + index);

test.each(seeds)('seed %i', async (seed) => {
  try {
    const { tally } = await play(seed);
    total.add('seeds passed');
    if (tally.of('verdicts checked') > 0) total.add('seeds passed that reached a verified exit 0');
  } catch (error) {
    const { cause } = error as Error;
    total.add(`seeds failed: ${cause instanceof Fault ? cause.kind : 'another error'}`);
    throw error;
  }
});

// A seed plays the same in any process, so a soak can be split and these lines added up by name.
afterAll(() => console.log(`Counts of the seeds ${first} to ${seeds.at(-1)}:\n${total}`));
