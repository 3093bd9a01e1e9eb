import type { Db } from 'mongodb';
import { checkCopy } from '../mongo/check.js';
import { collectionName, describe, orders, type Shape, sharedDataset } from '../mongo/datasets.js';
import { behindDelay, freshDestination, sharedSource } from '../mongo/servers.js';
import { docferry, type Tool, TOOLS } from '../mongo/tools.js';
import type { Bench, Contender, Scenario, Target } from '../scenario.js';
import {
  cpuGrowsAtMost,
  DOCFERRY,
  FASTEST_PEER,
  growsAtMost,
  PLAIN_LOOP,
  rival,
  timesAsFast,
  underMegabytes,
} from '../targets.js';
import { warmMemory } from '../warm-memory.js';

/** A destination holds each byte in its cache, its journal, its oplog and its collection. */
const WRITTEN_PER_BYTE = 4;
const MEMORY_LIMIT = 300;
const MEMORY_LIMIT_FOR_16_MB = 512;

interface Route {
  delayMs?: number;
  secured?: boolean;
}

const MODIFIER = {
  renameColumns: { status: 'state' },
  concatColumns: { fullName: { separator: ' ', fields: ['firstName', 'lastName'] } },
  stringRandomizeColumns: ['email'],
};

async function copier(
  bench: Bench,
  tool: Tool,
  shape: Shape,
  { delayMs = 0, secured }: Route = {},
): Promise<Contender> {
  const { database, expected } = await sharedDataset(bench, shape, secured);
  return {
    tool: tool.name,
    skip: tool.skip,
    run: async (trial) => {
      let [source, destination] = [await sharedSource(bench, secured), await freshDestination(trial, secured)];
      if (delayMs > 0) {
        source = await behindDelay(trial, source, delayMs);
        destination = await behindDelay(trial, destination, delayMs);
      }
      const job = { trial, source, destination, database };
      await warmMemory(WRITTEN_PER_BYTE * shape.documents * shape.documentBytes * (shape.collections ?? 1));
      const measurement = await trial.measure([source, destination], () => tool.copy!(job));
      await trial.killTool();
      await checkCopy(destination.client.db(database), expected, tool.copiesIndexes);
      return shape.indexed && !tool.copiesIndexes ? { ...measurement, remark: 'builds no indexes' } : measurement;
    },
  };
}

function sideBySide(name: string, shapeOf: (bench: Bench) => Shape, targets: Target[], route: Route = {}): Scenario {
  return {
    name,
    prepare: async (bench) => {
      const shape = shapeOf(bench);
      const tools = TOOLS.filter((tool) => tool.copy);
      const delay = route.delayMs ? `, with ${route.delayMs} ms each way to both servers` : '';
      return {
        title: `copy ${describe(shape)}${delay}${route.secured ? ', over TLS with a login' : ''}`,
        contenders: await Promise.all(tools.map((tool) => copier(bench, tool, shape, route))),
        targets,
      };
    },
  };
}

const scale: Scenario = {
  name: 'scale',
  prepare: async (bench) => {
    const labels = { small: DOCFERRY, large: `${DOCFERRY}, ten times the data` };
    return {
      title: `copy ${describe(orders(bench))}, and ten times as many`,
      notes: ['Linear time and constant memory are each given a margin for noise.'],
      contenders: [
        await copier(bench, docferry, orders(bench)),
        { ...(await copier(bench, docferry, orders(bench, 10))), label: labels.large },
      ],
      targets: [
        growsAtMost(11, 'Time', labels),
        growsAtMost(1.2, 'Memory', labels),
        underMegabytes(MEMORY_LIMIT, labels.large),
      ],
    };
  },
};

const marginalCpu: Scenario = {
  name: 'cpu-per-gigabyte',
  prepare: async (bench) => {
    const contenders: Contender[] = [];
    for (const tool of TOOLS.filter(({ name }) => name === DOCFERRY || name === 'dsync')) {
      contenders.push(await copier(bench, tool, orders(bench)));
      contenders.push({ ...(await copier(bench, tool, orders(bench, 3))), label: tripled(tool.name) });
    }
    return {
      title: `copy ${describe(orders(bench))}, and three times as many`,
      contenders,
      targets: [cpuGrowsAtMost(0.2, 'dsync', tripled)],
    };
  },
};

function tripled(tool: string): string {
  return `${tool}, three times the data`;
}

