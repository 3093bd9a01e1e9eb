/** Where two tables do not fit each other, and what the user can do about it. */
import type { Problem } from '../../engine/assessment.js';
import { type CassandraSpec, filtersByWritetime } from '../../spec/cassandra-spec.js';
import { type Column, isKey, type Table } from '../catalog/tables.js';
import type { Value } from '../connection/raw-rows.js';
import { codecFor, renamedFields, unplacedFields } from '../values/convert.js';
import type { CqlType } from '../values/types.js';
import type { LossWording } from './losses.js';

export const MERGED_ROWS: LossWording = {
  part: 'merged-rows',
  what: 'The target’s primary key lacks a part of the origin’s, so rows that differ only in it become one.',
  then: 'Of such rows, the newest cell of each column is kept.',
  remedy: 'Keep every key column in the target’s key.',
};

export const CONVERTED_KEYS: LossWording = {
  ...MERGED_ROWS,
  what: 'Keys are converted on their way, so different rows may get the same key and become one.',
};

export function unplacedColumn({ name, kind }: Column): LossWording {
  const others = isKey({ kind }) ? 'or rename it with names.to.target' : 'rename it with names.to.target, or skip it';
  return {
    part: `column:${name}`,
    what: `The target has no place for the column ${name}.`,
    then: 'Its values are not copied.',
    remedy: `Add it there, ${others}.`,
  };
}

/** A null column stands for the whole table. */
export type Misfit = Omit<Problem, 'subject'> & { column: string | null };

/** A column of the target, with the origin's column or the constant that fills it. */
interface Feed {
  target: Column;
  origin: Column | null;
  value?: Value;
}

export function refusal(column: string | null, message: string, remedy: string): Misfit {
  return { severity: 'error', column, message, remedy };
}

export function warning(column: string | null, message: string, remedy: string): Misfit {
  return { severity: 'warning', column, message, remedy };
}

/** For a `type`, the origin column's own or a part of it, that converts to the target's. */
export function renamingMisfit(origin: Column, type: CqlType, target: Column): Misfit | null {
  const renamed = renamedFields(type, target.type);
  const message = `These fields of a UDT have other names at the target, and go by position: ${renamed.join(', ')}.`;
  return renamed.length > 0 ? warning(origin.name, message, 'Check that they are meant to.') : null;
}

export function ambiguousFields({ name }: Column, type: CqlType, target: Column): LossWording {
  return {
    part: `fields-by-position:${name}`,
    what: `In the column ${name}, fields of a UDT have other names at the target and equal types, so their values could be swapped: ${renamedFields(type, target.type).join(', ')}.`,
    then: 'They go by position, as in CDM.',
    remedy: 'Give them the origin’s names until the migration is done, with ALTER TYPE … RENAME.',
  };
}

/** For one that does not. */
export function typeMisfit(origin: Column, type: CqlType, target: Column): Misfit {
  const unplaced = unplacedFields(type, target.type);
  if (unplaced.length > 0) {
    const message = `These fields of a UDT have no place at the target: ${unplaced.join(', ')}.`;
    return refusal(origin.name, message, 'Add them with ALTER TYPE, or skip the column.');
  }
  const codec = codecFor(type, target.type);
  const there = target.name === origin.name ? '' : ` (${target.name})`;
  const fields = type.text === target.type.text ? ', whose fields differ' : '';
  return refusal(
    origin.name,
    `It is ${type.text} at the origin and ${target.type.text} at the target${there}${fields}.`,
    codec ? `Add ${codec} to spark.cdm.transform.codecs.` : 'Give both the same type, or skip the column.',
  );
}

export function tableMisfits(
  { filter }: Pick<CassandraSpec, 'filter'>,
  { origin, target, selected, keepsKeys }: { origin: Table; target: Table; selected: Column[]; keepsKeys: boolean },
  feeds: Feed[],
): Misfit[] {
  const misfits: Misfit[] = [];
  if (!keepsKeys && target.hasCounters) misfits.push(refusal(null, MERGED_ROWS.what, MERGED_ROWS.remedy));
  misfits.push(...feeds.flatMap((feed) => feedMisfit(feed) ?? []));
  if (target.hasCounters && feeds.every((feed) => isKey(feed.target))) {
    misfits.push(refusal(null, 'No counter of the target is filled.', 'Map at least one.'));
  }
  if (filtersByWritetime(filter) && !selected.some(({ hasStamps }) => hasStamps)) {
    const remedy = origin.columns.some(({ hasStamps }) => hasStamps) ? 'Skip fewer columns, or remove' : 'Remove';
    misfits.push(refusal(null, 'No column has a writetime to filter by.', `${remedy} filter.java.writetime.`));
  }
  if (origin.allowsShortKeys && !target.allowsShortKeys) {
    const message =
      'A row of a compact table may lack its last clustering columns, which the target does not allow. Such rows are rejected.';
    misfits.push(warning(null, message, 'To keep such keys, create the target WITH COMPACT STORAGE.'));
  }
  return misfits;
}

function feedMisfit({ target, origin, value }: Feed): Misfit | null {
  if (value === null && isKey(target))
    return refusal(target.name, 'A key cannot be null.', 'Give it another constant.');
  if (target.kind !== 'static' || !origin || origin.kind === 'static' || origin.kind === 'partition_key') return null;
  const message = 'It is static at the target only, so a partition’s values would become one.';
  return refusal(target.name, message, 'Make it a regular column, or skip it.');
}
