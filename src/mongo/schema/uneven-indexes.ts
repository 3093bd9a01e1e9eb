/** What becomes of a source's index that is not the same on all its shards. */
import { type Loss, lossIn } from '../../engine/losses.js';
import type { Schema } from '../catalog/collections.js';
import { type UnevenIndex, unevennessOf, whyNotBuilt } from '../catalog/shard-indexes.js';
import { nameOf } from '../connection/namespace.js';
import type { SchemaTarget } from '../job/schema-target.js';
import { isChosen } from '../mapping/indexes.js';

export function unevenIndexLosses(target: SchemaTarget, source: Schema): Loss[] {
  return chosenAmong(target, source).flatMap((index) => {
    const why = whyNotBuilt(index);
    if (!why) return [];
    const what = `At the source the index ${index.name} ${unevennessOf(index)}. ${why} Give all shards the same index, or drop it there.`;
    return lossIn(target.task, nameOf(target.details.source), `index:${index.name}`, what, 'It is not built.');
  });
}

export function unevenIndexNotes(target: SchemaTarget, source: Schema): string[] {
  return chosenAmong(target, source)
    .filter((index) => !whyNotBuilt(index))
    .map(
      (index) =>
        `At the source the index ${index.name} ${unevennessOf(index)}. The destination gets it for the whole collection.`,
    );
}

/** One whose definition is not known for sure may be unique or not. */
function chosenAmong({ task }: SchemaTarget, { uneven = [] }: Schema): UnevenIndex[] {
  return uneven.filter(({ definition, differing }) =>
    definition && !differing.includes('unique') ? isChosen(task, definition) : task.indexCreation !== 'NONE',
  );
}
