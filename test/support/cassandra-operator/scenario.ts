/** A careless operator moves a keyspace while others write to both sides. After each command, the oracle looks. */
import { setTimeout as sleep } from 'node:timers/promises';
import { propertiesText } from '../cassandra-jobs.js';
import { Keyspaces } from '../cassandra-keyspaces.js';
import type { Cassandra } from '../cassandra.js';
import { CLI_SCRIPT, createWorkspace, type Outcome, type Workspace } from '../cli.js';
import { Random } from '../random.js';
import { waitFor } from '../wait-for.js';
import { miscountsIn, readSides, wrongsIn } from './oracle.js';
import type { Config, TableSetting } from './setting.js';
import { createStatements, drawConfig, drawTable, lossesOf, propertiesOf } from './setting.js';
import { Writers } from './writers.js';

const COMMANDS_PER_SEED = 4;
const FIRST_COMMANDS = [['run'], ['run'], ['run'], ['run', '--no-verify'], ['compare', '--repair']];
const LATER_COMMANDS = [
  ['run'],
  ['run'],
  ['run', '--restart'],
  ['run', '--restart', '--no-verify'],
  ['compare'],
  ['compare', '--repair'],
];
const [REFUSED, DIFFERENCES] = [3, 4];

export interface Tally {
  /** One for each command that was not killed. */
  exits: number[];
  kills: number;
}

/** With `DOCFERRY_TEST_STEPS=1`, a seed that passes prints its steps too. `DOCFERRY_TEST_CLI` names another build. */
export async function playSeed(server: Cassandra, seed: number): Promise<Tally> {
  const command = [process.execPath, process.env.DOCFERRY_TEST_CLI ?? CLI_SCRIPT];
  const [keyspaces, workspace] = await Promise.all([Keyspaces.create(server), createWorkspace({ command })]);
  const history: string[] = [];
  try {
    const tally = await new Scenario(keyspaces, workspace, new Random(seed), history).play();
    if (process.env.DOCFERRY_TEST_STEPS) console.log(`Seed ${seed}:\n${history.join('\n')}`);
    return tally;
  } catch (error) {
    throw new Error(`Seed ${seed}: ${(error as Error).message}\n\n${history.join('\n')}`, { cause: error });
  } finally {
    await workspace.dispose();
    await keyspaces.run('DROP KEYSPACE $both');
  }
}

class Scenario {
  private readonly config: Config;
  private readonly writers: Writers;
  private readonly tables: TableSetting[] = [];
  private readonly tally: Tally = { exits: [], kills: 0 };

  constructor(
    private readonly keyspaces: Keyspaces,
    private readonly workspace: Workspace,
    private readonly random: Random,
    private readonly history: string[],
  ) {
    this.config = drawConfig(random);
    this.writers = new Writers(keyspaces, random, (line) => history.push(line));
  }

  async play(): Promise<Tally> {
    const { random, writers } = this;
    for (let count = 1 + random.below(2); count > 0; count--) {
      const state = random.pick(['empty', 'empty', 'copied', 'copied', 'shared', 'in use']);
      const table = await this.addTable(state === 'copied');
      if (state === 'shared') await writers.addOthersRows(table);
      if (state === 'in use') await writers.changeTarget(table);
      for (let changes = state === 'copied' ? random.below(3) : 0; changes > 0; changes--)
        await writers.changeOrigin(table);
    }
    for (let index = 0; index < COMMANDS_PER_SEED; index++) {
      const command = random.pick(index === 0 ? FIRST_COMMANDS : LATER_COMMANDS);
      if (index === 0 && command[0] === 'run' && random.below(4) === 0) await this.kill(command);
      const outcome = await this.workspace.run(this.argumentsOf(command));
      this.history.push(`${command.join(' ')}: exit ${outcome.code}`);
      await this.judge(outcome);
      this.tally.exits.push(outcome.code!);
      await this.react(outcome);
    }
    return this.tally;
  }

  private async addTable(isCopied: boolean): Promise<TableSetting> {
    const table = drawTable(this.random, `t${this.tables.length}`, this.config.filter);
    this.history.push(`${JSON.stringify(table)}${isCopied ? ', with an earlier copy' : ''}`);
    await this.keyspaces.run(...createStatements(table));
    await this.writers.fill(table, isCopied);
    this.tables.push(table);
    if (this.random.below(2) === 0) this.config.accepted.push(...lossesOf(table));
    return table;
  }

