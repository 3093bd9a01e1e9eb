import { fieldOf } from '../../bson/elements.js';
import type { Loss } from '../../engine/losses.js';
import { movesData } from '../../job/job.js';
import type { CheckResult } from '../../lifecycle/events.js';
import { isAutomaticIndex } from '../catalog/automatic-index.js';
import { indexName, type Schema } from '../catalog/collections.js';
import { differingIndexSettings } from '../catalog/index-definition.js';
import { differingOptions } from '../catalog/options.js';
import { EXPIRY, isOn, type Settings } from '../catalog/settings.js';
import { unevennessOf } from '../catalog/shard-indexes.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { SchemaTarget } from '../job/schema-target.js';
import { asListed } from '../mapping/shard-key.js';
import { counterpartOf, fittedIndexes, hasRelaxedTwin, type IndexForm, isDeferred } from './indexes.js';
import { indexLayoutOf, lossesOf, lossNamed, reportOf, retryOf, wholeLossOf } from './losses.js';
import { wantedOptions } from './options.js';
import { indexPart, optionPart, Refusals, type SchemaPart } from './refusals.js';
import { collatorNotes, tidyingNotes } from './tidying.js';

export const OTHER_BUCKETING =
  'Its time series settings differ at the destination, so the same buckets would answer queries differently there.';

const KEPT_INDEX = ' docferry changes only indexes that it has built: drop or change it at the destination.';
export const GONE_FROM_SOURCE = 'The collection no longer exists at the source.';

export interface SchemaDifferences extends CheckResult {
  /** Accepted or not. */
  losses: Loss[];
}

type SchemaSides = OwnershipPair & Pick<CollectionPair, 'dedicated' | 'schemaTarget'>;

/** A difference, with the part of the source's schema whose loss would explain it. */
interface Difference {
  problem: string;
  part?: SchemaPart;
  /** Set where it is a loss without any refusal. */
  loss?: Loss;
}

export function schemaDifferences(
  pair: SchemaSides,
  source: Schema,
  destination: Schema | null,
  form: IndexForm,
  refusals = new Refusals(pair.schemaTarget),
): SchemaDifferences {
  const target = pair.schemaTarget;
  const notes = [...tidyingNotes(target, source), ...collatorNotes(source, destination)];
  const differences = wholeLossOf(target, source)
    ? []
    : destination
      ? [
          ...optionDifferences(pair, source, destination, form, notes),
          ...indexDifferences(pair, source, destination, form, { notes, refusals }),
        ]
      : [absence(target, source)];
  const { layout } = target.details;
  const present = { ...target, details: { ...target.details, layout: layout && asListed(layout, destination) } };
  const losses = new Map(lossesOf(present, source).map((loss) => [loss.part, loss]));
  const problems: string[] = [];
  for (const { problem, part, loss: known } of differences) {
    const loss =
      known ?? (part && (refusals.lossOf(part) ?? (losses.has(part.part) ? null : spelledOutLoss(pair, part))));
    if (loss) losses.set(loss.part, loss);
    else problems.push(problem);
  }
  const all = [...losses.values()];
  const lost = reportOf(all, retryOf(pair));
  return { problems: [...problems, ...lost.problems], notes: [...notes, ...lost.notes], losses: all };
}

/** A comparison may have no record of what was refused. Then only a name without `*` accepts a loss. */
function spelledOutLoss({ job, schemaTarget }: SchemaSides, { part, noun, then }: SchemaPart): Loss | null {
  const loss = lossNamed(schemaTarget, part, `The destination lacks ${noun}.`, then);
  return !movesData(job) && schemaTarget.task.acceptLoss.includes(loss.name) ? loss : null;
}

export function takenNameLoss(target: SchemaTarget, index: Buffer, differing: string[]): Loss {
  const what = `The index ${indexName(index)} differs in ${differing.join(', ')}.${KEPT_INDEX}`;
  return lossNamed(target, indexPart(index).part, what, "The destination's own index stays.");
}

/** The destination existed with another value of one of the source's options, and docferry never changes that. */
export function keptOptionLoss(target: SchemaTarget, option: string, wanted: Settings): Loss {
  const { part, noun } = optionPart(option, wanted);
  const what = `The destination existed before the migration, and does not have ${noun} as the source does.`;
  return lossNamed(target, part, what, 'The destination keeps its own options.');
}

