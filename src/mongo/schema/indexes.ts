import { toRaw } from '../../bson/build.js';
import { fieldOf, type RawValue } from '../../bson/elements.js';
import { isAutomaticIndex } from '../catalog/automatic-index.js';
import { withoutCollatorVersion } from '../catalog/collation.js';
import { indexesOnAllShards, indexName, pinTo, type Schema } from '../catalog/collections.js';
import { definitionOf, differingIndexSettings } from '../catalog/index-definition.js';
import { documentOfSettings, EXPIRY, isOn, settingsOf } from '../catalog/settings.js';
import { classifyMongoError, Code, codeOf, schemaRefusalReason } from '../connection/errors.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { OwnershipPair } from '../job/pair-roles.js';
import type { SchemaTarget } from '../job/schema-target.js';
import type { Details } from '../mapping/details.js';
import { wantedIndexes } from '../mapping/indexes.js';
import { supportsShardKey } from '../mapping/shard-key.js';
import type { SchemaGate } from '../write/schema-gate.js';
import type { FollowedSchema } from './followed.js';
import { fitIndexes } from './losses.js';
import { indexPart, type Refusals } from './refusals.js';
import { createIndexes } from './requests.js';

/**
 * - `relaxed`: while streaming. Unique and TTL indexes are built as plain ones.
 * - `unexpiring`: all but TTL, which could delete documents before they are verified.
 * - `final`: as at the source.
 */
export type IndexForm = 'relaxed' | 'unexpiring' | 'final';

/** `collMod` changes these without a rebuild. */
const ADJUSTABLE = ['unique', 'hidden', 'prepareUnique', EXPIRY];

/** Those of them that the destination can hold, in the form that it can. */
export function fittedIndexes(target: SchemaTarget, source: Schema): Buffer[] {
  return fitIndexes(target, wantedIndexes(target.task, source)).indexes;
}

/** The destination's index of the same name, or else one that was there before us with the same definition. */
export function counterpartOf({ foreignIndexes }: Details, wanted: Buffer, destination: Schema): Buffer | undefined {
  const isForeignTwin = (index: Buffer): boolean =>
    (foreignIndexes.includes(indexName(index)) || isAutomaticIndex(index, destination)) &&
    differingIndexSettings(wanted, index).length === 0;
  const indexes = indexesOnAllShards(destination);
  return indexes.find((index) => indexName(index) === indexName(wanted)) ?? indexes.find(isForeignTwin);
}

/** Whether the form leaves this setting for later. */
export function isDeferred(setting: string, form: IndexForm): boolean {
  return (
    form !== 'final' &&
    (setting === EXPIRY || (form === 'relaxed' && (setting === 'unique' || setting === 'prepareUnique')))
  );
}

/** A unique and a plain index on one key are the same index while relaxed, so one of them stands in for both. */
export function hasRelaxedTwin(index: Buffer, others: Buffer[]): boolean {
  const isTwin = (other: Buffer): boolean => {
    const differing = differingIndexSettings(index, other);
    return differing.every((name) => ADJUSTABLE.includes(name)) && !isOn(fieldOf(other, 'unique'));
  };
  return others.some(isTwin);
}

/** The means to change what a destination has already. */
export interface Alteration {
  gate: SchemaGate;
  followed: FollowedSchema;
}

/**
 * Builds the missing indexes. With an `alteration`, it also changes and drops those of ours that the source has changed
 * or dropped. Returns whether it did anything.
 */
