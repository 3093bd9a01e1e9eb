/** Judges a table by what the server shows of both sides, and by the config's words. It uses no code of docferry's. */
import type { Keyspaces } from '../cassandra-keyspaces.js';
import type { Config, TableSetting, ValueColumn } from './setting.js';

export type Row = Record<string, any>;

export interface Sides {
  origin: Row[];
  target: Row[];
}

/** Other people's rows have keys from here on. */
export const OTHERS_FROM = 1000;

export async function readSides(keyspaces: Keyspaces, table: TableSetting): Promise<Sides> {
  const read = async (side: string, columns: ValueColumn[], key: string[]): Promise<Row[]> => {
    const stamped = columns.filter((column) => column !== 'hits' && !key.includes(column));
    const stamps = stamped.flatMap((it) => [`writetime(${it}) AS ${it}_at`, `ttl(${it}) AS ${it}_ttl`]);
    const selectors = [`CAST(token(${key[0]}) AS text) AS position`, 'p', 'c', ...columns, ...stamps];
    // The server fails to write a missing stamp as JSON, so the driver decodes the rows.
    const { rows } = await keyspaces.server.client.execute(`SELECT ${selectors.join(', ')} FROM ${side}.${table.name}`);
    return rows.map((row) =>
      JSON.parse(JSON.stringify(row, (name, value) => (/_at$|^hits$/.test(name) ? numbersOf(row[name]) : value))),
    );
  };
  return {
    origin: await read(keyspaces.origin, table.columns, ['p', 'c']),
    target: await read(keyspaces.target, table.targetColumns, table.targetKey),
  };
}

/** The driver gives 64-bit numbers as objects. */
function numbersOf(value: unknown): unknown {
  return Array.isArray(value) ? value.map(numbersOf) : value === null ? null : Number(value);
}

export function keyIn({ targetKey }: TableSetting, row: Row): string {
  return targetKey.map((column) => `${column} = ${row[column]}`).join(' AND ');
}

function isWanted({ filter }: Config, { columns }: TableSetting, row: Row): boolean {
  if (filter.kind === 'where') return row.c !== null && row.c < filter.belowC;
  if (filter.kind === 'column') return row.c !== filter.excludedC;
  if (filter.kind === 'tokens') return BigInt(row.position) <= filter.max;
  return (
    filter.kind === 'none' || columns.flatMap((column) => row[`${column}_at`] ?? []).some((at) => at >= filter.min)
  );
}

function expires(row: Row, column: string): boolean {
  return [row[`${column}_ttl`]].flat().some(Boolean);
}

/** What is lost, falsified or left over although the config does not name it. `keysOnly` is for a verdict by counts. */
export function wrongsIn(table: TableSetting, { origin, target }: Sides, config: Config, keysOnly = false): string[] {
  const accepts = (part: string): boolean => config.accepted.includes(`${table.name}:${part}`);
  const same = (a: unknown, b: unknown): boolean => JSON.stringify(a) === JSON.stringify(b);
  const isStaticOnly = (row: Row): boolean => row.c === null && table.columns.includes('st');
  const wrongs: string[] = [];
  for (const row of origin.filter((each) => isWanted(config, table, each))) {
    const key = keyIn(table, row);
    const copy = target.find((each) => (isStaticOnly(row) ? each.p === row.p : keyIn(table, each) === key));
    if (!copy) {
      if (!(row.n === null && accepts('null-key:n'))) wrongs.push(`lost row: ${key}`);
      continue;
    }
    const rivals = origin.filter((each) => keyIn(table, each) === key);
    if (rivals.filter((each) => isWanted(config, table, each)).length > 1 && !accepts('merged-rows'))
      wrongs.push(`merged rows: ${key}`);
    for (const column of isStaticOnly(row) ? (['st'] as const) : table.columns) {
      if (!table.targetColumns.includes(column)) {
        if (row[column] !== null && !accepts(`column:${column}`)) wrongs.push(`lost column: ${column} of ${key}`);
      } else if (keysOnly || table.targetKey.includes(column)) {
        continue;
      } else if (accepts('merged-rows')) {
        const isTrue =
          copy[column] === null ? row[column] === null : rivals.some((it) => same(it[column], copy[column]));
        if (!isTrue) wrongs.push(`false value: ${column} of ${key}`);
      } else if (!same(row[column], copy[column])) wrongs.push(`false value: ${column} of ${key}`);
      else if (expires(row, column) !== expires(copy, column)) wrongs.push(`false lifetime: ${column} of ${key}`);
    }
    if (!keysOnly && !isStaticOnly(row) && copy.note && config.existingDocuments !== 'others')
      wrongs.push(`left-over cell: note of ${key}`);
  }
  for (const row of target) {
    const hasOriginal = origin.some((each) =>
      isStaticOnly(row) ? each.p === row.p : keyIn(table, each) === keyIn(table, row),
    );
    const { filter, existingDocuments } = config;
    const isOutside = filter.kind === 'tokens' && table.targetKey[0] === 'p' && BigInt(row.position) > filter.max;
    const isOthers = existingDocuments === 'others' || (existingDocuments === null && row.p >= OTHERS_FROM);
    if (!hasOriginal && !isOutside && !isOthers) wrongs.push(`left-over row: ${keyIn(table, row)}`);
  }
  return wrongs.map((wrong) => `${wrong} in ${table.name}`);
}

/** The figures of a verdict's balance that are not the server's. */
export function miscountsIn(table: TableSetting, { origin, target }: Sides, balance: any): string[] {
  if (!balance) return [`no balance: ${table.name}`];
  const sum = ({ held, ...parts }: Record<string, number>): number => Object.values(parts).reduce((a, b) => a + b);
  const { source, destination, exact } = balance;
  const said = [exact, source.held, sum(source), destination.held, sum(destination)];
  const counted = [true, origin.length, origin.length, target.length, target.length];
  return said.join() === counted.join()
    ? []
    : [`false balance: ${JSON.stringify(balance)} for ${counted} in ${table.name}`];
}
