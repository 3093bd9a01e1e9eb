import { documentOf, elementBytes, rawArray } from '../../bson/build.js';
import { elementsOf, fieldOf, RawValue } from '../../bson/elements.js';
import type { Modifiers, TaskSpec } from '../../spec/mongo-spec.js';
import { movableIndexes, type Schema } from '../catalog/collections.js';
import { tidiedIndex } from '../catalog/legacy-indexes.js';
import { documentOfSettings, isOn, settingsOf } from '../catalog/settings.js';
import { renamedPath } from '../modifiers/index.js';

const FIELD_LISTS = ['key', 'weights', 'wildcardProjection', 'partialFilterExpression'];

/** The source's indexes that the task moves, as the source lists them. */
export function chosenIndexes(task: Pick<TaskSpec, 'indexCreation'>, source: Schema): Buffer[] {
  return movableIndexes(source).filter((index) => isChosen(task, index));
}

export function isChosen({ indexCreation }: Pick<TaskSpec, 'indexCreation'>, index: Buffer): boolean {
  const unique = isOn(fieldOf(index, 'unique'));
  return (
    indexCreation === 'ALL_INDEXES' || indexCreation === (unique ? 'ONLY_UNIQUE_INDEXES' : 'ONLY_NON_UNIQUE_INDEXES')
  );
}

/** The source's indexes as the destination should have them in the end. */
export function wantedIndexes(task: Pick<TaskSpec, 'indexCreation' | 'modifiers'>, source: Schema): Buffer[] {
  const { modifiers } = task;
  return chosenIndexes(task, source).map((index) => {
    const settings = settingsOf(tidiedIndex(index).index, ['ns']);
    for (const name of FIELD_LISTS) {
      const fields = settings.get(name);
      if (modifiers && fields) settings.set(name, withRenamedFields(fields, modifiers));
    }
    return documentOfSettings(settings);
  });
}

function withRenamedFields(fields: RawValue, modifiers: Modifiers): RawValue {
  const elements = elementsOf(fields.bytes).map(({ name, value }) =>
    name === '$and' || name === '$or'
      ? elementBytes(
          name,
          rawArray(elementsOf(value.bytes).map((clause) => withRenamedFields(clause.value, modifiers))),
        )
      : elementBytes(renamedPath(modifiers, name), value),
  );
  return new RawValue(fields.type, documentOf(elements));
}
