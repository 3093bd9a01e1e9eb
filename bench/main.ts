import { readdirSync } from 'node:fs';
import { Command, InvalidArgumentError } from 'commander';
import { findTemporalExecutable } from '../src/temporal/executable.js';
import { findMongodExecutable } from '../test/support/mongod-executable.js';
import { hasOnlyLoopback, rerunConfined } from './confinement.js';
import { Bench, type Contender, type Scenario, type Standing } from './scenario.js';
import { renderContest, renderHeading } from './table.js';
import { DOCFERRY } from './targets.js';
import { Trial } from './trial.js';

/** For one round. Only docferry runs the largest scenarios. */
const OWN_LIMIT_MINUTES = 60;
const OTHERS_LIMIT_MINUTES = 10;

interface Options {
  rounds: number;
  scale: number;
  tools?: string[];
  confine: boolean;
}

const scenarios = await loadScenarios();
const command = new Command('npm run bench --')
  .description('Times whole commands side by side, and prints Markdown tables.')
  .argument('[scenarios...]', `default: all of ${scenarios.map(({ name }) => name).join(', ')}`)
  .option('--rounds <count>', 'rounds for each tool', (text) => Math.ceil(positiveNumber(text)), 3)
  .option('--scale <factor>', 'multiplies the amount of data', positiveNumber, 1)
  .option('--tools <names>', 'only these, separated by commas', (text) => text.split(','))
  .option('--no-confine', 'stay in this network namespace, and skip tools that listen on all interfaces')
  .parse();
const options = command.opts<Options>();
const chosen = command.args.length > 0 ? command.args.map(scenarioNamed) : scenarios;

// An ordinary exit removes the temporary folders; the servers and tools die with this process.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(130));

await Promise.all([findTemporalExecutable(console.error), findMongodExecutable()]);
for (const scenario of chosen) await scenario.fetch?.();
const confinedExitCode = options.confine && !hasOnlyLoopback() ? await rerunConfined() : null;
process.exit(confinedExitCode ?? (await runAll()));

async function loadScenarios(): Promise<Scenario[]> {
  const folder = new URL('scenarios/', import.meta.url);
  const modules = readdirSync(folder)
    .filter((file) => file.endsWith('.ts'))
    .sort()
    .map((file) => import(new URL(file, folder).href) as Promise<{ default: Scenario | Scenario[] }>);
  return (await Promise.all(modules)).flatMap((module) => module.default);
}

function scenarioNamed(name: string): Scenario {
  const names = scenarios.map((scenario) => scenario.name);
  return (
    scenarios[names.indexOf(name)] ?? command.error(`There is no scenario ${name}. Choose from ${names.join(', ')}.`)
  );
}

function positiveNumber(text: string): number {
  if (!(Number(text) > 0 && Number.isFinite(Number(text)))) throw new InvalidArgumentError('Give a positive number.');
  return Number(text);
}

/** Returns the exit code: 1 if docferry failed. A missed target is a figure, not a failure. */
async function runAll(): Promise<number> {
  const bench = new Bench(options.scale);
  console.log(renderHeading(options.rounds, options.scale));
  try {
    for (const scenario of chosen) bench.results.set(scenario.name, await runScenario(scenario, bench));
  } finally {
    await bench.dispose();
  }
  const standings = [...bench.results.values()].flat();
  const unknown = options.tools?.filter((name) => !standings.some(({ tool }) => tool === name)) ?? [];
  if (unknown.length > 0) console.error(`No chosen scenario has the tool ${unknown.join(', ')}.`);
  return standings.some(({ tool, failure }) => tool === DOCFERRY && failure) ? 1 : 0;
}

async function runScenario(scenario: Scenario, bench: Bench): Promise<Standing[]> {
  console.error(`${scenario.name}: preparing`);
  const contest = await scenario.prepare(bench);
  const entries = contest.contenders
    .filter(({ tool }) => options.tools?.includes(tool) ?? true)
    .map((contender) => {
      const { tool, label = tool, skip = null } = contender;
      const standing: Standing = { tool, label, skip, rounds: [], failure: null };
      return { contender, standing };
    });

  for (const { contender, standing } of contest.warmsUp ? entries : []) {
    if (standing.skip) continue;
    console.error(`${scenario.name}: warm-up, ${standing.label}: ${await runRound(contender, standing)}`);
    standing.rounds = [];
  }
  for (let round = 1; round <= options.rounds; round++) {
    // The order turns round, so that drift in the machine's speed favours nobody.
    for (const { contender, standing } of round % 2 === 1 ? entries : entries.toReversed()) {
      if (standing.skip || standing.failure) continue;
      console.error(`${scenario.name}: round ${round}, ${standing.label}: ${await runRound(contender, standing)}`);
    }
  }
  await contest.dispose?.();
  const standings = entries.map(({ standing }) => standing);
  console.log(`\n${renderContest(scenario.name, contest, standings)}`);
  return standings;
}

async function runRound(contender: Contender, standing: Standing): Promise<string> {
  const limitMinutes =
    (contender.tool === DOCFERRY ? OWN_LIMIT_MINUTES : OTHERS_LIMIT_MINUTES) * Math.max(1, options.scale);
  const trial = await Trial.create(limitMinutes);
  try {
    const measurement = await contender.run(trial);
    standing.rounds.push(measurement);
    return `${measurement.seconds.toFixed(2)} s`;
  } catch (error) {
    standing.failure = trial.ranOutOfTime ? `it was stopped after ${limitMinutes} minutes` : (error as Error).message;
    return `failed: ${standing.failure}`;
  } finally {
    await trial.dispose();
  }
}
