import type { Finding, Range } from '../../model/collection.js';
import type { RangeWork } from '../../model/engine.js';
import type { EngineContext } from '../context.js';
import { keyOf } from './findings.js';
import type { Selection } from './selection.js';
import type { Scan } from './walk.js';
import { walk } from './walk.js';

/** CDM's GuardrailCheck: rows in which a column has more bytes than the limit. */
export function guardrailRange(
  context: EngineContext,
  selection: Selection,
  scan: Scan,
  work: RangeWork,
  range: Range,
): Promise<Range> {
  const limit = work.job.options.sizeLimitBytes ?? context.spec.guardrailBytes ?? Infinity;
  return walk(scan, work, range, async (rows) => {
    const findings = rows.all().flatMap((row): Finding[] => {
      const sizes = selection.columns.map((column) => ({
        name: column.name,
        bytes: selection.value(row, column)?.length ?? 0,
      }));
      const large = sizes.filter(({ bytes }) => bytes > limit);
      if (large.length === 0) return [];
      const reason = large.map(({ name, bytes }) => `${name} has ${bytes} bytes`).join(', ');
      return [
        { kind: 'oversized', ...keyOf(selection, row), reason, bytes: Math.max(...large.map(({ bytes }) => bytes)) },
      ];
    });
    await context.ledger.addFindings(work.collection.id, findings);
    return { tally: { read: rows.length, valid: rows.length - findings.length, large: findings.length }, flagged: [] };
  });
}
