/** Decides what feeds each column of the target. */
import type { Problem } from '../../engine/assessment.js';
import { type CassandraSpec, filtersByWritetime, type WrittenName } from '../../spec/cassandra-spec.js';
import { type Column, columnNamed, isKey, type Table, titleOf } from '../catalog/tables.js';
import type { Value } from '../connection/raw-rows.js';
import { type Convert, type Converters, hasAmbiguousFields, UNCHANGED } from '../values/convert.js';
import { jsonProperty } from '../values/json-property.js';
import { parseLiteral } from '../values/literal.js';
import { BadValue, isScalar } from '../values/scalars.js';
import { type CqlType, isText, typeAt } from '../values/types.js';
import { lossProblem } from './losses.js';
import type { Misfit } from './misfits.js';
import {
  ambiguousFields,
  CONVERTED_KEYS,
  MERGED_ROWS,
  refusal,
  renamingMisfit,
  tableMisfits,
  typeMisfit,
  unplacedColumn,
} from './misfits.js';

export type ColumnSource = { target: Column } & (
  | { from: 'column' | 'json' | 'mapKey' | 'mapValue'; origin: Column; convert: Convert }
  | { from: 'constant'; origin: null; value: Value }
);

export interface ColumnMapping {
  origin: Table;
  target: Table;
  /** In the order of the target's columns. */
  columnSources: ColumnSource[];
  /** The origin's columns that are read. */
  selected: Column[];
  /** Columns whose highest writetime, or TTL, is the row's. Null where the properties name none. */
  stampColumns: Record<'writetime' | 'ttl', Column[] | null>;
  exploded: Column | null;
  excluded: { column: Column; value: string } | null;
  /** No two rows of the origin become one row of the target. */
  keepsKeys: boolean;
  /** Rows may become one, by a narrower or a converted key, and the config accepts that loss. */
  mergesRows: boolean;
  /** Both partition keys have the same bytes. */
  keepsPartitions: boolean;
  problems: Problem[];
}

export function mapTables(spec: CassandraSpec, converters: Converters, origin: Table, target: Table): ColumnMapping {
  return new Mapper(spec, converters, origin, target).map();
}

/** Rows can be mapped, whatever they would lose. */
export function isWorkable({ problems }: ColumnMapping): boolean {
  return problems.every(({ severity, loss }) => severity !== 'error' || loss !== undefined);
}

export function unskippedColumns({ skip }: Pick<CassandraSpec, 'skip'>, table: Table): Column[] {
  const skipped = skip.map((name) => columnNamed(table, name));
  return table.columns.filter((column) => isKey(column) || !skipped.includes(column));
}

class Mapper {
  private readonly misfits: Misfit[] = [];
  private readonly losses: Problem[] = [];
  private readonly columnSources = new Map<Column, ColumnSource>();
  /** Target columns that have a source, or a problem of their own. */
  private readonly claimed = new Set<Column>();
  /** Origin columns that something asks for. */
  private readonly used = new Set<Column>();

  constructor(
    private readonly spec: CassandraSpec,
    private readonly converters: Converters,
    private readonly origin: Table,
    private readonly target: Table,
  ) {}

