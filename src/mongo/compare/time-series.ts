import { documentOf, elementBytes, encode, rawDocument } from '../../bson/build.js';
import { differenceOf } from '../../bson/difference.js';
import { BsonType, elementsOf, fieldAt, fieldOf, RawValue, textOf } from '../../bson/elements.js';
import { packKey } from '../../bson/keys.js';
import { exactNumber } from '../../bson/numbers.js';
import type { Page } from '../../bson/page.js';
import type { Work } from '../../engine/work.js';
import type { Finding } from '../../job/findings.js';
import type { Tolerance } from '../../spec/mongo-spec.js';
import { type CollectionInfo, readInfo } from '../catalog/collections.js';
import { pagesOf } from '../connection/cursor.js';
import type { CollectionPair } from '../job/collection-pair.js';
import { findingAbout } from '../job/mapped-document.js';
import type { PairSides } from '../job/pair-roles.js';
import { CollectionReader } from '../read/collection-reader.js';
import type { Unexpired } from './expiry.js';

const MEASUREMENTS_PER_PAGE = 2000;
const FINDINGS_PER_WRITE = 1000;

/** Users count measurements, while the copy moves buckets. */
export function measurementsIn(buckets: Page): number {
  return buckets.documents().reduce((sum, bucket) => sum + measurementsOf(bucket), 0);
}

export function measurementsOf(bucket: Buffer): number {
  const count = fieldAt(bucket, 'control', 'count');
  if (count) return Number(exactNumber(count));
  // An uncompressed bucket has a column for each field, and the time field's has every row.
  const columns = elementsOf(fieldOf(bucket, 'data')?.bytes ?? encode({}));
  return Math.max(
    0,
    ...columns.map(({ value }) => (value.type === BsonType.document ? elementsOf(value.bytes).length : 0)),
  );
}

/** The time up to which either side may have deleted measurements by itself. */
export function expiredBefore({ options }: CollectionInfo): bigint | null {
  const lifetime = fieldOf(options, 'expireAfterSeconds');
  return lifetime ? BigInt(Date.now() - Number(exactNumber(lifetime)) * 1000) : null;
}

/** Filters for the measurements that neither side may have deleted yet; null if none expire. */
export async function unexpiredMeasurements({ source, details }: PairSides): Promise<Unexpired | null> {
  const info = await readInfo(source.server, details.source);
  const [expired, timeField] = [info && expiredBefore(info), info && fieldAt(info.options, 'timeseries', 'timeField')];
  if (expired === null || !timeField) return null;
  const filter = encode({ [textOf(timeField)]: { $gt: new Date(Number(expired)) } });
  return { source: filter, destination: filter };
}

/** Both sides as users see them: one document for each measurement. */
export function measurementViews({ source, destination, details }: PairSides): {
  source: CollectionReader;
  destination: CollectionReader;
} {
  return {
    source: new CollectionReader(source.server, details.source),
    destination: new CollectionReader(destination.server, details.destination),
  };
}

/**
 * Compares measurements, for a time series whose buckets differ, as they do after another tool's copy. Measurements have
 * no unique key and no fixed field order, so those of each instant are compared as multisets. Returns how many it read.
 */
export async function compareMeasurements(
  pair: PairSides & Pick<CollectionPair, 'findings' | 'tolerate'>,
  work: Work,
  record = (findings: Finding[]): Promise<void> => pair.findings.add(findings),
): Promise<number> {
  const info =
    (await readInfo(pair.source.server, pair.details.source)) ??
    (await readInfo(pair.destination.server, pair.details.destination));
  const timeFieldName = info && fieldAt(info.options, 'timeseries', 'timeField');
  if (!timeFieldName) return 0;
  const timeField = textOf(timeFieldName);
  const expired = expiredBefore(info);
  const views = measurementViews(pair);
  const [ours, theirs] = [instants(views.source, timeField, work), instants(views.destination, timeField, work)];
  const findings: Finding[] = [];
  let read = 0;
  try {
    for (let [a, b] = [(await ours.next()).value, (await theirs.next()).value]; a || b;) {
      const time = !b || (a && a.time <= b.time) ? (a?.time ?? 0n) : b.time;
      const [expected, actual] = [a?.time === time ? a.measurements : [], b?.time === time ? b.measurements : []];
      read += expected.length;
      if (expired === null || time > expired)
        findings.push(...compareInstant(pair.tolerate, timeField, expected, actual));
      if (findings.length >= FINDINGS_PER_WRITE) await record(findings.splice(0));
      if (expected.length > 0) a = (await ours.next()).value;
      if (actual.length > 0) b = (await theirs.next()).value;
    }
  } finally {
    await Promise.all([ours.return(undefined), theirs.return(undefined)]);
  }
  await record(findings);
  return read;
}

