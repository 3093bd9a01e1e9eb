/** What a rollback would spread or keep, by its names in `acceptLoss`. */
import { type Loss, lossIn } from '../../engine/losses.js';
import type { TaskSpec } from '../../spec/mongo-spec.js';

const OTHERS = 'others-documents';

/** `collection` is the name at the migration's destination. */
export function othersLoss(task: Pick<TaskSpec, 'acceptLoss'>, collection: string, what: string): Loss {
  return lossIn(task, collection, OTHERS, what, 'The rollback then carries back all that it holds.');
}

/** Whether the config asks for a collection that the migration did not move. A pattern for other losses does not. */
export function isAskedFor({ acceptLoss }: Pick<TaskSpec, 'acceptLoss'>, collection: string): boolean {
  return othersLoss({ acceptLoss: acceptLoss.filter((it) => it.endsWith(`:${OTHERS}`)) }, collection, '').accepted;
}

/** `collection` is the name at the old source. */
export function keptMissingLoss(task: Pick<TaskSpec, 'acceptLoss'>, collection: string, count: number): Loss {
  const what = `Documents that only the old source has, and that the migration reported as missing: ${count}. The application may have deleted them, or they may never have arrived, so no rollback deletes them. docferry report --job migrate --differences lists them: delete those that should go at the old source.`;
  return lossIn(task, collection, 'kept-missing', what, 'They then stay at the old source.');
}
