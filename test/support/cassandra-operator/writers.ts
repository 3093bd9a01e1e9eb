/** All who write beside docferry: the origin's application, an earlier copy, and those who use the target already. */
import type { Keyspaces } from '../cassandra-keyspaces.js';
import type { Random } from '../random.js';
import { keyIn, OTHERS_FROM, readSides, type Row } from './oracle.js';
import { FIRST_WRITETIME, type TableSetting, type ValueColumn, WRITETIME_STEP } from './setting.js';

const LONG_TTL = 500_000;

/** A write at the target that is newer than all of the origin's, and the test of whether it has survived. */
interface TargetWrite {
  table: TableSetting;
  key: string;
  what: string;
  survives(row: Row | undefined): boolean;
}

export class Writers {
  private writes = 0;
  private targetWrites: TargetWrite[] = [];
  /** The tables whose targets hold other people's rows. */
  readonly shared = new Set<TableSetting>();

  constructor(
    private readonly keyspaces: Keyspaces,
    private readonly random: Random,
    private readonly log: (line: string) => void,
  ) {}

  /** With `isCopied`, the target has had a copy of it all. */
  async fill(table: TableSetting, isCopied: boolean): Promise<void> {
    const partitions = this.random.pick([3, 12]);
    for (let p = 0; p < partitions; p++) {
      for (let c = this.random.below(3); c >= 0; c--) await this.write(table, this.drawRow(table, p, c), isCopied);
    }
    if (table.columns.includes('st')) {
      await this.keyspaces.run(
        `UPDATE $origin.${table.name} USING TIMESTAMP ${this.now()} SET st = 'alone' WHERE p = 99`,
      );
    }
  }

  async addOthersRows(table: TableSetting): Promise<void> {
    this.shared.add(table);
    for (let p = OTHERS_FROM; p < OTHERS_FROM + 3; p++) {
      const row = { ...this.drawRow(table, p, p), n: 1 };
      await this.keyspaces.run(this.statement('$target', table, row, this.now(), 0));
      this.targetWrites.push({ table, key: keyIn(table, row), what: 'row of others', survives: Boolean });
    }
    this.log(`others add rows to ${table.name}`);
  }

  async changeOrigin(table: TableSetting): Promise<void> {
    const rows = (await readSides(this.keyspaces, table)).origin.filter(({ c }) => c !== null);
    // The first row stays, so that an earlier copy can be known for one.
    const { p, c } = this.random.pick(rows.slice(1)) ?? { p: 50, c: 0 };
    const [name, where] = [`$origin.${table.name}`, `WHERE p = ${p} AND c = ${c}`];
    const isCounter = table.columns.includes('hits');
    const using = (): string => (isCounter ? '' : `USING TIMESTAMP ${this.now()}`);
    const column = this.random.pick(table.columns.filter((it) => it !== 'st' && it !== 'hits'));
    const act = this.random.pick(['delete', 'delete', 'clear', 'write', 'insert']);
    if (act === 'delete') await this.run(`DELETE FROM ${name} ${using()} ${where}`);
    else if (act === 'clear' && column) await this.run(`DELETE ${column} FROM ${name} ${using()} ${where}`);
    else {
      const row = this.drawRow(table, act === 'write' ? p : 100 + this.writes, c);
      await this.run(this.statement('$origin', table, row, this.now(), this.random.pick([0, 0, LONG_TTL])));
    }
  }

  /** Under a key that the origin has. */
  async changeTarget(table: TableSetting): Promise<void> {
    const { origin } = await readSides(this.keyspaces, table);
    const row = this.random.pick(origin.filter((each) => table.targetKey.every((column) => each[column] !== null)));
    if (!row) return;
    const key = keyIn(table, row);
    if (this.targetWrites.some((each) => each.table === table && each.key === key)) return;
    const name = `$target.${table.name}`;
    const note = (what: string, survives: TargetWrite['survives']): number =>
      this.targetWrites.push({ table, key, what, survives });
    const column = this.random.pick(table.targetColumns.filter((it) => it !== 'st' && !table.targetKey.includes(it)));
    if (column === 'hits') {
      await this.run(`UPDATE ${name} SET hits = hits + 5000 WHERE ${key}`);
      note('count', (now) => now?.hits >= 5000);
    } else if (!column || this.random.below(3) === 0) {
      await this.run(`DELETE FROM ${name} WHERE ${key}`);
      note('deletion', (now) => !now);
    } else {
      const [literal, value] = column === 's' ? ['{-1}', [-1]] : column === 'n' ? ['-1', -1] : ["'newer'", 'newer'];
      await this.run(`UPDATE ${name} SET ${column} = ${literal} WHERE ${key}`);
      note(`write of ${column}`, (now) => String(now?.[column]) === String(value));
    }
  }

  async truncateTarget(table: TableSetting): Promise<void> {
    await this.run(`TRUNCATE $target.${table.name}`);
    this.targetWrites = this.targetWrites.filter((each) => each.table !== table);
    this.shared.delete(table);
  }

  destroyedIn(table: TableSetting, target: Row[]): string[] {
    return this.targetWrites
      .filter((each) => each.table === table && !each.survives(target.find((row) => keyIn(table, row) === each.key)))
      .map(({ what, key }) => `destroyed ${what}: ${key} in ${table.name}`);
  }

  private drawRow({ columns }: TableSetting, p: number, c: number): Row {
    const { random } = this;
    const values: Record<ValueColumn, () => string> = {
      v: () => `'${random.text(6)}'`,
      n: () => String(random.below(100)),
      s: () => `{${random.below(10)}, ${random.below(100)}}`,
      st: () => `'${random.text(4)}'`,
      hits: () => String(1 + random.below(100)),
      note: () => "'trial'",
    };
    const given = columns.filter((column) => column === 'hits' || random.below(12) > 0);
    return { p, c, ...Object.fromEntries(given.map((column) => [column, values[column]()])) };
  }

  private async write(table: TableSetting, row: Row, isCopied: boolean): Promise<void> {
    const [at, ttl] = [this.now(), this.random.below(12) === 0 ? LONG_TTL : 0];
    await this.keyspaces.run(this.statement('$origin', table, row, at, ttl));
    if (!isCopied || table.targetKey.some((column) => row[column] === undefined)) return;
    // An earlier copy may have had other settings.
    const isFaulty = this.random.below(40) === 0;
    const copy = isFaulty ? { ...row, note: "'trial'" } : row;
    await this.keyspaces.run(this.statement('$target', table, copy, at, isFaulty ? LONG_TTL - ttl : ttl));
  }

  private statement(side: string, table: TableSetting, row: Row, at: number, ttl: number): string {
    const name = `${side}.${table.name}`;
    if (row.hits) return `UPDATE ${name} SET hits = hits + ${row.hits} WHERE p = ${row.p} AND c = ${row.c}`;
    const columns = ['p', 'c', ...(side === '$origin' ? table.columns : table.targetColumns)].filter((it) => it in row);
    // Nobody can read the TTL of a key, so only a row with a value of its own gets one.
    const life = ['v', 's'].some((it) => columns.includes(it) && table.targetColumns.includes(it as ValueColumn))
      ? ttl
      : 0;
    return `INSERT INTO ${name} (${columns.join(', ')}) VALUES (${columns.map((it) => row[it]).join(', ')}) USING TIMESTAMP ${at} AND TTL ${life}`;
  }

  private now(): number {
    return FIRST_WRITETIME + WRITETIME_STEP * this.writes++;
  }

  private run(statement: string): Promise<void> {
    this.log(statement);
    return this.keyspaces.run(statement);
  }
}
