import { BsonType, elementsOf, fieldAt, fieldOf, type RawValue } from '../../../src/bson/elements.js';
import type { Collection } from './account.js';
import { documentsIn } from './wire.js';

export function numberOf({ type, bytes }: RawValue): number | bigint | null {
  if (type === BsonType.int32) return bytes.readInt32LE(0);
  if (type === BsonType.int64) return bytes.readBigInt64LE(0);
  return type === BsonType.double ? bytes.readDoubleLE(0) : null;
}

/** The same text for equal values, across the binary number types. */
export function identityOf(value: RawValue): string {
  return String(numberOf(value) ?? `${value.type}:${value.bytes.toString('latin1')}`);
}

export function valueAt(document: Buffer, path: string): RawValue | null {
  return fieldAt(document, ...path.split('.'));
}

export function isOperator(document: Buffer): boolean {
  return document[5] === '$'.charCodeAt(0);
}

/** The one value that a filter allows for a path, if there is one. */
export function equalityIn(filter: Buffer | undefined, path: string): RawValue | null {
  if (!filter) return null;
  const condition = fieldOf(filter, path);
  if (condition?.type === BsonType.document && isOperator(condition.bytes)) return fieldOf(condition.bytes, '$eq');
  if (condition) return condition.type === BsonType.regex ? null : condition;
  for (const clause of documentsIn(fieldOf(filter, '$and'))) {
    const value = equalityIn(clause, path);
    if (value) return value;
  }
  return null;
}

export function namesIn(document: Buffer): string[] {
  return elementsOf(document).map((element) => element.name);
}

/** Picks a physical partition. Null spreads a request over all of them. */
export function partitionHash(collection: Collection, shardKeyValue: RawValue | null): number | null {
  if (collection.shardKey && !shardKeyValue) return null;
  const text = shardKeyValue ? identityOf(shardKeyValue) : collection.name;
  let hash = 0x811c9dc5;
  for (let index = 0; index < text.length; index++) hash = Math.imul(hash ^ text.charCodeAt(index), 0x01000193);
  return (hash ^ (hash >>> 15)) >>> 0;
}
