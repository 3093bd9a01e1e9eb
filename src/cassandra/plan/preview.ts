import type { Preview } from '../../engine/assessment.js';
import { type Column, titleOf } from '../catalog/tables.js';
import type { RawRow, Value } from '../connection/raw-rows.js';
import type { EngineContext } from '../job/context.js';
import { tokenBounds } from '../job/token-ranges.js';
import { isWorkable } from '../mapping/columns.js';
import { Reshaper } from '../mapping/reshaper.js';
import { scanOf } from '../mapping/selection.js';
import { TargetTable } from '../mapping/target-table.js';
import { type Cursor, Pager, type ScannedPage } from '../read/pager.js';
import { missingSchema, plannedMapping } from '../schema/missing.js';
import { formatLiteral } from '../values/literal.js';
import { discover } from './discover.js';

export async function preview(context: EngineContext, size: number): Promise<Preview[]> {
  const { origin, spec } = context;
  const shown = (columns: Column[], values: Value[]): Record<string, string> =>
    Object.fromEntries(columns.map(({ name, type }, index) => [name, formatLiteral(type, values[index] ?? null)]));
  const previews: Preview[] = [];
  const { tables } = await discover(context);
  const missing = await missingSchema(context, tables);
  for (const names of tables) {
    const mapping = await plannedMapping(context, names, missing);
    if (!isWorkable(mapping)) continue;
    const reshaper = new Reshaper(spec, mapping, new TargetTable(mapping));
    const { min, max } = tokenBounds(context);
    const pager = new Pager(origin, scanOf(reshaper.selection, spec.filter.where));
    const rows: RawRow[] = [];
    for (let cursor: Cursor | null = { from: min, page: null }; cursor && rows.length < size;) {
      const page: ScannedPage = await pager.read(cursor, max, size - rows.length);
      rows.push(...page.rows.all());
      cursor = page.next;
    }
    for (const row of rows) {
      const { entries, rejections } = reshaper.reshape([row]);
      const after = entries.flatMap(({ rowWrites }) =>
        rowWrites.map(({ group, key, cells }) =>
          shown([...group.key, ...group.columns], [...key, ...cells.map((cell) => cell?.value ?? null)]),
        ),
      );
      const before = shown(mapping.selected, row.slice(1));
      previews.push({ source: titleOf(names.origin), before, after, rejection: rejections[0]?.reason ?? null });
    }
  }
  return previews;
}