export async function followIndexes(
  pair: OwnershipPair & Pick<CollectionPair, 'dedicated' | 'schemaTarget'>,
  source: Schema,
  destination: Schema,
  { form, alteration, refusals }: { form: IndexForm; alteration: Alteration | null; refusals: Refusals },
): Promise<boolean> {
  const wanted = fittedIndexes(pair.schemaTarget, source);
  const names = new Set(wanted.map(indexName));
  const obsolete: Buffer[] = [];
  for (const index of pair.streamed && pair.dedicated ? destination.indexes : []) {
    if (!names.has(indexName(index)) && (await alteration?.followed.hasIndex(index))) obsolete.push(index);
  }
  // The last index for a shard key stays until its successor has been built.
  const { shardPattern } = pair.details.layout ?? {};
  const supports = (index: Buffer): boolean => shardPattern !== undefined && supportsShardKey(index, shardPattern);
  const lastSupport = obsolete.findIndex(supports);
  if (lastSupport >= 0 && !destination.indexes.some((it) => supports(it) && !obsolete.includes(it)))
    obsolete.splice(lastSupport, 1);
  for (const index of obsolete) await alteration?.gate.dropIndex(index);
  await alteration?.followed.removeIndexes(obsolete);
  let acted = obsolete.length > 0;

  const present = indexesOnAllShards(destination).filter((index) => !obsolete.includes(index));
  /** By the form in which each is asked for. */
  const missing = new Map<Buffer, Buffer>();
  for (const index of wanted) {
    const actual = counterpartOf(pair.details, index, destination);
    if (actual) {
      // A constraint that the source has given up must go at once; only adding one waits.
      const isDue = (name: string): boolean => !isDeferred(name, form) || definitionOf(actual).has(name);
      const due = differingIndexSettings(index, actual).filter(isDue);
      if (due.length === 0 || !alteration || !(await alteration.followed.hasIndex(actual))) continue;
      if (!refusals.mayAskFor(indexPart(index))) continue;
      acted = true;
      const outcome = await adjust(alteration.gate, index, due);
      if (typeof outcome === 'object') refusals.add(indexPart(index), outcome.refusal);
      if (outcome !== 'needs-rebuild') continue;
      await alteration.gate.dropIndex(actual);
      present.splice(present.indexOf(actual), 1);
    }
    // Offline a TTL index waits as a whole, which needs no right to alter it.
    if (!pair.streamed && form !== 'final' && fieldOf(index, EXPIRY)) continue;
    if (form === 'relaxed' && hasRelaxedTwin(index, [...present, ...missing.keys()])) continue;
    if (refusals.mayAskFor(indexPart(index))) missing.set(inForm(index, form, destination), index);
  }
  const { server } = pair.destination;
  const collectionUUID = pinTo(server, pair.details.destinationUuid, pair.details.destinationKind);
  // A cut-over that has been given up must not begin a build behind the back of its refusal.
  if (missing.size > 0) await alteration?.gate.confirm();
  const refused = await createIndexes(server, pair.details.destination, [...missing.keys()], { collectionUUID });
  for (const { part, reason } of refused) refusals.add(indexPart(missing.get(part) ?? part), reason);
  return acted || missing.size > 0;
}

export function inForm(index: Buffer, form: IndexForm, destination: Pick<Schema, 'options'>): Buffer {
  const settings = settingsOf(
    index,
    ADJUSTABLE.filter((name) => isDeferred(name, form)),
  );
  // An index that lists no collation has none, but a new one would take the collection's.
  if (!settings.has('collation') && fieldOf(destination.options, 'collation'))
    settings.set('collation', toRaw({ locale: 'simple' }));
  return documentOfSettings(withoutCollatorVersion(settings));
}

async function adjust(
  gate: SchemaGate,
  wanted: Buffer,
  settings: string[],
): Promise<'adjusted' | 'needs-rebuild' | { refusal: string }> {
  const target = definitionOf(wanted);
  const canAdjust = (name: string): boolean =>
    ADJUSTABLE.includes(name) && (target.has(name) || name === 'hidden' || name === 'prepareUnique');
  if (!settings.every(canAdjust)) return 'needs-rebuild';
  const set = (name: string, value: RawValue | boolean): Promise<unknown> =>
    gate.alter({ index: { name: indexName(wanted), [name]: value } });
  try {
    for (const name of settings) {
      if (name === 'unique') await set('prepareUnique', true);
      await set(name, target.get(name) ?? false);
    }
    return 'adjusted';
  } catch (error) {
    if (codeOf(error) === null || classifyMongoError(error).passing) throw error;
    // An old server, or a user without the right to collMod, can still rebuild.
    if (codeOf(error) !== Code.cannotConvertToUnique) return 'needs-rebuild';
    await set('prepareUnique', false);
    return { refusal: schemaRefusalReason(error) ?? '' };
  }
}
