/** How the target's rows differ from what the origin's are to become. */
import type { Column } from '../catalog/tables.js';
import type { TablePair } from '../job/table-pair.js';
import type { ColumnSource } from '../mapping/columns.js';
import type { MappedRow } from '../mapping/reshaper.js';
import { writetimeBytes } from '../mapping/stamps.js';
import type { Cell, ColumnGroup, RowWrite } from '../mapping/target-table.js';
import { lookUp, type StoredRow } from '../read/lookup.js';
import { sameValue } from '../values/items.js';
import type { Writer } from '../write/writer.js';
import { differsOnlyByExpiry, livesAsLong, mustExist } from './expiry.js';

export interface Difference {
  entry: MappedRow;
  kind: 'missing' | 'different';
  columns: string[];
  /** Those of the columns whose values are equal, but not their lifetimes. */
  lifetimes: string[];
}

export function entriesOf(found: Difference[]): MappedRow[] {
  return found.map(({ entry }) => entry);
}

/** Serves one page of the origin. */
export class Comparer {
  /** The last `RowWrite` of each entry that was a row of the target at the latest look. */
  private readonly present = new Set<RowWrite>();

  constructor(
    private readonly pair: TablePair,
    private readonly by: 'keys' | 'values' = 'values',
  ) {}

  isPresent({ rowWrites }: MappedRow): boolean {
    const main = rowWrites.at(-1);
    return main !== undefined && this.present.has(main);
  }

  async differences(entries: MappedRow[]): Promise<Difference[]> {
    if (entries.length === 0) return [];
    const columnsOf = (group: ColumnGroup): Column[] =>
      this.by === 'keys' ? [] : [...group.columns, ...this.unfilledOf(group)];
    const stored = await lookUp(this.pair, entries, { withStamps: true, columnsOf });
    return entries.flatMap((entry): Difference[] => {
      const main = entry.rowWrites.at(-1);
      if (!main) return [];
      const row = stored.get(main);
      // Static cells are a row of their own only in a partition that has no other.
      if (row && (!main.group.isStatic || row.selection.isStaticOnly(row.row))) this.present.add(main);
      else this.present.delete(main);
      const difference: Difference = { entry, kind: 'different', columns: [], lifetimes: [] };
      if (!row && mustExist(main)) return [{ ...difference, kind: 'missing' }];
      if (this.by === 'keys') return [];
      for (const rowWrite of entry.rowWrites) this.addColumns(difference, rowWrite, stored.get(rowWrite));
      return difference.columns.length > 0 ? [difference] : [];
    });
  }

  /** Writes again, a little later, the values that may have tied with their earlier copy. Gives what still differs. */
  async breakTies(writer: Writer, differences: Difference[]): Promise<Difference[]> {
    const { borrowing } = this.pair.reshaper;
    for (const microseconds of TIE_BREAKS_MICROSECONDS) {
      const rewrites = differences.flatMap(({ entry, columns, lifetimes }) => {
        // Another TTL under the same writetime is a tie too, which the least step breaks.
        const tied = columns.filter(
          (name) => borrowing.includes(name) || (microseconds === 1n && lifetimes.includes(name)),
        );
        return restamped(entry, tied, microseconds) ?? [];
      });
      if (rewrites.length === 0) break;
      await writer.write(withStaticsOnce(rewrites));
      differences = await this.differences(entriesOf(differences));
    }
    return differences;
  }

  private addColumns({ columns, lifetimes }: Difference, { group, cells }: RowWrite, stored?: StoredRow): void {
    const valueOf = (column: Column): Buffer | null => stored?.selection.value(stored.row, column) ?? null;
    for (const [index, source] of group.columnSources.entries()) {
      const { target, from } = source;
      const [cell, present] = [cells[index] ?? null, valueOf(target)];
      if (sameValue(target.type, cell?.value ?? null, present)) {
        if (!cell || !stored || !this.tellsLifetime(source) || livesAsLong(target, cell, stored)) continue;
        lifetimes.push(target.name);
      } else if (
        (from === 'json' && present && this.pair.leavesFilledJson) ||
        differsOnlyByExpiry(target, cell, stored) ||
        (stored && present && this.mayHaveLostMerge(target, cell, stored))
      ) {
        continue;
      }
      columns.push(target.name);
    }
    for (const column of this.unfilledOf(group)) {
      const isLeftOver = !sameValue(column.type, null, valueOf(column)) && !differsOnlyByExpiry(column, null, stored);
      if (isLeftOver && !columns.includes(column.name)) columns.push(column.name);
    }
  }

