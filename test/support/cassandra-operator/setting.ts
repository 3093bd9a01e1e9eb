/** The tables and the config of one seed. */
import type { Properties } from '../cassandra-jobs.js';
import type { Random } from '../random.js';

export const TYPES = { v: 'text', n: 'int', s: 'set<int>', st: 'text STATIC', hits: 'counter', note: 'text' };
export type ValueColumn = keyof typeof TYPES;

/** The origin's key is always `(p, c)`. */
export interface TableSetting {
  name: string;
  columns: ValueColumn[];
  targetKey: string[];
  targetColumns: ValueColumn[];
}

export type Filter =
  | { kind: 'none' }
  | { kind: 'where'; belowC: number }
  | { kind: 'column'; excludedC: number }
  | { kind: 'tokens'; max: bigint }
  | { kind: 'writetime'; min: number };

export interface Config {
  filter: Filter;
  /** As `table:part`. */
  accepted: string[];
  existingDocuments: 'earlier-copy' | 'others' | null;
  pageRows: number;
}

export const FIRST_WRITETIME = 1_700_000_000_000_000;
/** Between any two writes, in microseconds. */
export const WRITETIME_STEP = 1_000_000;

export function drawTable(random: Random, name: string, filter: Filter): TableSetting {
  const shapes: ValueColumn[][] = [['v', 'n'], ['v', 'n', 's'], ['v', 'n', 'st'], ['s']];
  // These have no writetime to filter by.
  if (filter.kind !== 'writetime') shapes.push([], ['hits']);
  const columns = random.pick(shapes);
  const table = { name, columns, targetKey: ['p', 'c'], targetColumns: columns };
  const changes: Partial<TableSetting>[] = [{}, {}, {}];
  if (!columns.includes('st')) changes.push({ targetKey: ['c', 'p'] });
  if (columns.includes('v')) {
    changes.push(
      { targetColumns: columns.filter((column) => column !== 'v') },
      { targetColumns: [...columns, 'note'] },
    );
    changes.push({ targetKey: ['p', 'c', 'n'] });
  }
  if (columns.join() === 'v,n') changes.push({ targetKey: ['p'] }, { targetKey: ['c'] });
  return { ...table, ...random.pick(changes) };
}

export function drawConfig(random: Random): Config {
  const filter = random.pick<Filter>([
    ...Array<Filter>(4).fill({ kind: 'none' }),
    { kind: 'where', belowC: 2 },
    { kind: 'column', excludedC: 1 },
    { kind: 'tokens', max: 2n ** 61n },
    { kind: 'writetime', min: FIRST_WRITETIME + 15 * WRITETIME_STEP },
  ]);
  const existingDocuments = random.pick([null, null, null, null, 'earlier-copy', 'others'] as const);
  return { filter, accepted: [], existingDocuments, pageRows: random.pick([3, 1000]) };
}

/** What its target cannot hold, by the names that accept it. */
export function lossesOf({ name, columns, targetKey, targetColumns }: TableSetting): string[] {
  return [
    ...columns.filter((column) => !targetColumns.includes(column)).map((column) => `${name}:column:${column}`),
    ...(targetKey.length === 1 ? [`${name}:merged-rows`] : []),
    ...(targetKey.includes('n') ? [`${name}:null-key:n`] : []),
  ];
}

export function createStatements({ name, columns, targetKey, targetColumns }: TableSetting): string[] {
  const create = (side: string, values: ValueColumn[], key: string[]): string =>
    `CREATE TABLE ${side}.${name} (p int, c int, ${values.map((it) => `${it} ${TYPES[it]}, `).join('')}PRIMARY KEY (${key.join(', ')}))`;
  return [create('$origin', columns, ['p', 'c']), create('$target', targetColumns, targetKey)];
}

export function propertiesOf({ filter, accepted, existingDocuments, pageRows }: Config, keyspace: string): Properties {
  // The seeds' other writers use the origin's keys too, and an operator who declares them must accept that.
  const losses = existingDocuments === 'others' ? [...accepted, '*:shared-keys'] : accepted;
  return {
    'perfops.numParts': 4,
    'perfops.fetchSizeInRows': pageRows,
    ...(filter.kind === 'where' && { 'filter.cassandra.whereCondition': `c < ${filter.belowC}` }),
    ...(filter.kind === 'column' && { 'filter.java.column.name': 'c', 'filter.java.column.value': filter.excludedC }),
    ...(filter.kind === 'tokens' && { 'filter.cassandra.partition.max': String(filter.max) }),
    ...(filter.kind === 'writetime' && {
      'filter.java.writetime.min': filter.min,
      'filter.java.writetime.max': 2 * FIRST_WRITETIME,
    }),
    ...(losses.length > 0 && { 'docferry.acceptLoss': losses.map((name) => `${keyspace}.${name}`).join(',') }),
    ...(existingDocuments && { 'docferry.existingDocuments': existingDocuments }),
  };
}
