import type { Random } from '../random.js';
import { COLLECTIONS, isPlain } from './data.js';
import type { Oracle } from './oracle.js';
import { isUnsafe, masks, type Situation } from './situation.js';
import type { Act, Answer, Command, ConfigName, Cue, Side, Step } from './steps.js';
import { CONFIGS, opposite, SIDES } from './steps.js';

/** Few enough that the two sides often write different documents under one key. */
const PLAIN_KEYS = [0, 1, 2, 3, 4, 5, 6, 7, 8];
const WILD_COMMANDS = [
  'run',
  'run --restart',
  'abort',
  'cleanup',
  'cutover',
  'status',
  'compare',
  'compare --repair',
  'compare --repair --delete-extra',
  'retry',
  'retry --recopy *',
  'rollback',
  'rollback --online',
  'rollback --delete-extra',
  'rollback --overwrite-source',
  'undo',
  'undo --earlier',
];

/** Each step is drawn only when its turn comes, so that it fits the data and the jobs as they are then. */
type Move = (() => Step | null)[];

const CHANGE_SHARDS = (): Step => ({ type: 'shards' });

/** A hurried operator: mostly does what the situation calls for, and now and then anything at all. */
export class Operator {
  private config: ConfigName = 'east';
  private folder = 0;
  private stamp = 0;
  private isOnRecord = false;
  /** How often in a row the job was refused or blocked. */
  private setbacks = 0;

  constructor(
    private readonly random: Random,
    private readonly oracles: Record<ConfigName, Oracle>,
    private readonly hasWorker: (folder: number) => boolean,
    private readonly isSharded: boolean,
  ) {}

  /** Without end. The cues come first, in place of what has happened at the source before the first command. */
  *steps(cues?: Cue[]): Generator<Step> {
    for (let move = cues?.map((cue) => this.onCue(cue)) ?? this.prelude(); ; move = this.move()) {
      for (const draw of move) {
        const step = draw();
        if (step) yield step;
      }
    }
  }

  heard({ name, config, folder }: Command, { code, began }: Answer): void {
    if (began && (!this.isOnRecord || config === this.config)) {
      this.config = config;
      this.isOnRecord = true;
      if (name === 'run' || name === 'rollback') this.folder = folder;
    }
    if (config !== this.config) return;
    const { migrate, rollback } = this.oracles[config].jobs;
    const driver = rollback.state === 'open' ? 'rollback' : 'run';
    if (name === driver || (name === 'cutover' && (migrate.captures || rollback.captures || code === 0)))
      this.setbacks = code === 1 || code === 3 ? this.setbacks + 1 : 0;
    if (name === 'cleanup' && code === 0) {
      this.isOnRecord = false;
      this.config = this.random.pick(CONFIGS);
    }
  }

  private onCue(cue: Cue): Move[number] {
    if (Array.isArray(cue)) return this.act(...cue);
    if (typeof cue !== 'string') return this.edit(cue);
    if (cue === 'kill') return () => ({ type: 'kill', folder: this.folder });
    const [line, elsewhere] = cue.split(' from the other folder');
    return this.give(line!, elsewhere === undefined ? 0 : 100);
  }

  /** The source moves on from an earlier copy, and from the orphans that a moved chunk has left. */
  private prelude(): Move {
    const move: Move = [];
    if (this.oracles[this.config].situation.holds === 'an earlier copy')
      move.push(this.maybe(85, this.act('source', 'delete')), this.maybe(30, this.act('source', 'update')));
    if (this.isSharded) move.push(this.act('source', 'delete', 'users'), this.maybe(80, CHANGE_SHARDS));
    return move;
  }

  private move(): Move {
    if (this.hasToDropNeighbour()) return [this.act('destination', 'drop', 'invoices')];
    if (this.chance(this.isOnRecord ? 15 : 8)) return [this.maybe(50, () => this.wildAct()), () => this.wildCommand()];
    const { migrate, rollback } = this.oracles[this.config].jobs;
    if (rollback.state === 'open') return this.whileOpen(rollback.online ? 'rollback --online' : 'rollback', 'source');
    if (migrate.state === 'open') return this.whileOpen('run', 'destination');
    if (migrate.state === 'completed') return this.onceCompleted();
    const begin = this.start(migrate.state === 'aborted' ? 'run --restart' : 'run');
    const { situation } = this.oracles[this.config];
    if (this.setbacks > 0 && isUnsafe(situation)) return [this.correctModifier(), begin];
    if (this.setbacks > 0) return [...this.wipe('destination'), begin];
    if (migrate.state === 'none') return [this.maybe(12, this.act('destination')), begin];
    return this.weighted<Move>([
      [3, [this.act(), begin]],
      [1, [this.act('destination', 'recreate'), begin]],
      [2, [this.maybe(60, this.give('cleanup')), this.act('source', 'update'), this.give('rollback')]],
    ]);
  }