  map(): ColumnMapping {
    const { spec, origin, target, losses } = this;
    const skipped = this.skippedColumns();
    this.feedConstants();
    const exploded = this.feedMap();
    const jsonTarget = this.feedJson();
    this.feedByName(skipped);
    const columnSources = target.columns
      .filter((column) => isKey(column) || !spec.extractJson?.exclusive || column === jsonTarget)
      .flatMap((column) => this.columnSources.get(column) ?? []);
    const unplaced = origin.columns.filter(
      (it) => !spec.extractJson?.exclusive && !this.used.has(it) && !skipped.has(it),
    );
    losses.push(...unplaced.map((column) => lossProblem(spec, origin, unplacedColumn(column))));
    const stampColumns = { writetime: this.stampColumns('writetime'), ttl: this.stampColumns('ttl') };
    const excluded = this.excluded();
    // With `exclusive`, other columns have no say in a row's stamps, nor in the filter on them.
    const needed = [
      ...columnSources.map((columnSource) => columnSource.origin),
      ...Object.values(stampColumns).flat(),
      excluded?.column,
    ];
    const selected = origin.columns.filter((column) =>
      spec.extractJson?.exclusive
        ? isKey(column) || needed.includes(column)
        : !skipped.has(column) || this.used.has(column),
    );
    const keyFeeds = columnSources.filter((columnSource) => isKey(columnSource.target));
    const keepsKeys = origin.primaryKey.every((key) =>
      keyFeeds.some((columnSource) => columnSource.from === 'column' && columnSource.origin === key),
    );
    const merging = lossProblem(spec, origin, keepsKeys ? CONVERTED_KEYS : MERGED_ROWS);
    // Few converted keys ever meet, so those are not refused beforehand: the verdict's counts show any that did.
    const convertsKeys = keyFeeds.some((feed) => feed.origin && isKey(feed.origin) && feed.convert !== UNCHANGED);
    const mayMerge = !keepsKeys || convertsKeys || (origin.allowsShortKeys && !target.allowsShortKeys);
    const mergesRows = mayMerge && !target.hasCounters && merging.severity !== 'error';
    if (mergesRows || (!keepsKeys && !target.hasCounters)) losses.push(merging);
    this.misfits.push(...tableMisfits(spec, { origin, target, selected, keepsKeys }, columnSources));
    const keeps = (column: Column, index: number): boolean => {
      const columnSource = this.columnSources.get(column);
      return (
        columnSource?.from === 'column' &&
        columnSource.origin === origin.partitionKey[index] &&
        columnSource.convert === UNCHANGED
      );
    };
    return {
      origin,
      target,
      columnSources,
      selected,
      stampColumns,
      exploded,
      excluded,
      keepsKeys,
      mergesRows,
      keepsPartitions: target.partitionKey.length === origin.partitionKey.length && target.partitionKey.every(keeps),
      problems: [
        ...this.misfits.map(({ column, ...rest }) => ({
          ...rest,
          subject: titleOf(origin) + (column === null ? '' : `, column ${column}`),
        })),
        ...losses,
      ],
    };
  }

  private skippedColumns(): Set<Column> {
    const skipped = new Set<Column>();
    for (const name of this.spec.skip) {
      const found = [this.origin, this.target].flatMap((table) => columnNamed(table, name) ?? []);
      if (found.some(isKey))
        this.refuse(name, 'It is part of a primary key, so it cannot be skipped.', 'Take it out of column.skip.');
      else for (const column of found) skipped.add(column);
    }
    return skipped;
  }

  private feedConstants(): void {
    for (const { column, literal } of this.spec.constants) {
      const target = this.claim(column, 'constantColumns.names');
      const replaced = columnNamed(this.origin, column);
      if (replaced) this.used.add(replaced);
      try {
        if (target)
          this.columnSources.set(target, {
            target,
            from: 'constant',
            origin: null,
            value: parseLiteral(target.type, literal),
          });
      } catch (error) {
        if (!(error instanceof BadValue)) throw error;
        this.refuse(
          column,
          `Its constant does not fit: ${error.message}.`,
          "Write it as in CQL, with text in 'single quotes'.",
        );
      }
    }
  }

  private feedMap(): Column | null {
    const { explodeMap } = this.spec;
    if (!explodeMap) return null;
    const map = this.find(this.origin, explodeMap.map, 'explodeMap');
    const [key, value] = [explodeMap.key, explodeMap.value].map((name) => this.claim(name, 'explodeMap'));
    if (!map || !key || !value) return null;
    if (map.type.kind !== 'map') {
      this.refuse(map.name, `explodeMap needs a map, and this is ${map.type.text}.`, 'Name a map column.');
      return null;
    }
    if (!isKey(key))
      this.refuse(
        key.name,
        'The entries of a map would overwrite each other.',
        'Make it part of the target’s primary key.',
      );
    this.connect('mapKey', map, key, typeAt(map.type, 0));
    this.connect('mapValue', map, value, typeAt(map.type, 1));
    return map;
  }

