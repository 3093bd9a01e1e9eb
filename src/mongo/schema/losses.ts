/** What a destination cannot hold of a source's schema. Each loss has a name, by which the config can accept it. */
import { fieldOf } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import { type Loss, lossIn } from '../../engine/losses.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { type CollectionInfo, indexName, type Schema } from '../catalog/collections.js';
import { indexTypesOf } from '../catalog/legacy-indexes.js';
import { optionsOf } from '../catalog/options.js';
import { EXPIRY, isOn, type Settings } from '../catalog/settings.js';
import { nameOf } from '../connection/namespace.js';
import type { SchemaTarget } from '../job/schema-target.js';
import { wantedIndexes } from '../mapping/indexes.js';
import { type Feature, withoutFeatures } from '../platform/features.js';
import type { IndexLayout } from '../platform/schema-rules.js';
import { unevenIndexLosses } from './uneven-indexes.js';

/** Without those that the destination is known not to hold. */
export function fittedOptions(target: SchemaTarget, options: Settings): Settings {
  return withoutFeatures(options, target.rules?.unsupportedFeatures(options) ?? []);
}

function optionLosses(target: SchemaTarget, present: Settings): (Loss & Pick<Feature, 'leftOut'>)[] {
  return (target.rules?.unsupportedFeatures(present) ?? []).map(({ name, noun, then, leftOut }) => ({
    ...lossNamed(target, name, `The destination does not support ${noun}.`, then),
    leftOut,
  }));
}

export function indexLayoutOf({ details }: SchemaTarget): IndexLayout {
  return details.layout ?? { shardKey: null, fixedUniques: null };
}

export function removedTypeOf({ rules }: SchemaTarget, index: Buffer): string | undefined {
  return indexTypesOf(index).find((type) => rules?.removedIndexTypes?.includes(type));
}

/** The indexes that the destination should have in the end: a loss in its nearest form, once it is accepted. */
export function fitIndexes(target: SchemaTarget, wanted: Buffer[]): { indexes: Buffer[]; losses: Loss[] } {
  const { rules, details } = target;
  const { foreignIndexes = [] } = details;
  if (!rules) return { indexes: wanted, losses: [] };
  const indexes: Buffer[] = [];
  const incompatible = wanted.flatMap((index) => {
    if (removedTypeOf(target, index)) return [];
    const uniques = indexes.filter((it) => isOn(fieldOf(it, 'unique'))).length;
    // An account with more capabilities can be given the index beforehand.
    const incompatibility = foreignIndexes.includes(indexName(index))
      ? null
      : rules.indexIncompatibility(index, indexLayoutOf(target), uniques);
    if (!incompatibility) indexes.push(index);
    return incompatibility ? [{ index, ...incompatibility }] : [];
  });
  const losses = incompatible.map(({ index, reasons, nearest, dropped }) => {
    const twin = nearest && indexes.find((other) => patternOf(other) === patternOf(nearest));
    const built = twin ? null : nearest;
    const without = `It is built without ${dropped.join(', ')}${dropped.includes(EXPIRY) ? ', so documents no longer expire' : ''}.`;
    const then = built ? without : twin ? `It is not built; ${indexName(twin)} has the same key.` : 'It is not built.';
    const what = `The destination cannot hold the index ${indexName(index)}: ${reasons.join('; ')}.`;
    const loss = lossNamed(target, `index:${indexName(index)}`, what, then);
    if (loss.accepted && built) indexes.push(built);
    return loss;
  });
  const weakened = indexes.filter((index) => !losses.some(({ part }) => part === `index:${indexName(index)}`));
  return { indexes, losses: [...losses, ...weakened.flatMap((index) => weaknessOf(target, index))] };
}

/** No listing shows it, so it is a loss even if the index was at the destination before us. */
function weaknessOf(target: SchemaTarget, index: Buffer): Loss[] {
  const [name, weakness] = [indexName(index), target.rules?.indexWeakness?.(index, indexLayoutOf(target))];
  if (!weakness) return [];
  return [
    lossNamed(
      target,
      `index:${name}`,
      `At the destination the index ${name} ${weakness}.`,
      'It is built all the same, and holds no further than that.',
    ),
  ];
}

function patternOf(index: Buffer): string | null {
  const key = fieldOf(index, 'key');
  return key && identityOf(key);
}

export function lossNamed({ task, details }: SchemaTarget, part: string, what: string, then: string): Loss {
  return lossIn(task, nameOf(details.source), part, what, then);
}

/** Those that are known without asking the destination. */
export function lossesOf(target: SchemaTarget, source: Schema): Loss[] {
  const whole = wholeLossOf(target, source);
  if (whole) return [whole];
  const { losses } = fitIndexes(target, wantedIndexes(target.task, source));
  return [...optionLosses(target, optionsOf(source)), ...losses, ...unevenIndexLosses(target, source)];
}

/** The loss of a view or time series as such. */
export function wholeLossOf(target: SchemaTarget, source: CollectionInfo): Loss | undefined {
  return optionLosses(target, optionsOf(source)).find(({ leftOut }) => leftOut);
}

export function howToAccept({ name, then }: Loss): string {
  return `To give that up, add ${JSON.stringify(name)} to the task's "acceptLoss". ${then}`;
}

/** An accepted loss is a note, and any other a problem. `retry` says what to do once its cause is fixed. */
export function reportOf(losses: Loss[], retry: string): CheckResult {
  return {
    problems: losses.filter((it) => !it.accepted).map((it) => `${it.what} Fix that, then ${retry}. ${howToAccept(it)}`),
    notes: losses.filter((it) => it.accepted).map((it) => `Accepted loss ${it.name}. ${it.then}`),
  };
}

export function retryOf({ streamed }: { streamed: boolean }): string {
  return streamed ? 'run docferry retry' : 'run again';
}

/** A view or time series whose loss is accepted takes no part in the job. */
export function isLeftOut(target: SchemaTarget, source: CollectionInfo): boolean {
  return wholeLossOf(target, source)?.accepted ?? false;
}
