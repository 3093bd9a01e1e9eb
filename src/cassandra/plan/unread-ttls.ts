/** What a job that writes must know of the writetimes and TTLs that the origin does not tell. */
import type { Problem } from '../../engine/assessment.js';
import { problem } from '../../engine/assessment.js';
import { isKey, titleOf } from '../catalog/tables.js';
import type { EngineContext } from '../job/context.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { scanOf, Selection } from '../mapping/selection.js';
import { Stamper } from '../mapping/stamps.js';
import { leavesTtlOpen, ttlQuestion, unreadColumns, unreadStamps } from '../mapping/unread-stamps.js';
import { scanFromStart } from './estimate.js';

const SAMPLE_ROWS = 10_000;
const PAGE_ROWS = 1000;

export async function unreadTtlProblems(context: EngineContext, mapping: ColumnMapping): Promise<Problem[]> {
  const isRefused = await needsTtlChoice(context, mapping);
  const advice = isRefused ? ttlQuestion(mapping) : unreadStamps(context.spec, mapping);
  if (!advice) return [];
  return [problem(isRefused ? 'error' : 'warning', titleOf(mapping.origin), advice.message, advice.remedy)];
}

/** It reads only the first rows. The writer stops the table at any later one that needs the choice. */
async function needsTtlChoice({ spec, origin }: EngineContext, mapping: ColumnMapping): Promise<boolean> {
  const { origin: table, selected } = mapping;
  if (!leavesTtlOpen(spec) || table.hasCounters) return false;
  const stamped = selected.filter(({ hasStamps }) => hasStamps);
  const hasUnread = unreadColumns(mapping).length > 0;
  if (table.defaultTtl > 0 && (hasUnread || stamped.length === 0)) return true;
  if (stamped.length === 0 || (table.defaultTtl === 0 && !hasUnread)) return false;

  const selection = new Selection(table, selected.filter(isKey), stamped);
  const stamper = new Stamper(spec, mapping, selection);
  let [read, found] = [0, 0];
  await scanFromStart(origin, scanOf(selection, null), PAGE_ROWS, (rows) => {
    read += rows.length;
    found += rows.all().filter((row) => stamper.needsTtlChoice(row)).length;
    return found > 0 || read >= SAMPLE_ROWS;
  });
  return found > 0;
}
