/** Equal buckets prove only that they were copied. These checks ask the servers what the buckets say. */
import { type EncodableFields, encode } from '../../bson/build.js';
import { BsonType, elementsOf, fieldOf } from '../../bson/elements.js';
import { keyOf } from '../../bson/keys.js';
import type { Work } from '../../engine/work.js';
import { readInfo } from '../catalog/collections.js';
import { pagesOf } from '../connection/cursor.js';
import type { PairSides } from '../job/pair-roles.js';
import { extremesOf, groupsOfOneType, isMixed } from '../read/bucket-format.js';
import { BucketReader } from '../read/bucket-reader.js';
import { ALL_KEYS } from '../read/key-span.js';
import { PortableBuckets } from '../read/portable-buckets.js';
import { contentOf, expiredBefore, measurementViews } from './time-series.js';

const BUCKETS_PER_PAGE = 2000;
const UNUSUAL_BUCKETS_TO_ASK = 10;
const TYPES_TO_ASK_PER_BUCKET = 5;
/** A key has 31 bits for its seconds. A server must know of times beyond them, or its queries pass over those. */
const LAST_USUAL_TIME = 2n ** 31n * 1000n;
/** `$eq` refuses the first, and takes no part of an array for the whole. */
const UNASKED_TYPES: number[] = [BsonType.undefined, BsonType.array];

export const REWRITTEN_DIFFERS =
  'A bucket that had to be rewritten for the destination holds other measurements there. Was it written to meanwhile?';
const QUERY_MISSES =
  'A query misses a measurement at the destination that the source holds. Its buckets may have come from another tool: drop it there, and let docferry copy it.';

/** Whether each bucket that was rewritten on its way unpacks to the same measurements on both sides. */
export async function rewrittenBucketsAgree({ source, destination }: PairSides, work: Work): Promise<boolean> {
  if (!(source instanceof PortableBuckets && destination instanceof BucketReader)) return true;
  const stored = new BucketReader(source.server, source.namespace);
  const contents = (measurements: Buffer[]): string => measurements.map(contentOf).sort().join('');
  for await (const control of controlsOf(source, work)) {
    if (!source.rewrites(control)) continue;
    // One that has expired meanwhile is gone.
    for (const bucket of (await stored.byIdentity([keyOf(control)])).values()) {
      const pieces = await source.piecesOf(bucket);
      const actual = await Promise.all(pieces.map((piece) => destination.unpack(keyOf(piece))));
      const expected = await source.unpack(keyOf(bucket));
      if (expected.length > 0 && contents(expected) !== contents(actual.flat())) return false;
    }
  }
  return true;
}

/** Looks for some measurements by all their values, as an application would: at both ends, and in unusual buckets. */
export async function queryProblems(pair: PairSides, work: Work): Promise<string[]> {
  const { source, details } = pair;
  const info = await readInfo(source.server, details.source);
  if (!(source instanceof BucketReader) || info?.kind !== 'timeseries') return [];
  const { timeField } = await source.fields();
  const views = measurementViews(pair);
  for (const control of await bucketsToAsk(source, timeField, work)) {
    const groups = groupsOfOneType(await source.unpack(keyOf(control))).slice(0, TYPES_TO_ASK_PER_BUCKET);
    for (const measurement of groups.flatMap((group) => group.slice(-1))) {
      const filter = encode(Object.fromEntries(conditionsOf(measurement)));
      const [ours, theirs] = await Promise.all([views.source.count(filter), views.destination.count(filter)]);
      // Before 5.0.4 the source's own query misses such a measurement too.
      const isHidden = async (): Promise<boolean> =>
        isMixed(control) &&
        !isDistant(control, timeField) &&
        (await source.unpack(keyOf(control))).some((it) => it.equals(measurement));
      const isMissed = theirs < ours || (theirs === 0 && (await isHidden()));
      const expired = expiredBefore(info);
      if (isMissed && (expired === null || timeIn(measurement, timeField) > expired)) return [QUERY_MISSES];
    }
  }
  return [];
}

async function bucketsToAsk(source: BucketReader, timeField: string, work: Work): Promise<Set<Buffer>> {
  const [mixed, distant, ends]: [Buffer[], Buffer[], Buffer[]] = [[], [], []];
  for await (const control of controlsOf(source, work)) {
    if (distant.length < UNUSUAL_BUCKETS_TO_ASK && isDistant(control, timeField)) distant.push(control);
    if (mixed.length < UNUSUAL_BUCKETS_TO_ASK && isMixed(control)) mixed.push(control);
    ends[Math.min(1, ends.length)] = control;
  }
  return new Set([...mixed, ...distant, ...ends]);
}

function isDistant(bucket: Buffer, timeField: string): boolean {
  const { min, max } = extremesOf(bucket);
  return timeIn(min, timeField) < 0n || timeIn(max, timeField) >= LAST_USUAL_TIME;
}

async function* controlsOf(buckets: BucketReader, work: Work): AsyncGenerator<Buffer> {
  for await (const page of pagesOf(buckets.controls(ALL_KEYS), BUCKETS_PER_PAGE)) {
    await work.pace(0);
    yield* page.documents();
  }
}

function timeIn(document: Buffer, timeField: string): bigint {
  return fieldOf(document, timeField)?.bytes.readBigInt64LE(0) ?? 0n;
}

function conditionsOf(document: Buffer, prefix = ''): [string, EncodableFields][] {
  return elementsOf(document).flatMap(({ name, value }): [string, EncodableFields][] => {
    // No path leads to such a name.
    if (/^$|^\$|\./.test(name) || UNASKED_TYPES.includes(value.type)) return [];
    return value.type === BsonType.document
      ? conditionsOf(value.bytes, `${prefix}${name}.`)
      : [[prefix + name, { $eq: value }]];
  });
}
