/** Validators, views and search indexes are copied as they are, so one that names a modified field would be wrong. */
import type { RawValue } from '../../bson/elements.js';
import { BsonType, elementsOf, fieldOf, isContainer, textOf } from '../../bson/elements.js';
import type { Problem } from '../../engine/assessment.js';
import { listOf } from '../../messages/wording.js';
import { listSearchIndexes } from '../catalog/search-indexes.js';
import { schemaTargetOf } from '../job/schema-target.js';
import { taskAt } from '../mapping/tasks.js';
import { hiddenFields } from '../modifiers/index.js';
import { lossNamed } from '../schema/losses.js';
import { movesSearchIndexes } from '../schema/search-indexes.js';
import type { CheckInput } from './check-input.js';
import { lossProblem } from './platform-checks.js';

export async function outdatedDefinitions({ context, mapping, source, plan }: CheckInput): Promise<Problem[]> {
  const { modifiers } = taskAt(context.spec, mapping.task);
  if (!modifiers || context.kind !== 'migrate') return [];
  const target = schemaTargetOf(context, plan.details);
  const renamed = modifiers.rename.map(({ from }) => from);
  const check = (part: string, noun: string, definition: RawValue | null, changed: string[]): Problem[] => {
    const names = new Set(definition ? namesIn(definition) : []);
    const fields = changed.filter((path) => path.split('.').every((name) => names.has(name)));
    if (fields.length === 0) return [];
    const what = `${noun} names ${listOf(fields)}, which the modifiers change. It would not fit the destination's documents.`;
    const then = 'It is then copied as it is, for you to change at the destination.';
    return [lossProblem(plan.source, lossNamed(target, `outdated:${part}`, what, then))];
  };
  const searchIndexes =
    renamed.length > 0 && movesSearchIndexes(target.task)
      ? await listSearchIndexes(context.servers.get(mapping.sourceServer), mapping.source, source.kind)
      : [];
  // What is deleted or randomised is meant to be so in views and searches too, while a validator would refuse writes.
  const changed = [...renamed, ...hiddenFields(modifiers)];
  return [
    ...check('validator', 'Its validator', fieldOf(source.options, 'validator'), changed),
    ...check('view', 'The view', fieldOf(source.options, 'pipeline'), renamed),
    ...(Array.isArray(searchIndexes) ? searchIndexes : []).flatMap(({ name, definition }) =>
      check(`searchIndex:${name}`, `The search index ${name}`, definition, renamed),
    ),
  ];
}

/** A field's name may stand as a key or in a text, whole or as part of a path. */
function namesIn(value: RawValue): string[] {
  if (value.type === BsonType.string) return textOf(value).replace(/^\$/, '').split('.');
  const elements = isContainer(value) ? elementsOf(value.bytes) : [];
  return elements.flatMap((it) => [...it.name.split('.'), ...namesIn(it.value)]);
}
