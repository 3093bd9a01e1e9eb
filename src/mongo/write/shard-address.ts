import { type EncodableFields, toRaw } from '../../bson/build.js';
import { BsonType, fieldAt, type RawValue } from '../../bson/elements.js';
import { identityOf, keyOf, packKey } from '../../bson/keys.js';
import { readSharding } from '../catalog/sharding.js';
import type { PairSides } from '../job/pair-roles.js';

const NULL = toRaw(null);

/** A document's place in a collection. `shardValues` is empty unless that is sharded. */
export interface Address {
  key: RawValue;
  shardValues: [path: string, value: RawValue][];
}

/**
 * The paths that a MongoDB cluster routes this destination's writes by. It can be sharded at any time and keep its UUID,
 * so the router is asked. Null if it is sharded by a key that the login may not read. Paths into `_id` are left out: a
 * router takes their values from `_id`, and finds no shard for a query that names both.
 */
export async function routedPathsOf({ destination, details }: PairSides): Promise<string[] | null> {
  const sharding = await readSharding(destination.server, details.destination, details.destinationKind);
  return sharding && !sharding.key ? null : (sharding?.storedPaths.filter((path) => !/^_id(\.|$)/.test(path)) ?? []);
}

/** A document that lacks a path of the shard key belongs where those with null do. */
export function addressOf(document: Buffer, shardPaths: string[]): Address {
  return {
    key: keyOf(document),
    shardValues: shardPaths.map((path) => [path, fieldAt(document, ...path.split('.')) ?? NULL]),
  };
}

/** No shard takes a document with an array in its shard key. */
export function isRoutable(document: Buffer, shardPaths: string[]): boolean {
  return addressOf(document, shardPaths).shardValues.every(([, { type }]) => type !== BsonType.array);
}

/** Keeps what `addressOf` needs. */
export function addressProjection(shardPaths: string[]): EncodableFields {
  return Object.fromEntries(['_id', ...shardPaths].map((path) => [path.replace(/\..*/s, ''), 1]));
}

export function conditionFor({ key, shardValues }: Address): EncodableFields {
  return { _id: { $eq: key }, ...Object.fromEntries(shardValues.map(([path, value]) => [path, { $eq: value }])) };
}

/** The same text for two documents if one can replace the other in place. Types count: the key 1 cannot become 1.0 that way, and equal numbers may hash to different shards. */
export function labelOf({ key, shardValues }: Address): string {
  return JSON.stringify([packKey(key), ...shardValues.map(([, value]) => packKey(value))]);
}

/** Whether a query for one of these addresses of a key could find the document at the other, without a collation. */
export function areAlike(a: Address, b: Address): boolean {
  const valuesOf = ({ shardValues }: Address): string =>
    JSON.stringify(shardValues.map(([, value]) => identityOf(value)));
  return valuesOf(a) === valuesOf(b);
}