  private feedJson(): Column | undefined {
    const { extractJson } = this.spec;
    if (!extractJson) return undefined;
    const origin = this.find(this.origin, extractJson.origin, 'extractJson');
    const target = this.claim(extractJson.target, 'extractJson');
    if (!origin || !target) return undefined;
    if (!isText(origin.type))
      this.refuse(origin.name, 'extractJson needs a text column.', 'Name the column that holds the JSON.');
    if (!isScalar(target.type.kind))
      this.refuse(target.name, `extractJson cannot fill ${target.type.text}.`, 'Use a column of a native type.');
    this.columnSources.set(target, {
      target,
      from: 'json',
      origin,
      convert: jsonProperty(extractJson.property, target.type),
    });
    return target;
  }

  private feedByName(skipped: Set<Column>): void {
    const renamed = new Set<Column>();
    for (const { from, to } of this.spec.rename) {
      const [origin, target] = [this.find(this.origin, from, 'names.to.target'), this.claim(to, 'names.to.target')];
      if (origin) renamed.add(origin);
      if (origin && target && !skipped.has(origin) && !skipped.has(target)) this.connect('column', origin, target);
    }
    for (const target of this.target.columns.filter((column) => !this.claimed.has(column) && !skipped.has(column))) {
      const origin = this.origin.columns.find((column) => column.name === target.name && !renamed.has(column));
      if (origin) this.connect('column', origin, target);
      else if (isKey(target)) {
        this.refuse(
          target.name,
          'It is part of the target’s primary key, and nothing fills it.',
          'Use names.to.target or constantColumns.',
        );
      }
    }
  }

  private excluded(): ColumnMapping['excluded'] {
    const { exclude } = this.spec.filter;
    const column = exclude && this.find(this.origin, exclude.column, 'filter.java.column.name');
    if (!column) return null;
    if (!isScalar(column.type.kind)) {
      const message = `filter.java.column.name names it, but ${column.type.text} has no text to match.`;
      this.refuse(column.name, message, 'Name a column of a native type.');
    }
    return { column, value: exclude.value.toLowerCase() };
  }

  private stampColumns(stamp: 'writetime' | 'ttl'): Column[] | null {
    const { [stamp]: rule, filter, filteredWritetimes } = this.spec;
    const filters = stamp === 'writetime' && filtersByWritetime(filter);
    const names = rule.from === 'columns' ? rule.names : filters ? filteredWritetimes : [];
    if (names.length === 0 || this.origin.hasCounters) return null;
    const columns = names.flatMap((name) => this.find(this.origin, name, `${stamp}.names`) ?? []);
    for (const column of columns) {
      if (column.hasStamps && (this.spec.useCollections || !column.type.multiCell)) continue;
      const remedy = 'Name columns outside the key. Collections need Cassandra 5, and unfrozen ones useCollections.';
      this.refuse(column.name, `${stamp}.names names it, but it has no ${stamp} to read.`, remedy);
    }
    return columns;
  }

  private connect(
    from: 'column' | 'mapKey' | 'mapValue',
    origin: Column,
    target: Column,
    type: CqlType = origin.type,
  ): void {
    this.used.add(origin);
    const convert = this.converters.between(type, target.type);
    if (convert) this.columnSources.set(target, { target, from, origin, convert });
    if (convert && hasAmbiguousFields(type, target.type))
      return void this.losses.push(lossProblem(this.spec, this.origin, ambiguousFields(origin, type, target)));
    const misfit = convert ? renamingMisfit(origin, type, target) : typeMisfit(origin, type, target);
    if (misfit) this.misfits.push(misfit);
  }

  private find(table: Table, name: WrittenName, setting: string): Column | undefined {
    const column = columnNamed(table, name);
    if (!column)
      this.refuse(
        name,
        `${setting} names it, but ${titleOf(table)} has no such column.`,
        'Check the spelling and the letter case.',
      );
    else if (table === this.origin) this.used.add(column);
    return column;
  }

  private claim(name: WrittenName, setting: string): Column | undefined {
    const column = this.find(this.target, name, setting);
    if (column && this.claimed.has(column)) this.refuse(name, 'Two settings fill it.', 'Keep one of them.');
    if (column) this.claimed.add(column);
    return column;
  }

  private refuse(column: string, message: string, remedy: string): void {
    this.misfits.push(refusal(column, message, remedy));
  }
}
