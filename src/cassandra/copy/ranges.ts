import type { RangeWork } from '../../engine/work.js';
import type { Range } from '../../job/stages.js';
import { breakTies, differences } from '../compare/ranges.js';
import { sizeOf } from '../connection/raw-rows.js';
import type { TablePair } from '../job/table-pair.js';
import type { MappedRow } from '../mapping/reshaper.js';
import { lifeOf } from '../mapping/stamps.js';
import { rejectedFinding } from '../read/findings.js';
import { type Scan, walk } from '../read/walk.js';
import type { Writer } from '../write/writer.js';
import { Vacancy } from './vacancy.js';
import { VerbatimCopier } from './verbatim.js';

export function copyRange(pair: TablePair, scan: Scan, writer: Writer, work: RangeWork, range: Range): Promise<Range> {
  const { reshaper } = pair;
  const width = reshaper.selection.columns.length;
  const shortcut = VerbatimCopier.of(pair, writer);
  const vacancy = pair.keepsTokens ? new Vacancy(pair) : null;
  return walk(scan, work, range, async (page) => {
    const verbatim = (await shortcut?.copy(page)) ?? { written: 0, bytes: 0, expiring: 0, left: page.all() };
    const rows = verbatim.left;
    const { entries, rejections, skipped, keyless } = reshaper.reshape(rows);
    // An exploded map is more rows at the target than the rate limit has been told of.
    if (entries.length > rows.length) await work.pace(entries.length - rows.length);
    // A value that borrows its writetime ties with an earlier copy of it.
    const mayTie = reshaper.borrowing.length > 0 && (await vacancy?.firstIn(page)) !== 0;
    const refused = await writer.write(entries);
    if (mayTie) {
      const unwritten = new Set(refused.map(({ entry }) => entry));
      const sent = entries.filter((entry) => !unwritten.has(entry));
      await breakTies(pair, writer, await differences(pair, sent, true));
    }
    const failed = [...rejections, ...refused];
    const findings = failed.map((rejection) => rejectedFinding(scan, reshaper.selection, rejection));
    await pair.findings.add(findings);
    const written = verbatim.written + entries.length - refused.length;
    const bytes = rows.reduce((sum, row) => sum + sizeOf(row.slice(1, 1 + width)), verbatim.bytes);
    work.count('documents', written);
    work.count('bytes', bytes);
    work.count('rejections', failed.length);
    return {
      tally: {
        read: page.length,
        written,
        bytes,
        verbatim: verbatim.written,
        skipped,
        keyless,
        error: failed.length,
        uncounted: verbatim.expiring + entries.filter(mayBeGone).length,
      },
      flagged: failed.map(({ source }) => ({ source, outcome: 'FAIL' })),
    };
  });
}

/** A later count need not find it: it expires, or has nothing to write. */
function mayBeGone({ rowWrites }: MappedRow): boolean {
  const rowWrite = rowWrites.at(-1);
  if (!rowWrite) return true;
  if (rowWrite.cells.some(Boolean))
    return !rowWrite.cells.some((cell) => cell?.pieces.some(({ stamp }) => lifeOf(stamp) === Infinity));
  return (
    rowWrite.group.isStatic || rowWrite.group.table.hasCounters || lifeOf(rowWrite.stamps.of(null, null)) < Infinity
  );
}
