/** Counters and unfrozen lists: a write adds to them, so what to write follows from what the target holds. */
import type { Column } from '../catalog/tables.js';
import type { Statement } from '../connection/cluster.js';
import { writetimeBytes } from '../mapping/stamps.js';
import { type Cell, isUnfrozenList, type RowWrite } from '../mapping/target-table.js';
import type { StoredRow } from '../read/lookup.js';
import { sameValue } from '../values/items.js';

/** A list at most this many microseconds newer than the origin's is an earlier rewrite of ours, not a user's write. */
const OWN_REWRITES = 1000n;

/** Whether what the write comes to cannot be told from what the target held before it. */
export function needsReadingBack({ group, cells }: RowWrite, before: StoredRow | undefined): boolean {
  return group.columns.some((column, index) => {
    const [cell, present] = [cells[index], before?.selection.value(before.row, column) ?? null];
    if (!cell) return false;
    if (group.table.hasCounters) return present === null;
    return isUnfrozenList(column) && !column.hasStamps && !!present && !sameValue(column.type, cell.value, present);
  });
}

/** The origin's total would take back some of what the target has counted. */
export function wouldWindBack({ group, cells }: RowWrite, stored: StoredRow | undefined): boolean {
  if (!group.table.hasCounters) return false;
  return group.columns.some((column, index) => {
    const [cell, present] = [cells[index], stored?.selection.value(stored.row, column)];
    return !!cell && !!present && !isOnTheWay(present, cell.value);
  });
}

/** It lies between 0 and the total, as an earlier copy of a counter does. */
function isOnTheWay(present: Buffer, total: Buffer): boolean {
  const [count, goal] = [present.readBigInt64BE(), total.readBigInt64BE()];
  return goal < 0n ? goal <= count && count <= 0n : 0n <= count && count <= goal;
}

export function cameOutWrong({ group, cells }: RowWrite, after: StoredRow | undefined): boolean {
  return group.columns.some((column, index) => {
    const cell = cells[index];
    if (!cell || !(group.table.hasCounters || isUnfrozenList(column))) return false;
    return !sameValue(column.type, cell.value, after?.selection.value(after.row, column) ?? null);
  });
}

/** `doubts` counts the earlier tries whose outcome is unknown or wrong. */
export function statementsGiven(
  rowWrite: RowWrite,
  stored: StoredRow | undefined,
  { doubts, mayWindBack }: { doubts: number; mayWindBack: boolean },
): Statement[] {
  const { group, key, cells } = rowWrite;
  if (group.table.hasCounters) {
    return group.addition(
      key,
      group.columns.map((column, index) => shortfall(column, cells[index] ?? null, stored, mayWindBack)),
    );
  }
  const needed = group.columns.map((column, index) => {
    const cell = cells[index] ?? null;
    return cell && isUnfrozenList(column) ? listToWrite(column, cell, stored, doubts) : cell;
  });
  // The row is there, and nothing of it is left to write.
  if (stored && needed.every((cell) => cell === null)) return [];
  return group.statements({ ...rowWrite, cells: needed });
}

function shortfall(
  column: Column,
  cell: Cell | null,
  stored: StoredRow | undefined,
  mayWindBack: boolean,
): Buffer | undefined {
  const present = stored?.selection.value(stored.row, column);
  if (!cell || present?.equals(cell.value)) return undefined;
  if (present && !mayWindBack && !isOnTheWay(present, cell.value)) return undefined;
  const amount = Buffer.alloc(8);
  amount.writeBigInt64BE(BigInt.asIntN(64, cell.value.readBigInt64BE() - (present?.readBigInt64BE() ?? 0n)));
  return amount;
}

/**
 * Writing a list deletes only entries that are older than the write. So a list that is there in part, or that an
 * earlier try may yet deliver, is written just after that one: it then replaces it, whichever arrives first.
 */
function listToWrite(column: Column, cell: Cell, stored: StoredRow | undefined, doubts: number): Cell | null {
  const present = stored?.selection.value(stored.row, column) ?? null;
  if (!present && doubts === 0) return cell;
  const ours = cell.pieces.map(({ stamp }) => stamp.writetime.readBigInt64BE()).reduce((a, b) => (a > b ? a : b));
  const theirs = present ? (stored?.selection.highest(stored.row, [column], 'writetime') ?? ours) : ours - 1n;
  // An equal list is written only to renew its stamps, so that it keeps up with its row's other cells.
  if (sameValue(column.type, cell.value, present) ? theirs >= ours : theirs > ours + OWN_REWRITES) return null;
  const writetime = writetimeBytes((theirs < ours ? ours : theirs + 1n) + BigInt(doubts));
  return { ...cell, pieces: cell.pieces.map(({ value, stamp }) => ({ value, stamp: { ...stamp, writetime } })) };
}