  /** Beside an earlier copy, a collection that the source lacks is a difference until it is declared or dropped. */
  private hasToDropNeighbour(): boolean {
    const { situation, snapshot, jobs } = this.oracles[this.config];
    const isHeldUp = this.setbacks > 0 || jobs.migrate.verdict === 'differences';
    return isHeldUp && situation.existingDocuments === 'earlier-copy' && snapshot.destination.has('invoices');
  }

  private whileOpen(line: string, to: Side): Move {
    const from = opposite(to);
    const online = this.oracles[this.config].jobs[line === 'run' ? 'migrate' : 'rollback'].online;
    const finish = this.give(online ? 'cutover' : line);
    const recopy = this.give('retry --recopy *');
    const wait = (): Step => ({ type: 'wait', ms: this.random.below(1500) });
    const kill = (): Step => ({ type: 'kill', folder: this.folder });
    const moves: [number, Move][] = [
      [1, [this.give('abort', 30)]],
      [1, [this.act(), this.start(`${line} --restart`)]],
    ];
    const change = this.act(from, 'update', 'orders');
    const afresh = [...this.wipe(to), this.give(`${line} --restart`)];
    const { situation } = this.oracles[this.config];
    if (this.setbacks > 0)
      moves.push(
        [isUnsafe(situation) ? 30 : 0, [this.correctModifier(), this.give(`${line} --restart`)]],
        [situation.holds && !situation.existingDocuments ? 10 : 0, [this.declare(), this.give(`${line} --restart`)]],
        [online && this.setbacks === 1 ? 10 : 2, [recopy, this.maybe(20, this.give('undo')), finish]],
        [this.setbacks * (online ? 2 : 8), afresh],
      );
    else if (!online || !this.hasWorker(this.folder))
      moves.push([10, [this.maybe(60, this.act()), this.give(line, 50)]], [1, [this.give('retry')]]);
    else
      moves.push(
        [8, [this.act(from), this.act(from), wait, finish]],
        [3, [this.act(to), this.maybe(50, this.act(to)), finish]],
        [2, [this.act(to, 'update'), this.act(to), recopy, this.give('undo')]],
        [2, [this.act(from), kill, this.act(from)]],
        [1, [this.give(line, 100), this.act(from), wait]],
        [1, [this.act(), this.give('compare', 30)]],
        [2, [this.act(to, 'update'), recopy, finish, this.undo()]],
        [1, [this.undo()]],
        [this.isSharded ? 8 : 0, [change, CHANGE_SHARDS, change, finish]],
        [this.isSharded ? 16 : 0, [kill, change, change, CHANGE_SHARDS, this.give(line, 100), finish]],
      );
    return this.weighted(moves);
  }

  private onceCompleted(): Move {
    const { destinationIsLive, jobs, owesUndo, situation } = this.oracles[this.config];
    const flag = (percent: number, text: string) => (this.chance(percent) ? ` ${text}` : '');
    const damage = [this.act('destination', 'update'), this.act('destination'), this.maybe(40, this.act('source'))];
    const undo = [this.maybe(40, this.act()), this.maybe(75, this.undo()), this.maybe(20, this.give('status'))];
    const insist = flag(destinationIsLive ? 70 : 0, '--overwrite-live-destination');
    const repair = `compare --repair${flag(60, '--delete-extra')}${insist}`;
    const streams = flag(destinationIsLive ? 70 : 0, '--online');
    const again = flag(jobs.rollback.state === 'none' ? 0 : 70, '--restart');
    const rollback = `rollback${streams}${flag(50, '--delete-extra')}${again}`;
    const erase = [this.act('source', 'delete'), this.maybe(50, this.act('source'))];
    const hasDifferences = jobs.migrate.verdict === 'differences';
    const isUndeclared = hasDifferences && situation.holds && !situation.existingDocuments;
    const wayBack = masks(situation) ? 1 : jobs.rollback.state === 'none' && !situation.holds ? 8 : 2;
    return this.weighted<Move>([
      [hasDifferences ? 8 : 0, [this.give(`compare --repair --delete-extra${insist}`), this.give('run')]],
      [isUndeclared ? 8 : 0, [this.declare(), this.give('run --restart')]],
      [hasDifferences && isUnsafe(situation) ? 8 : 0, [this.correctModifier(), this.give('run --restart')]],
      [3, [...erase, ...this.wipe('destination', (name) => !isPlain(name)), this.start('run --restart', 30)]],
      [1, [this.act('source', 'drop'), this.give(this.random.pick(['run', 'compare', 'retry']))]],
      [4, [...damage, this.give(repair, 30), ...undo]],
      [wayBack, [...damage, this.start(rollback, 30), ...(streams ? [] : undo)]],
      [owesUndo ? 6 : 1, [this.undo(), this.maybe(50, this.give(this.random.pick(['status', 'run'])))]],
      [2, [this.act(), this.give(jobs.migrate.online && this.chance(40) ? 'cutover' : 'run', 50)]],
      [1, [this.maybe(60, this.act()), this.give('compare', 50)]],
      [1, [this.act(), this.start('run --restart', 30)]],
      [1, [this.give('cleanup', 30)]],
    ]);
  }

