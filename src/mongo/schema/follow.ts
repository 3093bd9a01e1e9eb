import { fieldOf } from '../../bson/elements.js';
import type { Conclusion } from '../../model/engine.js';
import { movesData } from '../../model/job.js';
import { isShardKeyIndex } from '../cosmos/index-rules.js';
import { fittingOf } from '../cosmos/losses.js';
import { assertLossesAccepted, lossesOf } from '../cosmos/schema-fit.js';
import type { Route } from '../route.js';
import type { Schema } from './catalog.js';
import { indexName, readSchema, schemaDigest } from './catalog.js';
import type { IndexForm } from './indexes.js';
import { counterpartOf, differingIndexSettings, fittedIndexes, followIndexes, isDeferred } from './indexes.js';
import { differingOptions, EXPIRY, followOptions, optionsOf, wantedOptions } from './options.js';

export interface SchemaState extends Conclusion {
  /** Of the source's schema, as it was read for this. */
  digest: string;
  validated: boolean;
}

/**
 * Brings the destination's options and indexes to the given form, as far as the job may, and says what still differs.
 * A migration alters what it made; a repair only builds missing indexes; a plain comparison changes nothing.
 */
export async function followSchema(route: Route, form: IndexForm): Promise<SchemaState> {
  const { details, job } = route;
  const readDestination = (): Promise<Schema | null> => readSchema(route.destination.server, details.destination);
  const [source, before] = await Promise.all([readSchema(route.source.server, details.source), readDestination()]);
  const state = { digest: schemaDigest(source), validated: source !== null && optionsOf(source).has('validator') };
  // While streaming, the drop is on its way through the change log.
  if (!source)
    return { ...state, problems: route.streamed ? [] : ['The collection no longer exists at the source.'], notes: [] };

  let destination = before;
  const alter = movesData(job);
  if (destination && (alter || route.repairs)) {
    assertLossesAccepted(fittingOf(route), source);
    const optionsChanged = alter && (await followOptions(route, source, destination, form === 'final'));
    const indexesChanged =
      destination.kind !== 'view' && (await followIndexes(route, source, destination, { form, alter }));
    if (optionsChanged || indexesChanged) destination = await readDestination();
  }
  return { ...state, ...differencesOf(route, source, destination, form) };
}

function differencesOf(route: Route, source: Schema, destination: Schema | null, form: IndexForm): Conclusion {
  const { details, task } = route;
  const noun = source.kind === 'view' ? 'view' : 'collection';
  if (!destination) return { problems: [`The ${noun} is missing at the destination.`], notes: [] };
  const problems: string[] = [];
  const notes: string[] = [];

  for (const name of differingOptions(wantedOptions(route.context, details, source), destination)) {
    if (name === EXPIRY && form !== 'final') continue;
    if (noun === 'collection' && details.foreignOptions.includes(name)) {
      notes.push(`The destination existed before the migration, and keeps its own option ${name}.`);
    } else {
      problems.push(`The ${noun}'s option ${name} differs.`);
    }
  }

  const unaccounted = new Set(destination.indexes);
  for (const index of fittedIndexes(route, source)) {
    const actual = counterpartOf(route, index, destination);
    if (actual) unaccounted.delete(actual);
    const differing = actual ? differingIndexSettings(index, actual).filter((name) => !isDeferred(name, form)) : [];
    const postponed =
      form !== 'final' && Boolean(fieldOf(index, EXPIRY) ?? (form === 'relaxed' && fieldOf(index, 'unique')));
    if (!actual && !postponed) problems.push(`The index ${indexName(index)} is missing at the destination.`);
    // What Cosmos DB could hold of an index says nothing against the original.
    const isOriginal =
      (details.ownership === 'adopted' || route.context.kind === 'rollback') &&
      route.source.server.dialect.schemaRules !== 'all' &&
      details.foreignIndexes.includes(indexName(index));
    if (differing.length > 0 && !isOriginal)
      problems.push(`The index ${indexName(index)} differs in ${differing.join(', ')}.`);
  }
  for (const loss of lossesOf(fittingOf(route), source).filter(({ accepted }) => accepted)) {
    notes.push(`Accepted loss ${loss.name}. ${loss.then}`);
  }
  for (const index of unaccounted) if (isShardKeyIndex(index, details.layout)) unaccounted.delete(index);
  const expected = route.sole && task.indexCreation === 'ALL_INDEXES';
  for (const name of expected ? [...unaccounted].map(indexName) : []) {
    if (!details.foreignIndexes.includes(name)) problems.push(`The index ${name} exists only at the destination.`);
  }
  return { problems, notes };
}
