/** One row of a page carries its partition's static cells. CDM compares them in every row, and counts each. */
import type { MappedRow } from '../mapping/reshaper.js';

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
