import { toRaw } from '../../bson/build.js';
import { BsonType, textOf } from '../../bson/elements.js';
import { exactNumber } from '../../bson/numbers.js';
import type { Modifiers } from '../../spec/mongo-spec.js';
import type { CollectionInfo } from '../catalog/collections.js';
import { definitionOf, keyFieldsOf } from '../catalog/index-definition.js';
import { type ShardKey, shardKeyText } from '../catalog/sharding.js';
import { renamedPath } from '../modifiers/index.js';
import type { Layout } from './details.js';

export type ShardedLayout = Pick<Layout, 'shardKey' | 'furtherShardKeys'>;

export function shardPathsOf(layout: ShardedLayout | null): string[] {
  return layout?.shardKey ? [layout.shardKey, ...(layout.furtherShardKeys ?? [])] : [];
}

/** A collection can be sharded at any time and keep its UUID, so what its listing shows comes before the record. */
export function asListed<Given extends ShardedLayout>(layout: Given, listed: CollectionInfo | null): Given {
  const [shardKey, ...furtherShardKeys] = listed?.shardKey ?? [];
  return shardKey === undefined ? layout : { ...layout, shardKey, furtherShardKeys };
}

/** The source's key, with its fields under the names that the modifiers give them. */
export function mirroredKey(key: ShardKey, modifiers: Modifiers | null): ShardKey {
  if (!modifiers) return key;
  return { ...key, fields: key.fields.map((field) => ({ ...field, path: renamedPath(modifiers, field.path) })) };
}

/** Whether the destination is sharded like that. Where a key is always one hashed field, it is the first. */
export function isShardedBy(layout: Layout | null, key: ShardKey): boolean {
  if (layout?.shardPattern) return shardKeyText(layout.shardPattern) === shardKeyText(key);
  return layout?.shardKey === key.fields[0]?.path;
}

/** Whether a cluster can use the index for the shard key. It keeps the last such index from being dropped. */
export function supportsShardKey(index: Buffer, { fields }: ShardKey): boolean {
  const [indexed, settings] = [keyFieldsOf(index), definitionOf(index)];
  if (['sparse', 'partialFilterExpression', 'collation', 'hidden'].some((name) => settings.has(name))) return false;
  return fields.every(({ path, hashed }, at) => {
    const { name, value } = indexed[at] ?? {};
    if (name !== path || !value) return false;
    return hashed
      ? value.type === BsonType.string && textOf(value) === 'hashed'
      : exactNumber(value) === exactNumber(toRaw(1));
  });
}

/** The index that sharding makes by itself, where there is none to use. */
export function isShardKeyIndex(index: Buffer, key: ShardKey): boolean {
  return supportsShardKey(index, key) && keyFieldsOf(index).length === key.fields.length;
}
