import type { IndexLayout, IndexObjections, IndexShape } from '../../platform/schema-rules.js';

const MAX_UNIQUE_INDEXES = 10;
const MAX_PATH_DEPTH = 6;

export function ruIndexObjections(
  shape: IndexShape,
  { shardKey, fixedUniques }: IndexLayout,
  uniquesBefore: number,
): IndexObjections {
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
      paths.some((path) => path.split('.').length > MAX_PATH_DEPTH) &&
        `a path is more than ${MAX_PATH_DEPTH} levels deep`,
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
