import { collatorVersionIn } from '../catalog/collation.js';
import { indexName, type Schema } from '../catalog/collections.js';
import { tidiedIndex } from '../catalog/legacy-indexes.js';
import type { SchemaTarget } from '../job/schema-target.js';
import { chosenIndexes } from '../mapping/indexes.js';
import { removedTypeOf } from './losses.js';
import { unevenIndexNotes } from './uneven-indexes.js';

/** Says which of the source's indexes do not move as the source lists them, although nothing is lost by that. */
export function tidyingNotes(target: SchemaTarget, source: Schema): string[] {
  const tidied = chosenIndexes(target.task, source).flatMap((index) => {
    const removed = removedTypeOf(target, index);
    const changes = removed
      ? [`it was left out, since an upgrade to the destination's version deletes ${removed} indexes too`]
      : tidiedIndex(index).changes;
    return changes.length > 0 ? [`Tidied the index ${indexName(index)}: ${changes.join('; ')}.`] : [];
  });
  const unfinished = source.unfinished.map(
    (name) => `The index ${name} is still being built at the source, and moves only once it is finished.`,
  );
  return [...tidied, ...unfinished, ...unevenIndexNotes(target, source)];
}

export function collatorNotes(source: Schema, destination: Schema | null): string[] {
  const [ours, theirs] = [source, destination].map((it) => it && collatorVersionIn([it.options, ...it.indexes]));
  if (!ours || !theirs || ours === theirs) return [];
  return [
    `The source collates by ICU ${ours} and the destination by ${theirs}, so rare characters may sort otherwise.`,
  ];
}
