/** Which indexes Cosmos DB takes on an account without extra capabilities, and the nearest form of the others. */
import { encode } from '../../bson/build.js';
import { BsonType, elementsOf, textOf } from '../../bson/elements.js';
import { indexName } from '../schema/catalog.js';
import { documentOfSettings, isOn, settingsOf } from '../schema/settings.js';
import type { Layout } from './layout.js';

const MAX_PATH_DEPTH = 6;
const MAX_UNIQUE_INDEXES = 10;

export interface Misfit {
  reasons: string[];
  /** Null if no form of it can be built. */
  nearest: Buffer | null;
  /** The settings that the nearest form lacks. */
  dropped: string[];
}

interface Shape {
  name: string;
  paths: string[];
  kinds: string[];
  has(setting: string): boolean;
}

/** `impossible` are reasons against the key itself; `settings` gives a reason for each setting that must go. */
type Objections = { impossible: (string | false)[]; settings: Record<string, string | false> };

/** Null if the index can be built as it is. `uniquesBefore` counts the unique indexes that are taken already. */
export function misfitOf(index: Buffer, rules: 'ru' | 'vcore', layout: Layout, uniquesBefore: number): Misfit | null {
  const shape = shapeOf(index);
  const { impossible, settings } = rules === 'ru' ? onRu(shape, layout, uniquesBefore) : onVcore(shape, layout);
  const tooDeep = shape.paths.some((path) => path.split('.').length > MAX_PATH_DEPTH);
  const fatal = [...impossible, tooDeep && `a path is more than ${MAX_PATH_DEPTH} levels deep`].filter(isReason);
  if (fatal.length > 0) return { reasons: fatal, nearest: null, dropped: [] };
  const dropped = Object.keys(settings).filter((setting) => shape.has(setting) && settings[setting]);
  if (dropped.length === 0) return null;
  const reasons = dropped.map((setting) => settings[setting] ?? false).filter(isReason);
  return { reasons, nearest: documentOfSettings(settingsOf(index, dropped)), dropped };
}

/** Cosmos DB may list the index that it keeps for the shard key. */
export function isShardKeyIndex(index: Buffer, layout: Layout | null): boolean {
  return (
    Boolean(layout?.shardKey) && String(shapeOf(index).paths) === layout?.shardKey && !shapeOf(index).has('unique')
  );
}

function onRu(shape: Shape, { shardKey, fixedUniques }: Layout, uniquesBefore: number): Objections {
  const { name, paths, kinds } = shape;
  const nested = paths.some((path) => path.includes('.'));
  const wildcard = paths.some((path) => path.endsWith('$**'));
  const kind = kinds.find((it) => it !== '2dsphere');
  const narrowed = ['sparse', 'partialFilterExpression', 'collation'].some((setting) => shape.has(setting));
  const unique =
    (narrowed && 'it would be unique among other documents or values than at the source') ||
    (nested && 'a unique index cannot have nested paths') ||
    (shardKey !== null && paths[0] !== shardKey && `a unique index must start with the shard key ${shardKey}`) ||
    (uniquesBefore >= MAX_UNIQUE_INDEXES && `a collection has at most ${MAX_UNIQUE_INDEXES} unique indexes`) ||
    (fixedUniques?.includes(name) === false && 'a unique index can be created only while the collection is empty');
  const mostFields = shape.has('unique') && !unique ? 16 : 8;
  return {
    impossible: [
      kind !== undefined && `${kind} indexes are not supported`,
      wildcard &&
        (paths.length > 1 || shape.has('wildcardProjection')) &&
        'a wildcard index cannot be compound or projected',
      nested && paths.length > 1 && 'a compound index cannot have nested paths',
      paths.length > mostFields && `it has more than ${mostFields} fields`,
    ],
    settings: {
      unique,
      expireAfterSeconds: String(paths) !== '_ts' && 'TTL works only on _ts, the time of the last change',
      sparse: 'sparse indexes are not supported',
      partialFilterExpression: 'partial indexes are not supported',
      collation: 'collations are not supported',
      hidden: 'hidden indexes are not supported',
    },
  };
}

function onVcore(shape: Shape, { shardKey }: Layout): Objections {
  const { paths, kinds } = shape;
  return {
    impossible: [
      paths.length > 1 && kinds.some((kind) => kind.startsWith('2d')) && 'a geospatial index cannot be compound',
      paths.some((path) => Buffer.byteLength(path) > 256) && 'a path is longer than 256 bytes',
    ],
    settings: {
      unique:
        (shape.has('collation') && 'it would be unique among other values than at the source') ||
        (shardKey !== null && !paths.includes(shardKey) && `a unique index must include the shard key ${shardKey}`),
      collation: 'collations are not supported',
      hidden: 'hidden indexes are not supported',
    },
  };
}

function shapeOf(index: Buffer): Shape {
  const settings = settingsOf(index);
  const key = elementsOf(settings.get('key')?.bytes ?? encode({}));
  return {
    name: indexName(index),
    paths: key.map(({ name }) => name),
    kinds: key.filter(({ value }) => value.type === BsonType.string).map(({ value }) => textOf(value)),
    has: (setting) =>
      ['unique', 'sparse', 'hidden'].includes(setting) ? isOn(settings.get(setting)) : settings.has(setting),
  };
}

function isReason(reason: string | false): reason is string {
  return reason !== false;
}
