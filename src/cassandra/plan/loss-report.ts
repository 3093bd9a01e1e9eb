import type { CheckResult } from '../../lifecycle/events.js';
import type { EngineContext } from '../job/context.js';
import type { ColumnMapping } from '../mapping/columns.js';
import { acceptedText } from '../mapping/losses.js';
import { rowLossesOf } from '../mapping/reshaper.js';
import { tableLosses } from './losses.js';

/** For a table's verdict. An accepted loss is a note. Any other has appeared since the plan, and is a problem. */
export async function lossReport(context: EngineContext, mapping: ColumnMapping): Promise<CheckResult> {
  const losses = [...mapping.problems.filter(({ loss }) => loss), ...(await tableLosses(context, mapping))];
  const ofRows = rowLossesOf(context.spec, mapping).filter(({ accepted }) => accepted);
  return {
    problems: losses.flatMap(({ severity, message, remedy }) => (severity === 'error' ? `${message} ${remedy}` : [])),
    notes: [
      ...losses.flatMap(({ severity, message }) => (severity === 'error' ? [] : message)),
      ...ofRows.map(acceptedText),
    ],
  };
}
