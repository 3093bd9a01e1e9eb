import { setTimeout as sleep } from 'node:timers/promises';
import { collectionIn, type Scene, type Stage } from '../migration.js';
import type { Mongod } from '../mongod.js';
import { assertIdentical } from '../oracle.js';
import { Random } from '../random.js';
import { waitFor } from '../wait-for.js';
import { type Battlefield, type FaultName, FAULTS } from './faults.js';
import { type Activity, seedForWorkload, startWorkload } from './workload.js';

/** The source's TTL monitor runs every second, so that documents expire during a test. */
export const CHAOS_SERVERS = { source: { args: ['--setParameter', 'ttlMonitorSleepSecs=1'] } };

export interface Chaos {
  seed: number;
  /** They strike in an order that the seed decides. All of them by default. */
  faults?: FaultName[];
  activities?: Activity[];
  /** Laid over the config, for example to reach the destination through a proxy. */
  settings?: object;
  workerEnv?: NodeJS.ProcessEnv;
}

/** An online migration under a random workload and faults, up to an accepted cut-over. It checks nothing itself. */
export async function migrateThroughChaos(
  stage: Stage,
  scene: Scene,
  chaos: Chaos,
): Promise<{ faults: number; operations: number }> {
  const { faults = Object.keys(FAULTS) as FaultName[], activities = ['documents', 'schema', 'special'] } = chaos;
  const random = new Random(chaos.seed);
  await seedForWorkload(scene.source, activities);
  // With the usual interval a woken driver drops its connections as dead, and with them the stale write.
  // It must poll: a streaming monitor would wait out that interval after an injected "shutting down".
  const patient = ({ url }: Mongod) => ({ url: `${url}&heartbeatFrequencyMS=300000&serverMonitoringMode=poll` });
  const servers = { old: patient(stage.source), new: patient(stage.destination) };
  scene.configure({}, { mode: 'online', quietSeconds: 1, servers, ...chaos.settings });
  const workload = startWorkload(stage.source.client, scene.source, new Random(chaos.seed + 1), activities);
  const startWorker = () => scene.workspace.spawn(['worker', 'migration.json'], { env: chaos.workerEnv });
  const { source, destination, temporal } = stage;
  const field: Battlefield = {
    ...{ source, destination, temporal, random, startWorker },
    untilStreaming: (name) => scene.until((status) => collectionIn(status, name).phase === 'streaming'),
    ...{ sourceDb: scene.source, destinationDb: scene.destination, workers: [startWorker()] },
  };
  let operations: number;
  try {
    await scene.expectExit(0, 'start');
    for (const fault of random.shuffled(faults)) {
      await sleep(random.below(1500));
      await FAULTS[fault](field);
    }
  } catch (error) {
    const status = (await scene.workspace.run(['status', 'migration.json'])).stdout;
    const workers = field.workers.map(
      ({ hasExited, stderr }) => `A worker${hasExited ? ' that ended' : ''}:\n${stderr}`,
    );
    throw new Error([String(error), status, ...workers].join('\n'), { cause: error });
  } finally {
    operations = await workload.stop();
    await destination.client.db('admin').command({ configureFailPoint: 'failCommand', mode: 'off' });
  }
  await scene.expectExit(0, 'cutover');
  return { faults: faults.length, operations };
}

export async function assertConverged({ source, destination }: Scene): Promise<void> {
  await waitFor(async () => (await source.collection('sessions').countDocuments({ seen: { $lt: new Date() } })) === 0);
  // The destination's own TTL monitor would take up to a minute for those that expired after the cut-over.
  await destination.collection('sessions').deleteMany({ seen: { $lt: new Date() } });
  await assertIdentical(source, destination);
}
