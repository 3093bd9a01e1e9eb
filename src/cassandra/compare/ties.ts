/**
 * A value that borrows its row's writetime may change at the origin while that writetime stays. Written again, it would
 * tie with its earlier copy, and merge with it or lose. So a repair writes it a few microseconds later.
 */
import type { MappedRow } from '../mapping/reshaper.js';
import { writetimeBytes } from '../mapping/stamps.js';
import type { Cell } from '../mapping/target-table.js';

/** Each outbids the repairs before it. All stay under a millisecond, so that a user's newer write still wins. */
export const TIE_BREAKS_MICROSECONDS = Array.from({ length: 10 }, (_, power) => 1n << BigInt(power));

/** The row's cells in these columns, and no others, with later writetimes. Null if it has none. */
export function restamped(entry: MappedRow, columns: string[], microseconds: bigint): MappedRow | null {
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