export async function hasExtraMeasurements(
  pair: PairSides & Pick<CollectionPair, 'findings' | 'tolerate'>,
  work: Work,
): Promise<boolean> {
  let found = false;
  await compareMeasurements(pair, work, (findings) =>
    Promise.resolve(void (found ||= findings.some(({ kind }) => kind === 'extra'))),
  );
  return found;
}

type Instant = { time: bigint; measurements: Buffer[] };

async function* instants(side: CollectionReader, timeField: string, work: Work): AsyncGenerator<Instant, undefined> {
  let current = null as Instant | null;
  for await (const page of pagesOf(side.aggregate([{ $sort: { [timeField]: 1 } }]), MEASUREMENTS_PER_PAGE)) {
    await work.pace(page.count);
    for (const measurement of page.documents()) {
      const time = fieldOf(measurement, timeField)?.bytes.readBigInt64LE(0) ?? 0n;
      if (current && current.time !== time) yield current;
      if (current?.time !== time) current = { time, measurements: [] };
      current.measurements.push(measurement);
    }
  }
  if (current) yield current;
}

function compareInstant(tolerate: Tolerance[], timeField: string, expected: Buffer[], actual: Buffer[]): Finding[] {
  const unmatched = new Map<string, Buffer[]>();
  for (const measurement of actual) {
    const content = contentOf(measurement);
    const alike = unmatched.get(content);
    if (alike) alike.push(measurement);
    else unmatched.set(content, [measurement]);
  }
  const absent = expected.filter((measurement) => !unmatched.get(contentOf(measurement))?.pop());
  const keyFor = (measurement: Buffer, occurrence?: number): RawValue =>
    rawDocument(
      encode({
        _id: fieldOf(measurement, '_id') ?? undefined,
        [timeField]: fieldOf(measurement, timeField),
        occurrence,
      }),
    );
  const spare = new Map<string, Buffer[]>();
  for (const measurement of [...unmatched.values()].flat()) {
    const key = packKey(keyFor(measurement));
    spare.set(key, [...(spare.get(key) ?? []), measurement]);
  }
  // Findings are stored by key, so a key that repeats is numbered.
  const seen = new Map<string, number>();
  const numbered = (measurement: Buffer): RawValue => {
    const key = packKey(keyFor(measurement));
    const earlier = seen.get(key) ?? 0;
    seen.set(key, earlier + 1);
    return keyFor(measurement, earlier > 0 ? earlier + 1 : undefined);
  };
  const findings = absent.flatMap((measurement) => {
    const twin = spare.get(packKey(keyFor(measurement)))?.pop();
    if (!twin) return [findingAbout('missing', numbered(measurement))];
    const difference = differenceOf(measurement, twin, ['field-order', ...tolerate]);
    return difference ? [findingAbout('different', numbered(measurement), difference)] : [];
  });
  return [
    ...findings,
    ...[...spare.values()].flat().map((measurement) => findingAbout('extra', numbered(measurement))),
  ];
}

/** The same for equal measurements, whatever the order of their fields. */
export function contentOf(measurement: Buffer): string {
  return sorted(rawDocument(measurement)).bytes.toString('latin1');
}

function sorted(value: RawValue): RawValue {
  if (value.type !== BsonType.document) return value;
  const fields = elementsOf(value.bytes).sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
  return new RawValue(value.type, documentOf(fields.map((field) => elementBytes(field.name, sorted(field.value)))));
}