  private undo() {
    return () => {
      const insists = Object.values(this.oracles[this.config].jobs).some(({ cutover }) => cutover) && this.chance(50);
      return this.give(insists ? 'undo --overwrite-live-destination' : 'undo', 30)();
    };
  }

  private edit(change: Partial<Situation>) {
    return (): Step => ({ type: 'edit', config: this.config, change });
  }

  /** Truly, as a rule. */
  private declare() {
    const isCopy = this.oracles[this.config].situation.holds === 'an earlier copy';
    return this.edit({ existingDocuments: this.chance(isCopy ? 85 : 15) ? 'earlier-copy' : 'others' });
  }

  /** Once a job is on record, its modifier cannot be changed. */
  private correctModifier() {
    const isMisspelt = this.oracles[this.config].situation.modifier?.startsWith('misspelt');
    return this.edit(isMisspelt && !this.isOnRecord && this.chance(70) ? { modifier: 'mask' } : { acceptsLoss: true });
  }

  private give(line: string, percentElsewhere = 0) {
    return () => this.command(line, this.config, this.chance(percentElsewhere) ? 1 - this.folder : this.folder);
  }

  private start(line: string, percentElsewhere = 0) {
    return (): Command => {
      const command = this.give(line, percentElsewhere)();
      return this.chance(15) ? { ...command, killAfterMs: this.random.below(400) } : command;
    };
  }

  private wildCommand(): Command {
    return this.command(this.random.pick(WILD_COMMANDS), this.random.pick(CONFIGS), this.random.below(2));
  }

  private command(line: string, config: ConfigName, folder: number): Command {
    const [name, ...flags] = line.split(' ');
    const isBesideWorker = this.hasWorker(folder) && folder === this.folder;
    const { cleanRun, situation } = this.oracles[config];
    // Without a worker, the work of a killed one must first time out. One that has to succeed gets all the time.
    const patience = !this.hasWorker(folder) ? 20 : isBesideWorker && cleanRun.isClean(situation) ? 80 : 12;
    if (name === 'cutover') flags.push('--timeout', String(patience));
    return { type: 'command', config, folder, name: name!, flags, isBesideWorker };
  }

  private act(side?: Side, action?: Act['action'], name?: string) {
    return () => this.drawAct(side ?? this.random.pick(SIDES), action, name);
  }

  private wipe(side: Side, isWanted = (name: string) => name in COLLECTIONS): Move {
    return [...this.oracles[this.config].snapshot[side].keys()]
      .filter((name) => isWanted(name))
      .sort()
      .map((name) => () => this.drawAct(side, 'drop', name));
  }

  private wildAct(): Act {
    return this.drawAct(this.random.pick(SIDES), undefined, undefined, this.random.pick(CONFIGS));
  }

  private drawAct(side: Side, wanted?: Act['action'], name?: string, config = this.config): Act {
    let action =
      wanted ??
      this.weighted<Act['action']>([
        [8, 'insert'],
        [4, 'update'],
        [4, 'delete'],
        [1, 'drop'],
        [1, 'recreate'],
      ]);
    const inPlace = action === 'update' || action === 'delete';
    const collection = name ?? this.random.pick(Object.keys(COLLECTIONS).filter((it) => !inPlace || isPlain(it)));
    const present = this.oracles[config].snapshot[side].get(collection)?.documents ?? new Map();
    if (inPlace && present.size === 0) action = 'insert';
    const stamp = ++this.stamp;
    const fresh = 100 + stamp;
    const free = isPlain(collection) ? PLAIN_KEYS.filter((key) => !present.has(key)) : [];
    const taken = [...present.keys()].sort((a, b) => a - b);
    const key = this.random.pick(action === 'insert' ? [...free, fresh] : taken);
    const keys = action === 'drop' ? [] : action === 'recreate' ? [fresh, ...(isPlain(collection) ? [1] : [])] : [key];
    return { type: 'act', config, side, collection, action, keys, stamp };
  }

  private maybe(percent: number, draw: () => Step) {
    return () => (this.chance(percent) ? draw() : null);
  }

  private chance(percent: number): boolean {
    return this.random.below(100) < percent;
  }

  private weighted<Item>(choices: [weight: number, Item][]): Item {
    return this.random.pick(choices.flatMap(([weight, item]) => Array<Item>(weight).fill(item)));
  }
}
