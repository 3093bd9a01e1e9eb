import { afterAll, beforeAll, test } from 'vitest';
import { playSeed, type Tally } from '../support/cassandra-operator/scenario.js';
import { type Cassandra, startCassandra } from '../support/cassandra.js';

const first = Number(process.env.SOAK_FIRST_SEED ?? 100);
const seeds = Array.from({ length: Number(process.env.SOAK_SEEDS ?? 50) }, (_, index) => first + index);
const survived: Tally[] = [];
let server: Cassandra;

beforeAll(async () => void (server = await startCassandra()), 900_000);

test.each(seeds)('seed %i', async (seed) => {
  survived.push(await playSeed(server, seed));
});

afterAll(async () => {
  await server?.stop();
  const exits = survived.flatMap((tally) => tally.exits).sort();
  const byCode = [...new Set(exits)].map((code) => `${exits.filter((it) => it === code).length} with exit ${code}`);
  const kills = survived.reduce((sum, tally) => sum + tally.kills, 0);
  console.log(
    `Survived ${survived.length} of ${seeds.length} seeds. Commands: ${[...byCode, `${kills} killed`].join(', ')}.`,
  );
});
