import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll } from 'vitest';
import { type Cluster, startCluster } from '../cluster.js';
import { useStage } from '../migration.js';
import type { Deployment } from '../mongod.js';
import { Random } from '../random.js';
import { startTemporal, type TemporalServer } from '../temporal.js';
import { waitFor } from '../wait-for.js';
import { CONFIDENTIAL, payrollOf, perform, readSide, type Snapshot } from './data.js';
import { Operator } from './draw.js';
import { Fault } from './fault.js';
import { writeFirstData } from './first-data.js';
import { answerOf, Folder, type Launched } from './folder.js';
import { NO_BALANCE, Oracle } from './oracle.js';
import { changeShards, drawDefaults, placeDatabases, setDefaults, shardCollections } from './servers.js';
import { describeSituation, drawSituation, settingsOf, type Situation } from './situation.js';
import type { Answer, Command, ConfigName, Cue, Side, Step } from './steps.js';
import { CONFIGS, describeStep, SIDES } from './steps.js';
import { Tally } from './tally.js';

const COMMANDS_PER_SEED = 12;
const WIND_DOWN_MS = 15_000;
/** Each such seed starts a cluster of its own, since it removes shards. */
const SEEDS_PER_CLUSTER = 10;

/** What a test fixes. The seed draws the rest. */
export interface Script {
  situation: Situation;
  opening: Cue[];
  /** In all, with those of the opening. */
  commands: number;
}

export interface Played {
  tally: Tally;
  /** Of each command in turn; null for one that went on running or was killed. */
  exitCodes: (number | null)[];
}

/**
 * Starts the servers for a file's tests, and returns the function that plays one seed on them. With
 * `DOCFERRY_TEST_STEPS=1`, a seed that passes prints its steps too. `total` also gets the counts of those that fail.
 */
export function useOperator(total = new Tally()): (seed: number, script?: Script) => Promise<Played> {
  const stage = useStage();
  let second: TemporalServer;
  beforeAll(async () => void (second = await startTemporal()));
  afterAll(() => second?.stop());
  return async (seed, script) => {
    const temporals = [stage.temporal, second];
    const folders = await Promise.all(temporals.map((temporal) => Folder.create(temporal, `seed${seed}`)));
    const cluster = !script && seed % SEEDS_PER_CLUSTER === 0 ? await startCluster() : null;
    const servers = { source: cluster ?? stage.source, destination: stage.destination };
    const scenario = new Scenario(servers, cluster, folders, seed);
    try {
      return await scenario.play(script);
    } finally {
      total.include(scenario.tally());
      await cluster?.stop();
    }
  };
}

class Scenario {
  private readonly oracles = {} as Record<ConfigName, Oracle>;
  private readonly paths = {} as Record<ConfigName, string>;
  private readonly random: Random;
  private readonly operator: Operator;
  private readonly history: string[] = [];
  private readonly counts = new Tally();
  private readonly exitCodes: Played['exitCodes'] = [];
  private readonly launched: Launched[] = [];
  private background: Launched[] = [];

  constructor(
    private readonly servers: Record<Side, Deployment>,
    private readonly cluster: Cluster | null,
    private readonly folders: Folder[],
    private readonly seed: number,
  ) {
    this.random = new Random(seed);
    this.operator = new Operator(this.random, this.oracles, (folder) => this.hasWorker(folder), cluster !== null);
  }

  async play(script?: Script): Promise<Played> {
    try {
      await this.prepare({ east: script?.situation ?? drawSituation(this.random), west: drawSituation(this.random) });
      for (const step of this.operator.steps(script?.opening)) {
        await this.take(step);
        if (this.exitCodes.length >= (script?.commands ?? COMMANDS_PER_SEED)) break;
      }
      this.judgeOutput();
      if (this.tally().of(NO_BALANCE) > 0) throw new Fault('Balance', 'a verdict gives none for a collection.');
      if (process.env.DOCFERRY_TEST_STEPS) console.log(this.story());
      return { tally: this.tally(), exitCodes: this.exitCodes };
    } catch (cause) {
      const output = this.launched.at(-1)?.process;
      const said = `${output?.stderr.slice(-3000)}\n${output?.stdout.replace(/\s+/g, ' ').slice(0, 6000)}`;
      throw new Error(`${(cause as Error).message}\n\n${this.story()}\n\nThe last command said:\n${said}`, { cause });
    } finally {
      await Promise.all(this.folders.map((folder) => folder.dispose()));
      const databases = CONFIGS.flatMap((config) => SIDES.map((side) => this.db(config, side)));
      await Promise.all(databases.flatMap((db) => [db.dropDatabase(), payrollOf(db).dropDatabase()]));
    }
  }

