import { setTimeout as sleep } from 'node:timers/promises';
import type { Collection, ObjectId } from 'mongodb';
import { fingerprint } from '../../test/support/oracle.js';
import type { Running } from '../../test/support/process.js';
import { checkCopy, differingCollections } from '../mongo/check.js';
import { collectionName, describe, orders, seed, type Shape, sharedDataset } from '../mongo/datasets.js';
import { freshDestination, type Server, settle, sharedSource, startServer } from '../mongo/servers.js';
import { docferry, type Tool, TOOLS } from '../mongo/tools.js';
import { Workload } from '../mongo/workload.js';
import type { Bench, Contender, Scenario } from '../scenario.js';
import { hasFigures } from '../table.js';
import { DOCFERRY, FASTEST_OTHER, growsAtMost, labelled, median, timesAsFast, underSeconds } from '../targets.js';
import { type Measurement, succeeded, type Trial } from '../trial.js';

const DATABASE = 'live';
const DRAIN_CHANGES = 200_000;
/** Enough that each of a tool's parallel writers gets some. */
const MARKS = 200;
/** Longer than any tool's wait for changes within one request. */
const AWAIT_DATA_MS = 3000;
const LAG_SECONDS = 30;
/** Changes per second when no drain has set the rate. */
const DEFAULT_LAG_RATE = 3000;
const PROBE_INTERVAL_MS = 50;
const PROBE_POLL_MS = 20;
const CONVERGENCE_LIMIT_MS = 120_000;

/** A tool that has finished its copy and follows the source. */
interface Following {
  trial: Trial;
  running: Running;
  source: Server;
  destination: Server;
  /** The collection on the destination. */
  copy: Collection;
  workload: Workload;
}

function followers(bench: Bench, measure: (following: Following) => Promise<Measurement>): Contender[] {
  return TOOLS.filter((tool) => tool.stream).map((tool) => ({
    tool: tool.name,
    skip: tool.skip,
    run: async (trial) => measure(await startFollowing(trial, tool, orders(bench, 0.2))),
  }));
}

/** On a source of its own, since the workload changes it. */
async function startFollowing(trial: Trial, tool: Tool, shape: Shape): Promise<Following> {
  const [source, destination] = await Promise.all([startServer(), freshDestination(trial)]);
  trial.defer(() => source.stop());
  await seed(source.client.db(DATABASE), shape);
  const workload = new Workload(source.client.db(DATABASE).collection(collectionName(0)), shape.documents);
  const copy = destination.client.db(DATABASE).collection(collectionName(0));

  const { running, isReady } = await tool.stream!({ trial, source, destination, database: DATABASE });
  await trial.until(running, async () => (await copy.estimatedDocumentCount()) >= shape.documents, 200);
  const _id = await workload.insertProbe();
  await trial.until(running, () => copy.findOne({ _id }));
  if (isReady) await trial.until(running, isReady, 500);
  await Promise.all([settle(source), settle(destination)]);
  return { trial, running, source, destination, copy, workload };
}

/** Holds every `getMore` on the source, so that changes pile up before a tool that is running and connected. */
async function holdStreams(source: Server, mode: 'alwaysOn' | 'off'): Promise<void> {
  const failPoint = 'waitAfterPinningCursorBeforeGetMoreBatch';
  await source.client.db('admin').command({ configureFailPoint: failPoint, mode });
}

async function measureDrain(following: Following, changes: number): Promise<Measurement> {
  const { trial, running, source, destination, copy, workload } = following;
  await holdStreams(source, 'alwaysOn');
  await sleep(AWAIT_DATA_MS);
  const firstKey = await workload.insertProbe();
  await workload.write(changes);
  const marked = await workload.mark(MARKS);
  const expected = await fingerprint(source.client.db(DATABASE));
  await settle(source);
  if (await copy.findOne({ _id: firstKey })) throw new Error('it applied changes before its clock started');

  const arrived = (keys: ObjectId[]) => async (): Promise<boolean> =>
    (await copy.countDocuments({ _id: { $in: keys }, marked: true })) === keys.length;
  const start = performance.now();
  const measurement = await trial.measure([source, destination], async () => {
    await holdStreams(source, 'off');
    await trial.until(running, arrived(marked.slice(0, 1)));
    await trial.until(running, arrived(marked));
  });
  return { ...measurement, seconds: ((await convergence(following, expected)) - start) / 1000 };
}

/** When the destination was first seen equal. `dbHash` locks writers out, so that is when its check began. */
async function convergence(following: Following, expected: Awaited<ReturnType<typeof fingerprint>>): Promise<number> {
  const deadline = performance.now() + CONVERGENCE_LIMIT_MS;
  for (let checkedAt = performance.now(); checkedAt < deadline; checkedAt = performance.now()) {
    const differing = await differingCollections(following.destination.client.db(DATABASE), expected);
    if (differing.length === 0) return checkedAt;
    await sleep(250);
  }
  throw new Error('the destination did not become equal to the source');
}

