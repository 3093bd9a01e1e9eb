import type { Range } from '../../model/collection.js';
import type { RangeWork } from '../../model/engine.js';
import { sizeOf } from '../connection/raw-rows.js';
import type { Route } from '../route.js';
import { rejectedFinding } from './findings.js';
import type { Entry } from './reshaper.js';
import { lifeOf } from './stamps.js';
import { VerbatimCopier } from './verbatim.js';
import type { Scan } from './walk.js';
import { walk } from './walk.js';
import type { Writer } from './writer.js';

export function copyRange(route: Route, scan: Scan, writer: Writer, work: RangeWork, range: Range): Promise<Range> {
  const { reshaper, context } = route;
  const width = reshaper.selection.columns.length;
  const shortcut = VerbatimCopier.of(route);
  return walk(scan, work, range, async (page) => {
    const verbatim = (await shortcut?.copy(page)) ?? { written: 0, bytes: 0, expiring: 0, left: page.all() };
    const rows = verbatim.left;
    const { entries, rejections, skipped, keyless } = reshaper.reshape(rows);
    // An exploded map is more rows at the target than the rate limit has been told of.
    if (entries.length > rows.length) await work.pace(entries.length - rows.length);
    const refused = await writer.write(entries);
    const failed = [...rejections, ...refused];
    const findings = failed.map((rejection) => rejectedFinding(scan, reshaper.selection, rejection));
    await context.ledger.addFindings(work.collection.id, findings);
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
function mayBeGone({ units }: Entry): boolean {
  const unit = units.at(-1);
  if (!unit) return true;
  if (unit.cells.some(Boolean))
    return !unit.cells.some((cell) => cell?.pieces.some(({ stamp }) => lifeOf(stamp) === Infinity));
  return unit.shape.isStatic || unit.shape.table.hasCounters || lifeOf(unit.stamps.of(null, null)) < Infinity;
}
