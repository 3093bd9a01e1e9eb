import { DocferryError } from '../../model/errors.js';
import type { CollectionInfo, Schema } from '../schema/catalog.js';
import { wantedIndexes } from '../schema/indexes.js';
import { optionsOf } from '../schema/options.js';
import type { Fitting, Loss } from './losses.js';
import { fitIndexes, optionLosses } from './losses.js';

export function lossesOf(fitting: Fitting, source: Schema): Loss[] {
  if (fitting.rules === 'all') return [];
  const ofOptions = optionLosses(fitting, optionsOf(source));
  const whole = ofOptions.filter(({ leftOut }) => leftOut);
  return whole.length > 0 ? whole : [...ofOptions, ...fitIndexes(fitting, wantedIndexes(fitting.task, source)).losses];
}

/** The schema can change after `plan`, so whatever builds one asks again. */
export function assertLossesAccepted(fitting: Fitting, source: Schema): void {
  const loss = lossesOf(fitting, source).find(({ accepted }) => !accepted);
  if (loss) throw new DocferryError('failed', loss.what, `${howToAccept(loss)} Then start the same command again.`);
}

export function howToAccept({ name, then }: Loss): string {
  return `To give that up, add ${JSON.stringify(name)} to the task's "acceptLoss". ${then}`;
}

/** A view or time series whose loss is accepted takes no part in the job. */
export function isLeftOut(fitting: Fitting, source: CollectionInfo): boolean {
  return (
    fitting.rules !== 'all' &&
    optionLosses(fitting, optionsOf(source)).some(({ leftOut, accepted }) => leftOut && accepted)
  );
}