async function measureLag(following: Following, rate: number, seconds: number): Promise<Measurement> {
  const { trial, running, source, destination, copy, workload } = following;
  const awaited = new Map<string, { key: ObjectId; writtenAt: number }>();
  const lags: number[] = [];
  const start = performance.now();
  const elapsed = (): number => (performance.now() - start) / 1000;
  let written = 0;

  const writeChanges = async (): Promise<void> => {
    while (elapsed() < seconds) {
      const due = Math.min(Math.floor(elapsed() * rate) - written, Math.ceil(rate / 4));
      await Promise.all([workload.write(due), sleep(PROBE_INTERVAL_MS)]);
      written += due;
    }
  };
  const writeProbes = async (): Promise<void> => {
    while (elapsed() < seconds) {
      const key = await workload.insertProbe();
      awaited.set(key.toHexString(), { key, writtenAt: elapsed() });
      await sleep(PROBE_INTERVAL_MS);
    }
  };
  let isWriting = true;
  const collectProbes = async (): Promise<boolean> => {
    const keys = [...awaited.values()].map(({ key }) => key);
    for (const { _id } of await copy.find({ _id: { $in: keys } }).toArray()) {
      lags.push(elapsed() - awaited.get(_id.toHexString())!.writtenAt);
      awaited.delete(_id.toHexString());
    }
    return !isWriting && awaited.size === 0;
  };

  const measurement = await trial.measure([source, destination], () => {
    const writing = Promise.all([writeChanges(), writeProbes()]).finally(() => (isWriting = false));
    return Promise.all([writing, trial.until(running, collectProbes, PROBE_POLL_MS)]);
  });
  await convergence(following, await fingerprint(source.client.db(DATABASE)));
  lags.sort((left, right) => left - right);
  const remark =
    written < 0.95 * rate * seconds ? `the source took only ${Math.round(written / seconds)} a second` : undefined;
  return { ...measurement, seconds: lags[Math.ceil(lags.length * 0.99) - 1]!, remark };
}

/** Like the other tools, it does not read back what it has written. */
const unverified: Tool = { ...docferry, stream: (job) => docferry.stream(job, ['--no-verify']) };

const drain: Scenario = {
  name: 'drain',
  prepare: async (bench) => {
    const changes = bench.scaled(DRAIN_CHANGES);
    return {
      title: `drain ${changes.toLocaleString('en-US')} changes to ${describe(orders(bench, 0.2))}`,
      notes: [
        'The changes are 30% inserts, 60% updates and 10% deletes.',
        'Each tool is running while they pile up, and the source holds its change stream back. ' +
          'The clock runs from the release until the last changes have arrived and `dbHash` is equal.',
      ],
      contenders: [
        ...followers(bench, (following) => measureDrain(following, changes)),
        {
          tool: DOCFERRY,
          label: `${DOCFERRY} --no-verify`,
          run: async (trial) => measureDrain(await startFollowing(trial, unverified, orders(bench, 0.2)), changes),
        },
      ],
      targets: [timesAsFast(1.3, FASTEST_OTHER)],
    };
  },
};

const lag: Scenario = {
  name: 'lag',
  prepare: async (bench) => {
    const drained = labelled(bench.results.get('drain')?.filter(hasFigures) ?? [], DOCFERRY);
    const rate = drained ? Math.round(bench.scaled(DRAIN_CHANGES) / median(drained) / 4) : DEFAULT_LAG_RATE;
    const seconds = Math.max(3, bench.scaled(LAG_SECONDS));
    return {
      title: `follow ${rate.toLocaleString('en-US')} changes a second for ${seconds} s`,
      metric: 'Lag, 99th percentile',
      notes: [
        drained
          ? "The rate is a quarter of docferry's in the drain."
          : "The rate is a default. After `drain` in the same run it is a quarter of docferry's there.",
        `Lag runs from a probe's write until a read of the destination finds it; one is written every ${PROBE_INTERVAL_MS} ms.`,
      ],
      contenders: followers(bench, (following) => measureLag(following, rate, seconds)),
      targets: [underSeconds(2)],
    };
  },
};

async function cutoverOf(bench: Bench, shape: Shape): Promise<Contender & { label: string }> {
  const { database, expected } = await sharedDataset(bench, shape);
  return {
    tool: DOCFERRY,
    label: describe(shape),
    run: async (trial) => {
      const [source, destination] = [await sharedSource(bench), await freshDestination(trial)];
      const { running, isReady } = await docferry.stream({ trial, source, destination, database });
      await trial.until(running, isReady, 2000);
      const measurement = await trial.measure([source, destination], () =>
        succeeded(trial.workspace.spawn(['cutover'])),
      );
      await succeeded(running);
      await checkCopy(destination.client.db(database), expected);
      return measurement;
    },
  };
}

const cutover: Scenario = {
  name: 'cutover',
  prepare: async (bench) => {
    const [small, large] = [await cutoverOf(bench, orders(bench, 0.1)), await cutoverOf(bench, orders(bench))];
    const many = await cutoverOf(bench, { collections: bench.scaled(500), documents: 2, documentBytes: 1000 });
    return {
      title: '`docferry cutover` of a quiet source, once `status` allows it',
      contenders: [small, large, many],
      targets: [
        underSeconds(10, small.label),
        underSeconds(10, large.label),
        underSeconds(10, many.label),
        growsAtMost(1.2, 'Time', { small: small.label, large: large.label }),
      ],
    };
  },
};

export default [drain, lag, cutover];
