import { type Encodable, type EncodableFields, encode, toRaw } from '../../bson/build.js';
import { fieldOf, type RawValue } from '../../bson/elements.js';
import { identityOf } from '../../bson/keys.js';
import { digestOf } from '../../store/digest.js';
import { withoutCollatorVersion } from './collation.js';
import type { CollectionInfo } from './collections.js';
import { differingSettings, EXPIRY, type Settings, settingsOf } from './settings.js';

/** The server's own notes, which `create` does not take. */
const INTERNAL = ['uuid', 'flags', 'temp', 'autoIndexId', 'recordIdsReplicated'];

/** What an absent option means, and so what `collMod` must be given to remove one. */
const DEFAULTS: Record<string, Encodable> = {
  validator: {},
  validationLevel: 'strict',
  validationAction: 'error',
  changeStreamPreAndPostImages: { enabled: false },
  capped: false,
  max: 0,
  [EXPIRY]: 'off',
};

/** The options that `collMod` can change, under the names it wants. */
const MODIFIABLE: Record<string, string> = {
  validator: 'validator',
  validationLevel: 'validationLevel',
  validationAction: 'validationAction',
  changeStreamPreAndPostImages: 'changeStreamPreAndPostImages',
  [EXPIRY]: EXPIRY,
  size: 'cappedSize',
  max: 'cappedMax',
  viewOn: 'viewOn',
  pipeline: 'pipeline',
  timeseries: 'timeseries',
};

/** Without those that only spell out a default. */
export function optionsOf({ options }: CollectionInfo): Settings {
  const settings = creatableOptions(options);
  for (const [name, value] of settings) {
    const fallback = Object.hasOwn(DEFAULTS, name) ? DEFAULTS[name] : undefined;
    if (fallback !== undefined && identityOf(value) === identityOf(toRaw(fallback))) settings.delete(name);
  }
  return settings;
}

export function differingOptions(wanted: Settings, destination: CollectionInfo): string[] {
  return differingSettings(wanted, optionsOf(destination), ['pipeline']);
}

export function isModifiable(option: string): boolean {
  return Object.hasOwn(MODIFIABLE, option);
}

export function collationOf(info: CollectionInfo | null): string | null {
  const collation = info && fieldOf(info.options, 'collation');
  return collation ? digestOf(collation.bytes, 12) : null;
}

/** The fields with which `create` makes a collection that lists these options. */
export function creatableOptions(options: Buffer): Settings {
  const isSeries = fieldOf(options, 'timeseries') !== null;
  return withoutCollatorVersion(settingsOf(options, isSeries ? [...INTERNAL, 'clusteredIndex'] : INTERNAL));
}

/** The fields of the `collMod` that gives the destination the source's values of these options. */
export function alterationOf(
  changed: string[],
  wanted: Settings,
  source: CollectionInfo,
  destination: CollectionInfo,
): EncodableFields | null {
  if (source.kind !== destination.kind && (source.kind === 'view' || destination.kind === 'view')) return null;
  const names = source.kind === 'view' && changed.length > 0 ? ['viewOn', 'pipeline'] : changed;
  const fields = names.flatMap((name): [string, Encodable][] => {
    if ((name === 'size' || name === 'max') && (source.kind !== 'capped' || destination.kind !== 'capped')) return [];
    const value = name === 'timeseries' ? granularityOf(wanted.get(name)) : (wanted.get(name) ?? DEFAULTS[name]);
    return value === undefined ? [] : [[MODIFIABLE[name] ?? name, value]];
  });
  return fields.length > 0 ? Object.fromEntries(fields) : null;
}

function granularityOf(timeseries: RawValue | undefined): Encodable | undefined {
  const field = (name: string): RawValue | undefined => fieldOf(timeseries?.bytes ?? encode({}), name) ?? undefined;
  if (field('granularity')) return { granularity: field('granularity') };
  return (
    timeseries && {
      bucketMaxSpanSeconds: field('bucketMaxSpanSeconds'),
      bucketRoundingSeconds: field('bucketRoundingSeconds'),
    }
  );
}
