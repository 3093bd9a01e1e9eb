/** Whose the rows of a target table are. */
import type { CollectionWork } from '../../engine/work.js';
import { isKey } from '../catalog/tables.js';
import type { RawRow } from '../connection/raw-rows.js';
import type { Details, EngineContext, TableRecord } from '../job/context.js';
import { loadMapping } from '../job/table-pair.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { Selection } from '../mapping/selection.js';
import { Originals, type Sought } from '../read/originals.js';
import { tracedColumns, traceOf } from '../read/traces.js';
import { sameValue } from '../values/items.js';

export interface TargetRow extends Sought {
  row: RawRow;
}

export interface SortedRows {
  /** The origin has their originals, which a filter may leave out. */
  matched: TargetRow[];
  /** Their key has another constant than the config gives, so no row of this migration can be one of them. */
  otherConstants: number;
  /** Their originals are in another table of this job. */
  otherSources: number;
  unknown: TargetRow[];
}

/** The job's other tables that go to the same target table. */
export async function fellowsOf({ spec, jobStore }: EngineContext, own: TableRecord): Promise<TableRecord[]> {
  const records = spec.tables.length > 1 ? await jobStore.collections() : [];
  return records.filter(({ id, destination }) => destination === own.destination && id !== own.id);
}

export class Owners {
  /** Of the target: its key, and the values that are traced. */
  readonly selection: Selection;

  private constructor(
    private readonly mapping: ColumnMapping,
    private readonly own: Originals,
    private readonly fellows: Originals[],
  ) {
    this.selection = new Selection(mapping.target, [...mapping.target.primaryKey, ...tracedColumns(mapping)], []);
  }

  static async of(context: EngineContext, work: CollectionWork<Details>, mapping: ColumnMapping): Promise<Owners> {
    const traced = tracedColumns(mapping).map(({ name }) => name);
    const originals = (of: ColumnMapping): Originals => new Originals(context, work, of, traced);
    const fellows = await fellowsOf(context, work.collection);
    const mappings = await Promise.all(fellows.map(({ details }) => loadMapping(context, details)));
    return new Owners(mapping, originals(mapping), mappings.map(originals));
  }

  async sort(rows: RawRow[]): Promise<SortedRows> {
    const { columnSources, target } = this.mapping;
    const constants = columnSources.flatMap((each) => (each.from === 'constant' && isKey(each.target) ? each : []));
    const hasOwnConstants = (row: RawRow): boolean =>
      constants.every(({ target: column, value }) => {
        const present = this.selection.value(row, column);
        // A partition that has only static cells has no clustering values.
        return !present || sameValue(column.type, value, present);
      });
    const candidates = rows.filter(hasOwnConstants).map((row): TargetRow => {
      const key = row.slice(1, 1 + target.primaryKey.length);
      return { row, token: row[0] ?? null, key, trace: traceOf(key) };
    });
    const unmatched = new Set(await this.own.lacking(candidates));
    const unknown = await lackingInAll(this.fellows, [...unmatched]);
    return {
      matched: candidates.filter((each) => !unmatched.has(each)),
      otherConstants: rows.length - candidates.length,
      otherSources: unmatched.size - unknown.length,
      unknown,
    };
  }

  /** Those that no origin table of the job accounts for. */
  lacking<Item extends Sought>(sought: Item[]): Promise<Item[]> {
    return lackingInAll([this.own, ...this.fellows], sought);
  }
}

async function lackingInAll<Item extends Sought>(origins: Originals[], sought: Item[]): Promise<Item[]> {
  for (const originals of origins) sought = await originals.lacking(sought);
  return sought;
}
