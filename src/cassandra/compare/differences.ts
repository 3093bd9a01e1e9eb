/** How the target's rows differ from what the origin's are to become. */
import type { Column } from '../catalog/tables.js';
import type { TablePair } from '../job/table-pair.js';
import type { ColumnSource } from '../mapping/columns.js';
import type { MappedRow } from '../mapping/reshaper.js';
import type { Cell, ColumnGroup, RowWrite } from '../mapping/target-table.js';
import type { StoredRow } from '../read/lookup.js';
import { lookUp } from '../read/lookup.js';
import { sameValue } from '../values/items.js';
import type { Writer } from '../write/writer.js';
import { differsOnlyByExpiry, livesAsLong, mustExist } from './expiry.js';
import { withStaticsOnce } from './statics.js';
import { restamped, TIE_BREAKS_MICROSECONDS } from './ties.js';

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