  private argumentsOf([name, ...flags]: string[]): string[] {
    const { keyspaces, config } = this;
    const properties = propertiesOf(config, keyspaces.origin);
    const line = JSON.stringify(properties);
    if (!this.history.includes(line)) this.history.push(line);
    const text = propertiesText(keyspaces.server.port, keyspaces.properties('*', properties));
    return [name!, this.workspace.writeConfig(text, 'cdm.properties'), ...flags, '--json'];
  }

  /** Soon after the job has listed its tables. Sometimes another appears before the same command is given again. */
  private async kill(command: string[]): Promise<void> {
    const [delay, addsTable] = [this.random.below(200), this.random.below(2) === 0];
    const running = this.workspace.spawn(this.argumentsOf(command));
    const query = "SELECT id FROM $target.docferry_store WHERE job = 'cdm' AND kind = 'collections'";
    const hasListed = async (): Promise<boolean> => (await this.keyspaces.rows(query).catch(() => [])).length > 0;
    await waitFor(async () => running.hasExited || hasListed(), { intervalMs: 20, timeoutMs: 120_000 });
    await sleep(delay);
    if (!running.hasExited) this.tally.kills++;
    await this.workspace.killEverything();
    this.history.push(`${command.join(' ')}: killed`);
    if (addsTable) await this.addTable(false);
  }

  private async judge({ code, json, stderr }: Outcome): Promise<void> {
    const { config, writers } = this;
    const [faults, wrongs, miscounts]: [string[], string[], string[]] = [[], [], []];
    for (const table of this.tables) {
      const sides = await readSides(this.keyspaces, table);
      const { balance } =
        json?.collections?.find(({ source }: { source: string }) => source.endsWith(table.name)) ?? {};
      faults.push(...writers.destroyedIn(table, sides.target));
      wrongs.push(...wrongsIn(table, sides, config, json?.verdict === 'counted'));
      miscounts.push(...miscountsIn(table, sides, balance));
    }
    const unaccepted = this.tables.flatMap(lossesOf).filter((name) => !config.accepted.includes(name));
    // Once a target holds keys of the origin, only records or the config can tell whose its other rows are.
    const mayBeUnclear = writers.shared.size > 0 && config.existingDocuments === null && !this.isPlainMerge();
    if (code === 0) faults.push(...wrongs, ...miscounts);
    else if (code === DIFFERENCES && wrongs.length === 0 && unaccepted.length === 0 && !mayBeUnclear)
      faults.push('false alarm');
    else if (code !== DIFFERENCES && !(code === REFUSED && unaccepted.length > 0)) faults.push('needless stop');
    if (faults.length > 0) {
      const said = json?.collections?.map(({ problems, notes, balance, fault }: any) => ({
        problems,
        notes,
        balance,
        fault,
      }));
      throw new Error(
        `exit ${code}, ${faults.slice(0, 5).join('; ')}\n${JSON.stringify(said ?? json)}\n${stderr.slice(-1500)}`,
      );
    }
  }

  /** No repair has written to the target before a migration looked at it. */
  private isPlainMerge(): boolean {
    const first = this.history.find((line) => /^(run|compare).*: exit [04]/.test(line));
    return first?.startsWith('run') ?? false;
  }

  /** The operator takes a remedy, or the applications go on writing. */
  private async react({ code, json }: Outcome): Promise<void> {
    const { random, writers, config, tables } = this;
    if (code === REFUSED) config.accepted = tables.flatMap(lossesOf);
    else if (code === DIFFERENCES && random.below(3) > 0) {
      config.accepted = tables.flatMap(lossesOf);
      const isWrong = ({ name }: TableSetting): boolean =>
        json.collections.some((it: any) => it.source.endsWith(name) && it.verdict === 'differences');
      if (random.below(5) === 0) config.existingDocuments = 'others';
      else for (const table of tables.filter(isWrong)) await writers.truncateTarget(table);
    } else {
      const act = random.pick(['origin', 'origin', 'origin', 'target', 'table', 'nothing']);
      if (act === 'origin') await writers.changeOrigin(random.pick(tables));
      if (act === 'target') await writers.changeTarget(random.pick(tables));
      if (act === 'table') await this.addTable(false);
    }
  }
}