  private unfilledOf({ isStatic }: ColumnGroup): Column[] {
    return this.pair.unfilled.filter(({ kind }) => !isStatic || kind === 'static');
  }

  private tellsLifetime({ from, origin, target }: ColumnSource): boolean {
    const { keepsTtls, mapping } = this.pair;
    return keepsTtls && !mapping.mergesRows && from === 'column' && origin.hasStamps && target.hasStamps;
  }

  /** Of rows that become one, the newest value stays. The search for extra rows checks that one of them has it. */
  private mayHaveLostMerge(column: Column, cell: Cell | null, { selection, row }: StoredRow): boolean {
    if (!this.pair.mapping.mergesRows) return false;
    const written = selection.highest(row, [column], 'writetime');
    if (!cell || written === null || this.pair.writesAtPresentTime) return true;
    return cell.pieces.every(({ stamp }) => stamp.writetime.readBigInt64BE() <= written);
  }
}

// A value that borrows its row's writetime may change at the origin while that writetime stays. Written again, it would
// tie with its earlier copy, and merge with it or lose. So a repair writes it a few microseconds later.

/** Each outbids the repairs before it. All stay under a millisecond, so that a user's newer write still wins. */
const TIE_BREAKS_MICROSECONDS = Array.from({ length: 10 }, (_, power) => 1n << BigInt(power));

/** The row's cells in these columns, and no others, with later writetimes. Null if it has none. */
function restamped(entry: MappedRow, columns: string[], microseconds: bigint): MappedRow | null {
  const later = ({ value, pieces }: Cell): Cell => ({
    value,
    pieces: pieces.map(({ value: part, stamp }) => ({
      value: part,
      stamp: { ...stamp, writetime: writetimeBytes(stamp.writetime.readBigInt64BE() + microseconds) },
    })),
  });
  const rowWrites = entry.rowWrites.flatMap((rowWrite) => {
    const cells = rowWrite.group.columns.map(({ name }, index) => {
      const cell = rowWrite.cells[index];
      return cell && columns.includes(name) ? later(cell) : null;
    });
    return cells.some(Boolean) ? { ...rowWrite, cells } : [];
  });
  return rowWrites.length > 0 ? { ...entry, rowWrites } : null;
}

// One row of a page carries its partition's static cells. CDM compares them in every row, and counts each.

function hasStatics({ rowWrites }: MappedRow): boolean {
  return rowWrites[0]?.group.isStatic ?? false;
}

/** The suspects. Where one of them carries static cells, all rows of its partition follow, each with those cells. */
export function sharingStatics(suspects: MappedRow[], entries: MappedRow[]): MappedRow[] {
  const statics = new Map(suspects.filter(hasStatics).map(({ partition, rowWrites }) => [partition, rowWrites[0]]));
  if (statics.size === 0) return suspects;
  const suspected = new Set(suspects);
  return entries.flatMap((entry) => {
    const shared = statics.get(entry.partition);
    if (shared && !hasStatics(entry)) return { ...entry, rowWrites: [shared, ...entry.rowWrites] };
    return suspected.has(entry) ? entry : [];
  });
}

/** For writing: a static counter or list would grow with each row that carried it. */
export function withStaticsOnce(entries: MappedRow[]): MappedRow[] {
  const seen = new Set<string>();
  return entries.flatMap((entry) => {
    if (!hasStatics(entry)) return entry;
    const rowWrites = entry.rowWrites.slice(seen.has(entry.partition) ? 1 : 0);
    seen.add(entry.partition);
    return rowWrites.length > 0 ? { ...entry, rowWrites } : [];
  });
}