  tally(): Tally {
    const tally = new Tally();
    tally.include(this.counts);
    for (const oracle of Object.values(this.oracles)) tally.include(oracle.tally);
    if (this.cluster) tally.add('verdicts checked on a sharded source', tally.of('verdicts checked'));
    return tally;
  }

  private async prepare(situations: Record<ConfigName, Situation>): Promise<void> {
    const { cluster } = this;
    for (const side of SIDES) {
      const isSharded = this.servers[side] === cluster;
      const defaults = drawDefaults(this.random, isSharded);
      await setDefaults(this.servers[side], defaults);
      const kind = isSharded ? 'is sharded and ' : '';
      this.history.push(`the ${side} ${kind}defaults to read concern ${defaults.read} and w: ${defaults.write}`);
    }
    const sources = CONFIGS.map((config) => this.db(config, 'source'));
    if (cluster) await placeDatabases(cluster, sources);
    for (const config of CONFIGS) {
      const dbs = { source: this.db(config, 'source'), destination: this.db(config, 'destination') };
      await writeFirstData(config, situations[config], dbs);
      this.oracles[config] = new Oracle(dbs.source.databaseName, situations[config], await this.read(config));
      this.writeConfig(config);
      this.history.push(`${config} has ${describeSituation(situations[config])}`);
    }
    if (cluster) await shardCollections(cluster, this.db('east', 'source'));
  }

  /** Both files have one name and no `name` key, so both migrations have one name. */
  private writeConfig(config: ConfigName): void {
    const { source, destination } = this.servers;
    const rival = CONFIGS.find((other) => other !== config)!;
    const { databaseName } = this.db(config, 'source');
    const settings = settingsOf(this.oracles[config].situation, databaseName, rival, [source.url, destination.url]);
    this.paths[config] = this.folders[0]!.workspace.writeConfig(settings, `${config}/seed${this.seed}.json`);
  }

  private async take(step: Step): Promise<void> {
    if (step.type === 'command') {
      await this.resolveDoubts(step);
      return this.give(step);
    }
    this.history.push(describeStep(step));
    if (step.type === 'wait') await sleep(step.ms);
    if (step.type === 'kill') await this.folders[step.folder]!.workspace.killEverything();
    if (step.type === 'act') {
      await perform(this.db(step.config, step.side), step, this.oracles[step.config].situation);
      this.oracles[step.config].acted(step);
      this.counts.add('outside acts');
    }
    if (step.type === 'edit') {
      this.oracles[step.config].situation = { ...this.oracles[step.config].situation, ...step.change };
      this.writeConfig(step.config);
    }
    if (step.type === 'shards') {
      const change = await changeShards(this.cluster!, this.db('east', 'source'));
      this.history.push(`${this.history.pop()} ${change}`);
      this.counts.add(`shards ${change}`);
      // A change that only a removed shard's stream had is a difference, which rightly holds up the cut-over.
      for (const { jobs, cleanRun } of Object.values(this.oracles))
        if (jobs.migrate.state !== 'none') cleanRun.disturb();
    }
    await this.observe(CONFIGS);
    // A verdict that was given while the data changed may be about the moment before.
    this.reap();
  }

  /** What these commands may do depends on whether a killed job is on record as completed. */
  private async resolveDoubts({ name, flags, config, folder }: Command): Promise<void> {
    if (name !== 'rollback' && name !== 'retry' && !flags.includes('--repair')) return;
    for (const [kind, { inDoubt }] of Object.entries(this.oracles[config].jobs))
      if (inDoubt) await this.give({ type: 'command', config, folder, name: 'status', flags: ['--job', kind] });
  }

