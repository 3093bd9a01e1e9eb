import { fileURLToPath } from 'node:url';
import { MongoClient } from 'mongodb';
import { spawnCosmosSimulator } from '../../test/support/cosmos-simulator/spawn.js';
import { checkCopy } from '../mongo/check.js';
import { collectionName, describe, sharedDataset } from '../mongo/datasets.js';
import { freshDestination, sharedSource } from '../mongo/servers.js';
import { type Job, TOOLS, writeConfig } from '../mongo/tools.js';
import type { Bench, Contender, Scenario, Standing, Target } from '../scenario.js';
import { DOCFERRY, median, PLAIN_LOOP } from '../targets.js';
import { type Measurement, succeeded } from '../trial.js';

const LOOP_SCRIPT = fileURLToPath(new URL('../programs/fixed-batch-loop.mjs', import.meta.url));
/** There are as many documents as the budget pays for in this time. */
const SECONDS = 30;
const RU_PER_DOCUMENT = 10;
const COLLECTION = collectionName(0);

interface Entrant {
  tool: string;
  label?: string;
  skip?: string | null;
  /** Other traffic takes half of the budget once half of the documents are written. */
  halves?: boolean;
  copy(job: Job): Promise<unknown>;
}

type Metered = Measurement & { useful: number; throttled: number };

function docferryWith(workers: number): Entrant['copy'] {
  return (job) => {
    const { workspace } = job.trial;
    const config = writeConfig(job, {}, workers > 1 ? { partitioner: 'PAGINATE_INTO_PARTITIONS' } : {});
    for (let started = 1; started < workers; started++) workspace.spawn(['worker', config]);
    return succeeded(workspace.spawn(['run', config, '--no-verify']));
  };
}

const fixedBatchLoop: Entrant['copy'] = ({ trial, source, destination, database }) =>
  succeeded(trial.spawn(process.execPath, [LOOP_SCRIPT, source.url, destination.url, database, COLLECTION]));
const dumpAndRestore = TOOLS.find(({ name }) => name === 'mongodump')!;

const ENTRANTS: Entrant[] = [
  { tool: DOCFERRY, copy: docferryWith(1) },
  { tool: DOCFERRY, label: `${DOCFERRY}, three workers`, copy: docferryWith(3) },
  { tool: DOCFERRY, label: `${DOCFERRY}, three workers, budget halved`, halves: true, copy: docferryWith(3) },
  { tool: PLAIN_LOOP, label: 'fixed batches with retries', copy: fixedBatchLoop },
  { tool: dumpAndRestore.name, skip: dumpAndRestore.skip, copy: (job) => dumpAndRestore.copy!(job) },
];

async function contender(bench: Bench, entrant: Entrant, throughput: number, documents: number): Promise<Contender> {
  const { database, expected } = await sharedDataset(bench, { documents, documentBytes: 1000 });
  const { tool, label, skip } = entrant;
  const run: Contender['run'] = async (trial): Promise<Metered> => {
    const [source, behind] = [await sharedSource(bench), await freshDestination(trial)];
    const simulator = await spawnCosmosSimulator({ upstream: `mongodb://127.0.0.1:${behind.port}`, mode: 'RU' });
    trial.defer(() => simulator.stop());
    const client = new MongoClient(simulator.observerUrl);
    const creation = { customAction: 'CreateCollection', collection: COLLECTION, shardKey: '_id' };
    await client
      .db(database)
      .command({ ...creation, offerThroughput: throughput })
      .finally(() => client.close());
    const usage = async () => (await simulator.stats()).collections[`${database}.${COLLECTION}`]!;

    const halveAtHalfTime = async (): Promise<void> => {
      if ((await usage()).usefulWriteRu > (documents * RU_PER_DOCUMENT) / 2) await simulator.scale(0.5);
    };
    const timer = entrant.halves ? setInterval(() => void halveAtHalfTime().catch(() => undefined), 250) : undefined;
    const job = { trial, source, destination: simulator, database };
    const measurement = await trial
      .measure([source, behind], () => entrant.copy(job))
      .finally(() => clearInterval(timer));
    await trial.killTool();
    await checkCopy(behind.client.db(database), expected);
    const { usefulWriteRu, provisionedRuWhileWriting, writesThrottled, writesAttempted } = await usage();
    const [useful, throttled] = [usefulWriteRu / provisionedRuWhileWriting, writesThrottled / writesAttempted];
    return { ...measurement, useful, throttled, remark: `${percent(useful)} useful, ${percent(throttled)} throttled` };
  };
  return { tool, label, skip, run };
}

function forEveryDocferry(goal: string, figure: 'useful' | 'throttled', meets: (share: number) => boolean): Target {
  const shareOf = (standing: Standing): number => median(standing, (round) => (round as Metered)[figure]);
  return {
    goal,
    judge: (standings) => {
      const shares = standings.filter(({ tool }) => tool === DOCFERRY).map(shareOf);
      return shares.length > 0 ? { met: shares.every(meets), measured: shares.map(percent).join(', ') } : null;
    },
  };
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

export default [1000, 10_000, 50_000].map((throughput): Scenario => ({
  name: `cosmos-${throughput / 1000}k`,
  prepare: async (bench) => {
    const documents = bench.scaled((throughput * SECONDS) / RU_PER_DOCUMENT);
    return {
      title: `copy ${describe({ documents, documentBytes: 1000 })} into a simulated RU account of ${throughput.toLocaleString('en-US')} RU/s`,
      notes: [
        '"Useful" is the share of the RUs on offer, from the first write to the last, that paid for a stored document.',
        'A round fails if a document is lost. A collection of up to 16 MB is copied by one worker, however many there are.',
      ],
      contenders: await Promise.all(ENTRANTS.map((entrant) => contender(bench, entrant, throughput, documents))),
      targets: [
        forEveryDocferry('At least 95% of the RUs do useful writes', 'useful', (share) => share >= 0.95),
        forEveryDocferry('Under 5% of writes are throttled', 'throttled', (share) => share < 0.05),
      ],
    };
  },
}));