function absence(target: SchemaTarget, source: Schema): Difference {
  if (source.kind !== 'view') return { problem: 'The collection is missing at the destination.' };
  return {
    problem: 'The view is missing at the destination.',
    part: optionPart('viewOn', wantedOptions(target, source)),
  };
}

function optionDifferences(
  { details, schemaTarget, job }: SchemaSides,
  source: Schema,
  destination: Schema,
  form: IndexForm,
  notes: string[],
): Difference[] {
  const noun = source.kind === 'view' ? 'view' : 'collection';
  const wanted = wantedOptions(schemaTarget, source);
  return differingOptions(wanted, destination).flatMap((name) => {
    if (name === EXPIRY && form !== 'final') return [];
    if (name === 'timeseries') return [{ problem: OTHER_BUCKETING }];
    if (noun === 'view' || !details.foreignOptions.includes(name)) {
      return [{ problem: `The ${noun}'s option ${name} differs.`, part: optionPart(name, wanted) }];
    }
    // What a rollback finds at the old source is the original.
    if (wanted.has(name) && job.kind !== 'rollback') {
      const loss = keptOptionLoss(schemaTarget, name, wanted);
      return [{ problem: loss.what, loss }];
    }
    notes.push(`The destination existed before the migration, and keeps its own option ${name}.`);
    return [];
  });
}

function indexDifferences(
  pair: SchemaSides,
  source: Schema,
  destination: Schema,
  form: IndexForm,
  { notes, refusals }: { notes: string[]; refusals: Refusals },
): Difference[] {
  const { details, task, schemaTarget } = pair;
  const differences: Difference[] = destination.unfinished.map((name) => ({
    problem: `The index ${name} is still being built at the destination.`,
  }));
  // What a lesser platform or version could hold of an index says nothing against the original.
  const holdsOriginals =
    (details.ownership === 'adopted' || pair.job.kind === 'rollback') &&
    (details.lesserSource || !pair.source.server.capabilities.holdsAnySchema);
  const unaccounted = new Set(destination.indexes.filter((index) => !isAutomaticIndex(index, destination)));
  for (const index of fittedIndexes(schemaTarget, source)) {
    const [name, part] = [indexName(index), indexPart(index)];
    const actual = counterpartOf(details, index, destination);
    const uneven = destination.uneven?.find((it) => it.name === name);
    if (!actual) {
      if (uneven?.definition) unaccounted.delete(uneven.definition);
      const lack = uneven ? unevennessOf(uneven) : 'is missing';
      const isPostponed =
        (form !== 'final' && fieldOf(index, EXPIRY)) ||
        (form === 'relaxed' && (isOn(fieldOf(index, 'unique')) || hasRelaxedTwin(index, destination.indexes)));
      if (!isPostponed || refusals.lossOf(part))
        differences.push({ problem: `The index ${name} ${lack} at the destination.`, part });
      continue;
    }
    unaccounted.delete(actual);
    // An index that was there before is never changed, so nothing about it is merely put off.
    const isForeign = details.foreignIndexes.includes(name);
    const differing = differingIndexSettings(index, actual).filter((it) => isForeign || !isDeferred(it, form));
    if (differing.length === 0 || (isForeign && holdsOriginals)) continue;
    const problem = `The index ${name} differs in ${differing.join(', ')}.${pair.streamed ? KEPT_INDEX : ''}`;
    differences.push({ problem, part, loss: isForeign ? takenNameLoss(schemaTarget, index, differing) : undefined });
  }
  for (const index of pair.dedicated && task.indexCreation === 'ALL_INDEXES' ? unaccounted : []) {
    const name = indexName(index);
    if (details.foreignIndexes.includes(name) || source.unfinished.includes(name)) continue;
    if (schemaTarget.rules?.isImplicitIndex?.(index, indexLayoutOf(schemaTarget))) continue;
    // While streaming, each of ours that the source has dropped is gone by now, so this one is somebody's own.
    if (pair.streamed) notes.push(`Someone has added the index ${name} at the destination, and it was kept.`);
    else differences.push({ problem: `The index ${name} exists only at the destination.` });
  }
  return differences;
}