const modifiers: Scenario = {
  name: 'modifiers',
  prepare: async (bench) => {
    const shape = orders(bench);
    const { database } = await sharedDataset(bench, shape);
    const modifying: Contender = {
      tool: DOCFERRY,
      label: `${DOCFERRY} with modifiers`,
      run: async (trial) => {
        const [source, destination] = [await sharedSource(bench), await freshDestination(trial)];
        const job = { trial, source, destination, database };
        const measurement = await trial.measure([source, destination], () =>
          docferry.copy(job, { modifier: MODIFIER }),
        );
        await checkModified(destination.client.db(database), shape.documents);
        return measurement;
      },
    };
    return {
      title: `copy ${describe(shape)} through a rename, a concat and a randomiser`,
      contenders: [await copier(bench, docferry, shape), modifying],
      targets: [timesAsFast(0.6, rival(DOCFERRY), modifying.label)],
    };
  },
};

const FAULTS = [
  { label: `${DOCFERRY}, 5% lose their connection`, share: 0.05, how: { closeConnection: true }, mostTimes: 2 },
  { label: `${DOCFERRY}, a third throttled`, share: 1 / 3, how: { errorCode: 16500 }, mostTimes: 3 },
];

const faults: Scenario = {
  name: 'faults',
  prepare: async (bench) => {
    const shape = orders(bench);
    const { database, expected } = await sharedDataset(bench, shape);
    const contender = (label: string, mode: object | string, how: object): Contender => ({
      tool: DOCFERRY,
      label,
      run: async (trial) => {
        const [source, destination] = [await sharedSource(bench), await freshDestination(trial)];
        const data = { failCommands: ['insert', 'update', 'delete', 'find', 'getMore', 'aggregate'], ...how };
        const fail = (when: object | string): Promise<unknown> =>
          Promise.all(
            [source, destination].map(({ client }) =>
              client.db('admin').command({ configureFailPoint: 'failCommand', mode: when, data }),
            ),
          );
        await fail(mode);
        const measurement = await trial
          .measure([source, destination], () => docferry.copy({ trial, source, destination, database }))
          .finally(() => fail('off'));
        await checkCopy(destination.client.db(database), expected);
        return measurement;
      },
    });
    return {
      title: `copy ${describe(shape)} while requests to both servers fail`,
      contenders: [
        contender(DOCFERRY, 'off', {}),
        ...FAULTS.map(({ label, share, how }) => contender(label, { activationProbability: share }, how)),
      ],
      targets: FAULTS.map(({ label, mostTimes }) => growsAtMost(mostTimes, 'Time', { small: DOCFERRY, large: label })),
    };
  },
};

async function checkModified(db: Db, documents: number): Promise<void> {
  const modified = await db.collection(collectionName(0)).countDocuments({
    status: { $exists: false },
    state: { $type: 'string' },
    email: { $type: 'string', $not: /@example\.com$/ },
    $expr: { $eq: ['$fullName', { $concat: ['$firstName', ' ', '$lastName'] }] },
  });
  if (modified !== documents) throw new Error(`${modified} of ${documents} documents are rightly modified`);
}

const sized = (documents: number, documentBytes: number) => (bench: Bench) => ({
  documents: bench.scaled(documents),
  documentBytes,
});
const aheadOfPeers = (factor: number): Target[] => [timesAsFast(factor, FASTEST_PEER), underMegabytes(MEMORY_LIMIT)];

export default [
  sideBySide('copy', orders, [
    timesAsFast(2.5, rival(PLAIN_LOOP)),
    timesAsFast(1.4, FASTEST_PEER),
    underMegabytes(MEMORY_LIMIT),
  ]),
  sideBySide(
    'collections',
    (bench) => ({ collections: bench.scaled(200), documents: 500, documentBytes: 1000, indexed: true }),
    [timesAsFast(0.85, rival('pcsm')), underMegabytes(MEMORY_LIMIT)],
  ),
  sideBySide('tiny', () => ({ documents: 10, documentBytes: 1000 }), [timesAsFast(1, rival('dsync'))]),
  sideBySide('small-documents', sized(5_000_000, 100), aheadOfPeers(1)),
  sideBySide('large-documents', sized(2000, 1_000_000), aheadOfPeers(1.25)),
  sideBySide('huge-documents', sized(100, 16_000_000), [underMegabytes(MEMORY_LIMIT_FOR_16_MB)]),
  sideBySide('uuid-keys', (bench) => ({ ...orders(bench), keys: 'uuid' }), aheadOfPeers(1)),
  sideBySide('latency', orders, aheadOfPeers(1.2), { delayMs: 20 }),
  sideBySide('tls', orders, aheadOfPeers(1.25), { secured: true }),
  marginalCpu,
  modifiers,
  faults,
  scale,
];
