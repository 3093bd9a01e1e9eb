import { indexName } from '../catalog/collections.js';
import { keyFieldsOf } from '../catalog/index-definition.js';
import { indexTypesOf } from '../catalog/legacy-indexes.js';
import { documentOfSettings, isOn, type Settings, settingsOf } from '../catalog/settings.js';
import type { Layout } from '../mapping/details.js';
import type { Feature } from './features.js';

/** Where a platform provisions nothing, the key and the uniques are null. */
export type IndexLayout = Pick<Layout, 'shardKey' | 'furtherShardKeys' | 'shardPattern' | 'fixedUniques'>;

/**
 * Which options and indexes a destination is known not to hold. The engine names each as a loss that the config can
 * accept, as it does whatever else the destination refuses.
 */
export interface SchemaRules {
  unsupportedFeatures(options: Settings): Feature[];
  /** Null if the index can be built as it is. `uniquesBefore` counts the unique indexes that are taken already. */
  indexIncompatibility(index: Buffer, layout: IndexLayout, uniquesBefore: number): Incompatibility | null;
  /** For an index that is built and listed as asked, yet does less than at the source. It completes "The index …". */
  indexWeakness?(index: Buffer, layout: IndexLayout): string | null;
  /** Whether the server lists this index of its own accord. */
  isImplicitIndex?(index: Buffer, layout: IndexLayout): boolean;
  /** Index types that the server's own upgrade deletes. To leave such an index out is tidying, and no loss. */
  removedIndexTypes?: string[];
}

export interface Incompatibility {
  reasons: string[];
  /** Null if no form of it can be built. */
  nearest: Buffer | null;
  /** The settings that the nearest form lacks. */
  dropped: string[];
}

// A short way for a platform to say what it has against an index.

export interface IndexShape {
  name: string;
  paths: string[];
  kinds: string[];
  has(setting: string): boolean;
}

/** `impossible` are reasons against the key itself; `settings` gives a reason for each setting that must go. */
export type IndexObjections = { impossible: (string | false)[]; settings: Record<string, string | false> };

export function shapeOf(index: Buffer): IndexShape {
  const settings = settingsOf(index);
  return {
    name: indexName(index),
    paths: keyFieldsOf(index).map(({ name }) => name),
    kinds: indexTypesOf(index),
    has: (setting) =>
      ['unique', 'sparse', 'hidden', 'prepareUnique'].includes(setting)
        ? isOn(settings.get(setting))
        : settings.has(setting),
  };
}

export function incompatibilityOf(index: Buffer, { impossible, settings }: IndexObjections): Incompatibility | null {
  const fatal = impossible.filter(isReason);
  if (fatal.length > 0) return { reasons: fatal, nearest: null, dropped: [] };
  const shape = shapeOf(index);
  const dropped = Object.keys(settings).filter((setting) => shape.has(setting) && settings[setting]);
  if (dropped.length === 0) return null;
  const reasons = dropped.map((setting) => settings[setting] ?? false).filter(isReason);
  return { reasons, nearest: documentOfSettings(settingsOf(index, dropped)), dropped };
}

function isReason(reason: string | false): reason is string {
  return reason !== false;
}
