/**
 * Ranges cut on `partitionField`. A document belongs to the slice of the highest boundary that one of its values
 * reaches, and to the first if none does. So each is in exactly one, also with no value, null, an array or another type.
 */
import { randomUUID } from 'node:crypto';
import { encode } from '../../bson/build.js';
import { BsonType, fieldOf, type RawValue } from '../../bson/elements.js';
import { distinctKeys, packKeys, unpackKeys } from '../../bson/keys.js';
import { isNumber } from '../../bson/numbers.js';
import type { Json } from '../../job/json.js';
import { TransientError } from '../../messages/errors.js';
import { readSchema, type Schema } from '../catalog/collections.js';
import { keyFieldsOf } from '../catalog/index-definition.js';
import type { Capabilities } from '../connection/capabilities.js';
import { allOf } from '../connection/cursor.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import { ALL_KEYS, canBound, type KeySpan } from '../read/key-span.js';
import { bracketOf } from '../read/type-brackets.js';

/** The boundaries are values of documents, so they stay in the store and out of Temporal. */
type SlicedSpan = KeySpan & { slice: { boundaries: string; index: number } };

const ORDERED_TYPES: number[] = [BsonType.string, BsonType.date, BsonType.objectId, BsonType.binary];

/** Why ranges cannot be cut on this field; null if they can. */
export function whyFieldCannotSplit(field: string, source: Schema, capabilities: Capabilities): string | null {
  if (source.kind !== 'collection' && source.kind !== 'clustered') return `the source is a ${source.kind} collection`;
  if (field.split('.').some((part) => /^(\$|\d*$)/.test(part))) return 'it is not a plain path of field names';
  if (capabilities.indexBounds && !capabilities.spillsSorts)
    return 'this server could run out of memory to sort a range';
  const serves = (index: Buffer): boolean => {
    const [first] = keyFieldsOf(index);
    return first?.name === field && isNumber(first.value) && !fieldOf(index, 'partialFilterExpression');
  };
  return source.indexes.some(serves) ? null : 'no index starts with it, so each range would read the whole collection';
}

/** Null where the field is of no use, and ranges must be cut on `_id`. */
export async function splitOnField(
  pair: PairSides & Pick<CollectionPair, 'jobStore' | 'task'>,
  pieces: number,
): Promise<KeySpan[] | null> {
  const { partitionField, samplesPerPartition } = pair.task;
  const { server } = pair.source;
  const schema = await readSchema(server, pair.details.source);
  if (!schema || whyFieldCannotSplit(partitionField, schema, server.capabilities)) return null;
  const size = pieces * samplesPerPartition;
  const pipeline = [{ $sample: { size } }, { $project: { _id: 0, v: `$${partitionField}` } }, { $sort: { v: 1 } }];
  const sample = (await allOf(pair.source.aggregate(pipeline), size)).flatMap((it) => fieldOf(it, 'v') ?? []);
  const values = commonestKind(
    sample.filter((it) => canBound(it) && (isNumber(it) || ORDERED_TYPES.includes(it.type))),
  );
  const step = Math.ceil(values.length / pieces);
  const picked = values.filter((_, index) => index > 0 && index % step === 0);
  const cuts = distinctKeys(picked);
  if (cuts.length === 0) return null;
  const boundaries = `slices.${randomUUID()}`;
  await pair.jobStore.write('marks', boundaries, packKeys(cuts));
  return [null, ...cuts].map((_, index): SlicedSpan => ({ ...ALL_KEYS, slice: { boundaries, index } }));
}

/** The condition that selects the span's slice; null for a span without one. */
export async function sliceFilter(pair: Pick<CollectionPair, 'jobStore' | 'task'>, span: Json): Promise<Buffer | null> {
  const slice = (span as Partial<SlicedSpan> | null)?.slice;
  if (!slice) return null;
  const packed = await pair.jobStore.read<string>('marks', slice.boundaries);
  if (packed === null)
    throw new TransientError("The store has lost this range's boundaries. Begin again with --restart.");
  const cuts = unpackKeys(packed);
  const [lower, upper] = [cuts[slice.index - 1], cuts[slice.index]];
  return encode({ [pair.task.partitionField]: { $gte: lower, $not: upper && { $gte: upper } } });
}

/** Boundaries must compare with each other. */
function commonestKind(values: RawValue[]): RawValue[] {
  const kinds = [...new Set(values.map(bracketOf))].map((bracket) => values.filter((it) => bracketOf(it) === bracket));
  return kinds.sort((a, b) => b.length - a.length)[0] ?? [];
}
