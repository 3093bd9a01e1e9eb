import { nameOf } from '../connection/namespace.js';
import type { NamespaceMapping } from '../mapping/scope.js';
import { type JobSpec, taskAt } from '../mapping/tasks.js';
import { compileModifiers } from '../modifiers/index.js';

/** Throws `ModifierRejection`. */
export type Transform = (document: Buffer) => Buffer;

/** The task's modifiers for one collection, with the losses that the config accepts for it. Null if it has none. */
export function transformOf(spec: JobSpec, mapping: Pick<NamespaceMapping, 'source' | 'task'>): Transform | null {
  const { modifiers, acceptLoss } = taskAt(spec, mapping.task);
  const terms = { owner: nameOf(mapping.source), acceptLoss };
  return modifiers && compileModifiers(modifiers, spec.name, terms);
}
