import { encode, toRaw } from '../../bson/build.js';
import { BsonType, elementsOf, fieldOf, type RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import { withoutCollatorVersion } from './collation.js';
import { tidiedIndex } from './legacy-indexes.js';
import { differingSettings, isOn, type Settings, settingsOf } from './settings.js';

/** They say how or where an index was built, not what it is. */
const INCIDENTAL = ['v', 'ns', 'background'];
/** Not every platform lists these. */
export const INDEX_VERSIONS = ['2dsphereIndexVersion', 'textIndexVersion'];
const FLAGS = ['unique', 'sparse', 'hidden', 'prepareUnique'];

/** The settings in which two indexes differ. Their names do not count. */
export function differingIndexSettings(wanted: Buffer, actual: Buffer): string[] {
  const [ours, theirs] = [definitionOf(wanted), definitionOf(actual)];
  const isUnlisted = (name: string): boolean => INDEX_VERSIONS.includes(name) && ours.has(name) !== theirs.has(name);
  return differingSettings(ours, theirs, ['key']).filter((name) => !isUnlisted(name));
}

export function definitionOf(index: Buffer): Settings {
  const settings = settingsOf(tidiedIndex(index).index, [...INCIDENTAL, 'name']);
  for (const flag of FLAGS) {
    if (isOn(settings.get(flag))) settings.set(flag, toRaw(true));
    else settings.delete(flag);
  }
  return withoutIndexDefaults(withoutCollatorVersion(settings));
}

export function keyFieldsOf(index: Buffer): ReturnType<typeof elementsOf> {
  return elementsOf(fieldOf(index, 'key')?.bytes ?? encode({}));
}

/** The filter for the documents that a TTL index will delete one day. */
export function expirableBy(ttlIndex: Buffer): Buffer {
  return encode({ [keyFieldsOf(ttlIndex)[0]?.name ?? '_id']: { $type: 'date' } });
}

// One spelling for the settings of an index that can be written in several ways, or left out.

const DEFAULTS = { default_language: 'english', language_override: 'language', bits: 26, min: -180, max: 180 };

function withoutIndexDefaults(given: Settings): Settings {
  const settings = new Map(given);
  for (const [name, fallback] of Object.entries(DEFAULTS)) {
    const value = settings.get(name);
    if (value && identityOf(value) === identityOf(toRaw(fallback))) settings.delete(name);
  }
  const projection = settings.get('wildcardProjection');
  if (projection?.type !== BsonType.document) return settings;
  // A wildcard index leaves `_id` out unless it is asked for.
  const paths = pathsOf(projection, '').filter(([path, included]) => path !== '_id' || included);
  if (paths.length === 0) settings.delete('wildcardProjection');
  else settings.set('wildcardProjection', toRaw(Object.fromEntries(paths)));
  return settings;
}

function pathsOf(projection: RawValue, prefix: string): [string, boolean][] {
  return elementsOf(projection.bytes).flatMap(({ name, value }): [string, boolean][] =>
    value.type === BsonType.document ? pathsOf(value, `${prefix}${name}.`) : [[prefix + name, isOn(value)]],
  );
}
