import type { RangeWork } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Range } from '../../job/stages.js';
import type { EngineContext } from '../job/context.js';
import type { Selection } from '../mapping/selection.js';
import { keyOf } from '../read/findings.js';
import { type Scan, walk } from '../read/walk.js';

/** CDM's GuardrailCheck: rows in which a column has more bytes than the limit. */
export function guardrailRange(
  context: Pick<EngineContext, 'jobStore' | 'spec'>,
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
    await context.jobStore.findingsOf(work.collection.id).add(findings);
    return { tally: { read: rows.length, valid: rows.length - findings.length, large: findings.length }, flagged: [] };
  });
}
