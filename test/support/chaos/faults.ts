import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import type { Running } from '../cli.js';
import type { Mongod } from '../mongod.js';
import type { Random } from '../random.js';
import type { TemporalServer } from '../temporal.js';
import { waitFor } from '../wait-for.js';

export interface Battlefield {
  source: Mongod;
  destination: Mongod;
  temporal: TemporalServer;
  sourceDb: Db;
  destinationDb: Db;
  workers: Running[];
  startWorker(): Running;
  random: Random;
  untilStreaming(collection: string): Promise<unknown>;
}

const PATIENT = { timeoutMs: 150_000 };

export function failCommand(server: Mongod, times: number, data: object) {
  return server.client.db('admin').command({ configureFailPoint: 'failCommand', mode: { times }, data });
}

async function stepDown(server: Mongod): Promise<void> {
  const admin = server.client.db('admin');
  await admin.command({ replSetStepDown: 1, force: true, secondaryCatchUpPeriodSecs: 0 }).catch(() => undefined);
  await waitFor(async () => (await admin.command({ hello: 1 })).isWritablePrimary);
}

export const FAULTS = {
  async killWorker({ workers, startWorker, random }: Battlefield) {
    const [victim] = workers.splice(random.below(workers.length), 1);
    await victim!.killGroup();
    workers.push(startWorker());
  },

  /**
   * Freezes the workers while the applier's read of a document is on its way, lets a successor apply a newer version,
   * and wakes them: the old applier then holds a stale document that it is about to write.
   */
  async freezeWorkers(field: Battlefield) {
    const { source, destination, sourceDb, destinationDb, workers, startWorker, random, untilStreaming } = field;
    const _id = random.below(2 ** 30);
    const write = (version: number) =>
      sourceDb.collection<any>('frozen').replaceOne({ _id }, { version }, { upsert: true });
    const arrived = (version: number) =>
      waitFor(() => destinationDb.collection<any>('frozen').findOne({ _id, version }), PATIENT);
    await write(2);
    await arrived(2);
    // From here on, only the applier reads this collection.
    await untilStreaming('frozen');

    const holdNext = (server: Mongod, command: string, blockTimeMS: number) =>
      failCommand(server, 1, {
        failCommands: [command],
        namespace: `${sourceDb.databaseName}.frozen`,
        blockConnection: true,
        blockTimeMS,
      });
    const { count } = await holdNext(source, 'find', 2500);
    await write(3);
    await source.client
      .db('admin')
      .command({ waitForFailPoint: 'failCommand', timesEntered: count + 1, maxTimeMS: 120_000 });
    const frozen = workers.splice(0);
    for (const worker of frozen) worker.signal('SIGSTOP');
    workers.push(startWorker());
    const reads = { currentOp: 1, 'command.find': 'frozen' };
    await waitFor(async () => (await source.client.db('admin').command(reads)).inprog.length === 0);
    await write(4);
    await arrived(4);
    await sleep(1000);
    // The woken capture may queue the key once more, which would fix a stale write that came first. So it is held.
    await holdNext(destination, 'update', 5000);
    for (const worker of frozen) worker.signal('SIGCONT');
    await sleep(7000);
    workers.push(...frozen.splice(0, 1));
    await Promise.all(frozen.map((worker) => worker.killGroup()));
  },

  async restartTemporal({ temporal, workers }: Battlefield) {
    // A worker that finds no Temporal as it starts exits, and nothing here would start another.
    await waitFor(() => workers.every(({ stderr }) => stderr.includes('Polling task queue')), PATIENT);
    await temporal.restart();
  },

  sourceStepsDown: ({ source }: Battlefield) => stepDown(source),
  destinationStepsDown: ({ destination }: Battlefield) => stepDown(destination),

  async failWrites({ destination, random }: Battlefield) {
    const ways = [
      { closeConnection: true },
      { errorCode: 91 },
      { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } },
    ];
    for (const way of random.shuffled(ways)) {
      await failCommand(destination, 3, { failCommands: ['insert', 'update', 'delete'], ...way });
      await sleep(700);
    }
  },
};

export type FaultName = keyof typeof FAULTS;