  private async give(command: Command): Promise<void> {
    const { config } = command;
    const oracle = this.oracles[config];
    const folder = this.folders[command.folder]!;
    const since = performance.now();
    this.history.push(describeStep(command));
    const launched = folder.launch(command, this.paths[config]);
    this.launched.push(launched);
    // What a command that hangs has done to the data is the greater news, so that is judged first.
    const hang = await folder.untilSettled(launched).catch((error: Error) => error);
    const answer = await answerOf(launched);
    this.exitCodes.push(answer.code);
    this.counts.add(answer.code === null ? 'commands that ran on or were killed' : `commands with exit ${answer.code}`);
    if (!launched.process.hasExited) this.background.push(launched);
    if (command.name === 'abort' || command.name === 'cutover') await this.letWorkersEnd(config, answer);
    const isRecopying = command.flags.includes('--recopy') && answer.code === 0 && this.hasWorker(command.folder);
    const caughtUp = isRecopying && (await folder.finishesRecopy(answer));
    const seconds = ((performance.now() - since) / 1000).toFixed(1);
    this.history.push(`${this.history.pop()} -> ${describeAnswer(launched, answer)} (${seconds} s)`);

    oracle.answered(command, answer, await this.read(config));
    if (hang) throw hang;
    if (caughtUp) oracle.caughtUp();
    const others = CONFIGS.filter((other) => other !== config);
    // This config may have taken the name that both have.
    if (answer.began || answer.json?.kind) for (const other of others) this.oracles[other].cleanRun.disturb();
    await this.observe(others);
    for (const ended of this.reap())
      this.oracles[ended.command.config].judgeVerdict(ended.command, await answerOf(ended));
    this.operator.heard(command, answer);
  }

  /** Workers need a moment to hear that their job has ended. One that stays on is judged by what it writes. */
  private async letWorkersEnd(config: ConfigName, { code }: Answer): Promise<void> {
    if (code !== 0 && code !== 4) return;
    const haveEnded = () => this.background.every((it) => it.command.config !== config || it.process.hasExited);
    await waitFor(haveEnded, { timeoutMs: WIND_DOWN_MS }).catch(() => undefined);
  }

  private reap(): Launched[] {
    const ended = this.background.filter(({ process }) => process.hasExited);
    this.background = this.background.filter((it) => !ended.includes(it));
    for (const { command } of ended) this.history.push(`  (ended: ${describeStep(command)})`);
    return ended;
  }

  private hasWorker(folder: number): boolean {
    return this.background.some(({ command, process }) => command.folder === folder && !process.hasExited);
  }

  private async observe(configs: readonly ConfigName[]): Promise<void> {
    for (const config of configs) this.oracles[config].observed(await this.read(config));
  }

  /** A read fails if a worker drops the collection under it, and is then repeated. */
  private async read(config: ConfigName): Promise<Snapshot> {
    const [source, destination] = await waitFor(() => Promise.all(SIDES.map((it) => readSide(this.db(config, it)))));
    return { source: source!, destination: destination! };
  }

  private db(config: ConfigName, side: Side) {
    return this.servers[side].client.db(`${config}${this.seed}`);
  }

  private story(): string {
    return [`Seed ${this.seed}:`, ...this.history].join('\n  ');
  }

  private judgeOutput(): void {
    const texts = [...this.launched.map(({ process }) => process.output), ...this.folders.map((it) => it.log())];
    const line = texts.flatMap((text) => text.split('\n')).find((it) => it.includes(CONFIDENTIAL));
    if (line) throw new Fault('Leaked', `a document's value is in the output or the log: ${line}`);
  }
}

function describeAnswer({ process }: Launched, { code, json }: Answer): string {
  if (code === null) return process.hasExited ? 'killed' : 'keeps running';
  const said = json?.error?.message.replaceAll('\n', ' ').slice(0, 160) ?? json?.verdict ?? json?.phase;
  return `exit ${code}${said ? `, ${said}` : ''}`;
}
