import { toRaw } from '../../bson/build.js';
import { textOf } from '../../bson/elements.js';
import { type CollectionInfo, readInfo } from '../catalog/collections.js';
import { optionsOf } from '../catalog/options.js';
import { EXPIRY, type Settings, settingsOf } from '../catalog/settings.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { readBoth } from '../job/destination-identity.js';
import type { PairSides } from '../job/pair-roles.js';
import type { SchemaTarget } from '../job/schema-target.js';
import type { Feature } from '../platform/features.js';
import { fittedOptions, wholeLossOf } from './losses.js';
import { featurePart, Refusals } from './refusals.js';
import { createCollection, type Refused } from './requests.js';

/** The source's options as the destination should have them. A view follows its collection's new name. */
export function wantedOptions(target: SchemaTarget, source: CollectionInfo): Settings {
  const { scope, details: mapping } = target;
  const wanted = fittedOptions(target, optionsOf(source));
  const viewOn = wanted.get('viewOn');
  const renamed = (
    viewOn ? scope.mappingsFrom(mapping.sourceServer, { ...mapping.source, collection: textOf(viewOn) }) : []
  ).find(
    (base) =>
      base.destinationServer === mapping.destinationServer &&
      base.destination.database === mapping.destination.database,
  );
  return renamed ? wanted.set('viewOn', toRaw(renamed.destination.collection)) : wanted;
}

/** What `create` is given. Expiry is off until the data is verified. */
export function creationOptions(target: SchemaTarget, source: CollectionInfo): Settings {
  // Defaults that the source spells out are spelt out too, so that both sides list the same options.
  const spelt = [...settingsOf(source.options)].filter(([name]) => name.startsWith('validation'));
  const wanted = wantedOptions(target, source);
  const isValidatorLost = optionsOf(source).has('validator') && !wanted.has('validator');
  const options = fittedOptions(target, new Map([...wanted, ...(isValidatorLost ? [] : spelt)]));
  options.delete(EXPIRY);
  return options;
}

/** Creates the destination if it is absent, with the options that it takes. Returns what each side is now. */
export async function createDestination(
  pair: PairSides & Pick<CollectionPair, 'id' | 'jobStore' | 'schemaTarget'>,
  refusals = new Refusals(pair.schemaTarget),
): Promise<{ source: CollectionInfo | null; destination: CollectionInfo | null; created: boolean }> {
  const { details, schemaTarget } = pair;
  const { server } = pair.destination;
  const [source, destination] = await readBoth(pair);
  if (!source || destination || wholeLossOf(schemaTarget, source)) return { source, destination, created: false };
  const wanted = wantedOptions(schemaTarget, source);
  const note = (refused: Refused<Feature>[], into: Refusals): Refusals => {
    for (const { part, reason } of refused) into.add(featurePart(part, wanted), reason);
    return into;
  };
  const { created, refused } = await createCollection(
    server,
    details.destination,
    creationOptions(schemaTarget, source),
    (soFar) =>
      pair.jobStore.saveFacts(pair.id, { details: { refusals: note(soFar, new Refusals(schemaTarget)).all() } }),
  );
  note(refused, refusals);
  return { source, destination: await readInfo(server, details.destination), created };
}
