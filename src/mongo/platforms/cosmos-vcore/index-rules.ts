import { INDEX_VERSIONS } from '../../catalog/index-definition.js';
import { documentOfSettings, settingsOf } from '../../catalog/settings.js';
import type { IndexSpelling } from '../../connection/index-spelling.js';
import { shardPathsOf } from '../../mapping/shard-key.js';
import { type IndexLayout, type IndexObjections, type IndexShape, shapeOf } from '../../platform/schema-rules.js';

/** Only what both the engine and Azure lack. Where their limits differ, the destination is asked. */
export function vcoreIndexObjections(shape: IndexShape): IndexObjections {
  const { paths, kinds } = shape;
  return {
    impossible: [
      paths.length > kinds.length &&
        kinds.some((kind) => kind.startsWith('2d')) &&
        'a geospatial index cannot have plain fields',
    ],
    settings: {
      unique: shape.has('collation') && 'it would be unique among other values than at the source',
      collation: 'collations are not supported',
      storageEngine: 'options of a storage engine are not supported',
      prepareUnique: 'prepareUnique is not supported',
      hidden: 'hidden indexes are not supported',
    },
  };
}

/** The engine builds and lists such an index without complaint. */
export function vcoreIndexWeakness(index: Buffer, layout: IndexLayout): string | null {
  const [shape, shardPaths] = [shapeOf(index), shardPathsOf(layout)];
  if (!shape.has('unique') || shardPaths.every((path) => shape.paths.includes(path))) return null;
  return `is unique only among documents with the same value of the shard key ${shardPaths.join(', ')}`;
}

/** They choose how the engine stores an index, and MongoDB refuses them. */
const STORAGE_FLAGS = ['enableLargeIndexKeys', 'enableOrderedIndex', 'enableCompositeTerm'];

/** The engine has one version of each kind of index and refuses any other number, so each side picks its own. */
export const VCORE_INDEX_SPELLING: IndexSpelling = {
  read: (index) => documentOfSettings(settingsOf(index, [...INDEX_VERSIONS, ...STORAGE_FLAGS])),
  write: (index) => documentOfSettings(settingsOf(index, INDEX_VERSIONS)),
};
