import { type Encodable, encode } from '../../bson/build.js';
import { fieldOf, type RawValue } from '../../bson/elements.js';
import { exactNumber } from '../../bson/numbers.js';
import { readSchema } from '../catalog/collections.js';
import { keyFieldsOf } from '../catalog/index-definition.js';
import type { CollectionPair } from '../job/collection-pair.js';
import type { PairSides } from '../job/pair-roles.js';
import { wantedIndexes } from '../mapping/indexes.js';

/** Clocks differ, so documents that are about to expire count as expired. */
const MARGIN_MS = 5000;

export interface Unexpired {
  source: Buffer;
  destination: Buffer;
}

/**
 * Filters for the documents that the source's TTL rules would not delete now; null without such rules. Each side's
 * TTL monitor runs when it likes, so the presence of an expired document says nothing.
 */
export async function unexpiredFilters(pair: PairSides & Pick<CollectionPair, 'task'>): Promise<Unexpired | null> {
  const schema = await readSchema(pair.source.server, pair.details.source);
  if (!schema || schema.kind === 'timeseries') return null;
  const now = Date.now() + (((await pair.source.server.now())?.clockOffsetMs ?? 0) + MARGIN_MS);
  const byKey = schema.kind === 'clustered' && fieldOf(schema.options, 'expireAfterSeconds');
  const clustered = byKey ? [encode({ key: { _id: 1 }, expireAfterSeconds: byKey })] : [];
  const filterOf = (indexes: Buffer[]): Buffer | null => {
    const rules = [...indexes, ...clustered].flatMap((index): Encodable[] => {
      const seconds = fieldOf(index, 'expireAfterSeconds');
      const [field] = keyFieldsOf(index);
      const cutoff = new Date(now - Number(seconds && exactNumber(seconds)) * 1000);
      if (!seconds || !field || Number.isNaN(cutoff.getTime())) return [];
      return [{ $and: [{ [field.name]: { $lte: cutoff } }, fieldOf(index, 'partialFilterExpression') ?? {}] }];
    });
    return rules.length > 0 ? encode({ $nor: rules }) : null;
  };
  const source = filterOf(schema.indexes);
  const destination = filterOf(wantedIndexes({ ...pair.task, indexCreation: 'ALL_INDEXES' }, schema));
  return source && destination ? { source, destination } : null;
}

/** Whether TTL accounts for these deletes at the source. The destination still has the documents, so it can tell. */
export async function allExpired(pair: PairSides & Pick<CollectionPair, 'task'>, keys: RawValue[]): Promise<boolean> {
  const unexpired = await unexpiredFilters(pair);
  return unexpired !== null && (await pair.destination.where(unexpired.destination).existing(keys)).size === 0;
}
